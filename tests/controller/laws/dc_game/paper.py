"""Tables 3 to 6 of Orihuela et al., "A Non-Cooperative Game-Theoretic Approach for Distributed
Voltage Regulation in DC Grids with a High Penetration of Renewable Energies", and our scenarios."""

import numpy as np

from simulator.bench import Bench
from simulator.scenario import read_scenario
from simulator.scenario.load import open_scenario

TABLE_3, TABLE_4, TABLE_5, TABLE_6 = np.array(
    [
        (0.97927, 1.00760, 1.01991, 1.01877),
        (0.98366, 1.01222, 1.02398, 1.02294),
        (1.01247, 1.04212, 1.05000, 1.05000),
        (0.98736, 1.01588, 1.02862, 1.02696),
        (0.98280, 1.01011, 1.02370, 1.02231),
        (0.97892, 1.00447, 1.01964, 1.01838),
        (0.99363, 1.02462, 1.03729, 1.03496),
        (0.96675, 0.99860, 1.01161, 1.00921),
        (0.98631, 1.01326, 1.02631, 1.02458),
        (0.98037, 1.00723, 1.02068, 1.01901),
        (0.96504, 0.99168, 1.00613, 1.00463),
        (1.00437, 1.01682, 1.04316, 1.04315),
        (0.98098, 1.00350, 1.02064, 1.01954),
        (0.96515, 0.99070, 1.00577, 1.00428),
    ]
).T
MODES = ("closed-loop", "negotiation")


def distance_pu(summary, table):
    voltages_pu = summary["final"]["voltage_pu"]
    return max(abs(voltages_pu[str(bus)] - wanted) for bus, wanted in enumerate(table, start=1))


def varied(name, law=(), **keys):
    """A built-in scenario with other top-level keys, and other settings of its law."""
    document = open_scenario(name, 0)
    document.data.update(keys)
    document.data["law"].update(law)
    return read_scenario(document)


def played(name, steps=None, law=(), **keys):
    with Bench(varied(name, law, **keys)) as bench:
        return bench.run(steps)


def powers_kw(bench):
    return [unit.p_w / 1e3 for unit in bench.plant.converters.values()]


def converter_modes(bench):
    return {bench.modes()[name] for name in bench.plant.converters}
