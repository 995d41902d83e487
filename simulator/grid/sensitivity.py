"""How voltage answers to power, from impedances alone: what a law may know of its feeder."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.linalg import splu

from simulator.grid.inverse import inverse_diagonal
from simulator.grid.model import PHASES, Connection, Grid, Transformer

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]

_ROWS_AT_ONCE = 8  # more would not stay in the processor's cache
# Keeps the zero-sequence matrix regular where no neutral is earthed.
_LEAK_SIEMENS = 1e-7


@dataclass(frozen=True)
class Sensitivities:
    """p.u. of voltage for each W (`r_`) or var (`x_`) injected. Zero where de-energised."""

    r_nodes: Floats  # [i, j]: the voltage at connection i, for power at connection j
    x_nodes: Floats
    r_buses: Floats  # [i, b]: the voltage at connection i, for balanced power at bus b
    x_buses: Floats
    r_self: Floats  # [b]: the voltage at bus b, for balanced power there
    x_self: Floats


def sensitivities(grid: Grid, connections: Sequence[Connection]) -> Sensitivities:
    """From the bus impedance matrix of the series impedances, with the sources grounded."""
    index = grid.bus_indices()
    own = np.array([index[item.bus] for item in connections], dtype=np.intp)
    impedance = _Impedance(grid, zero_sequence=False)
    to_buses = impedance.rows(own)
    to_self = impedance.diagonal()
    held = [index[unit.bus] for unit in grid.generators if unit.voltage_pu is not None]
    if held:  # those generators answer with the Q that keeps their own voltage still
        to_held = impedance.rows(np.array(held))
        answer = np.linalg.pinv(to_held[:, held].imag) @ to_held
        to_buses -= to_held[:, own].imag.T @ answer
        to_self -= (to_held.imag * answer).sum(axis=0)
    to_nodes = to_buses[:, own]
    single = [i for i, item in enumerate(connections) if item.phase is not None]
    if single:
        phase = np.array([PHASES.index(item.phase) for item in connections if item.phase])
        z1 = to_nodes[np.ix_(single, single)]
        z0 = _Impedance(grid, zero_sequence=True).rows(own[single])[:, own[single]]
        lead = phase[:, None] - phase[None, :]  # of the injecting phase, in thirds of a turn
        mutual = (z0 - z1) * np.exp(2j * np.pi / 3 * lead)
        to_nodes[np.ix_(single, single)] = np.where(lead == 0, z0 + 2 * z1, mutual)
    return Sensitivities(
        to_nodes.real, to_nodes.imag, to_buses.real, to_buses.imag, to_self.real, to_self.imag
    )


class _Impedance:
    """The inverse of a sparse admittance matrix, in p.u. on a base of 1 VA.

    Phase shifts are left out: they turn a bus's voltage and current alike, so magnitudes do not
    see them.
    """

    def __init__(self, grid: Grid, *, zero_sequence: bool) -> None:
        free = grid.energised_buses() - {source.bus for source in grid.sources}
        self._size = len(grid.buses)
        self._free = np.array([bus.name in free for bus in grid.buses])
        index = grid.bus_indices()
        # A bus that is grounded or dead stands alone in the matrix, and no current enters it.
        entries: list[tuple[int, int, complex]] = [
            (i, i, _LEAK_SIEMENS * zero_sequence * bus.nominal_voltage_v**2 if self._free[i] else 1)
            for i, bus in enumerate(grid.buses)
        ]
        for branch in grid.branches:
            one, other = index[branch.from_bus], index[branch.to_bus]
            ends = {one: 1.0, other: -1.0}
            if isinstance(branch, Transformer):
                ends[one] /= branch.ratio
                if zero_sequence:
                    ends = {index[bus]: ends[index[bus]] for bus in branch.earthed_ends}
            z_ohm = branch.z0_ohm if zero_sequence else branch.z_ohm
            y = grid.buses[other].nominal_voltage_v ** 2 / z_ohm
            live = [bus for bus in ends if self._free[bus] and branch.in_service]
            entries += [(i, j, y * ends[i] * ends[j]) for i in live for j in live]
        rows, columns, values = zip(*entries, strict=True)
        self._admittance = coo_array((values, (rows, columns)), dtype=complex).tocsc()
        self._factors = splu(self._admittance, "MMD_AT_PLUS_A", relax=1, panel_size=1)

    def rows(self, buses: NDArray[np.intp]) -> Complexes:
        voltages = np.zeros((len(buses), self._size), dtype=complex)
        voltages[np.arange(len(buses)), buses] = self._free[buses]  # the currents, until solved
        for first in range(0, len(buses), _ROWS_AT_ONCE):
            block = voltages[first : first + _ROWS_AT_ONCE].T
            block[...] = self._factors.solve(block)
        return voltages

    def diagonal(self) -> Complexes:
        return np.where(self._free, inverse_diagonal(self._admittance), 0j)
