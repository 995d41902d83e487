"""Loading a grid as a scenario does, and judging it against pandapower."""

from pathlib import Path

import numpy as np
import pytest

from protocols.errors import InputError
from protocols.files.document import Document
from simulator.grid.flow import AcFlow
from simulator.grid.load import load_grid

PV_BUSES = [10, 14, 18, 22, 25, 28, 30, 33]
PV_RATINGS_VA = np.array([1.2, 0.9, 0.9, 0.9, 1.5, 1.2, 1.5, 0.9]) * 1e6


def load(value):
    value = str(value) if isinstance(value, Path) else value
    return load_grid(Document({"grid": value}, Path("scenario.yaml")))


def refusal(value):
    with pytest.raises(InputError) as caught:
        load(value)
    return str(caught.value)


def solve(grid, **conditions):
    return AcFlow(grid, []).solve([], [], **conditions)


def saved(net, folder):
    import pandapower

    pandapower.to_json(net, folder / "net.json")
    return folder / "net.json"


def assert_matches_pandapower(grid, result, net, within_pu=1e-6, first_bus=0):
    """Also which buses are de-energised: both say NaN there."""
    import pandapower

    pandapower.runpp(net, numba=False, tolerance_mva=1e-9)
    index = grid.bus_indices()
    ours = result.bus_voltage_pu[[index[str(bus + first_bus)] for bus in net.bus.index]]
    np.testing.assert_allclose(ours, net.res_bus.vm_pu[net.bus.index], rtol=0, atol=within_pu)
