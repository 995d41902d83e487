"""SunSpec: the model tables, the chain on a device, and what its points mean."""
