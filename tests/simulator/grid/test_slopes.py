"""The reduced Jacobian against differences of the power flow itself."""

import numpy as np
import pandapower.networks as pn
import pytest
from msgspec.structs import replace

from simulator.grid.flow import AcFlow
from simulator.grid.model import Connection
from tests.simulator.grid.support import load, saved


def village(group):
    cable = {"r_ohm": 0.05, "x_ohm": 0.02, "max_current_a": 100}
    wound = {"from": "mv", "to": "a", "rating_kva": 100, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4}
    return load(
        {
            "source": "mv",
            "transformers": [wound | {"vector_group": group}],
            "lines": [{"from": a, "to": b, **cable} for a, b in ("ab", "bc", "de", "be", "bf")],
            "switches": [{"from": "c", "to": "d"}, {"from": "f", "to": "g", "closed": False}],
            "loads": [{"bus": "e", "p_kw": 30, "q_kvar": 9}, {"bus": "f", "p_kw": 20}],
        }
    )


def assert_slopes_match(grid, connections, unit_va):
    flow, count = AcFlow(grid, connections), len(connections)
    random = np.random.default_rng(0)
    at, change = random.uniform(0, 1, (2, count)), random.normal(size=(2, count))
    before, after = (flow.solve(*(at + side * 0.01 * change) * unit_va) for side in (-1, 1))
    flow.solve(*at * unit_va)
    voltages, currents = flow.slopes(np.full(count, unit_va)).times(change.ravel())
    key = "bus_voltage_pu" if flow.balanced else "phase_voltages_pu"
    moved = np.nan_to_num(getattr(after, key) - getattr(before, key)).ravel() / 0.02
    np.testing.assert_allclose(voltages, moved, atol=1e-3 * np.abs(moved).max())
    moved = (after.currents_pu - before.currents_pu) / 0.02
    np.testing.assert_allclose(currents, moved, atol=1e-3 * np.abs(moved).max())


@pytest.mark.parametrize("exponent", [0, 1, 2])
@pytest.mark.parametrize(("group", "phase"), [("Dyn5", None), ("Dyn11", "b"), ("YNyn0", "c")])
def test_a_meshed_village_with_a_switch_and_an_island(group, phase, exponent):
    grid = village(group)
    loads = tuple(replace(item, voltage_exponent=exponent) for item in grid.loads)
    places = [("c", phase), ("d", None), ("d", phase), ("g", None), ("mv", None)]
    assert_slopes_match(replace(grid, loads=loads), [Connection(*at) for at in places], 1e4)


def test_generators_that_hold_their_voltage(tmp_path):
    grid = load(saved(pn.case30(), tmp_path))
    assert_slopes_match(grid, [Connection(bus) for bus in ("29", "12", "7")], 1e7)
