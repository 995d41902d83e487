"""A plant without any control, moved by hand."""

from testkit.scenarios import scenario_of, street


def plant_of(keys):
    plant = scenario_of(keys).build_plant()
    plant.advance(0.0)
    return plant


def house(inverter=(), **keys):
    """One inverter of 10 kVA, `pv1`, with 7 kW of sun."""
    made = street(1, **{"law": "none", "lag_s": 0, **keys})
    made["inverters"][0].update(inverter)
    return made


def run_to(plant, end_s, step_s=1.0):
    while plant.time_s < end_s - 1e-9:
        plant.advance(plant.time_s + step_s)
