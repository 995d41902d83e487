"""`model: learn`: the feeder's sensitivities, found from small steps of the inverters."""
