"""A grid's admittances, as power-grid-model builds them, and the currents in its rated branches.

Values are in p.u. on a base of 1 VA. A vector over the grid has one entry for each bus in a
balanced flow, and else three.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from simulator.grid.model import Grid, Line, Transformer

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Indices = NDArray[np.intp]

# Its columns are the zero, positive and negative sequence, as phases a, b and c.
_SEQUENCES = np.exp(-2j * np.pi / 3 * np.outer(range(3), range(3)))
# Keeps the matrix regular where no neutral is earthed.
_LEAK_SIEMENS = 1e-9


class Admittances:
    def __init__(self, grid: Grid, *, balanced: bool) -> None:
        self._grid = grid
        self.phases = phases = 1 if balanced else 3
        index, branches = grid.bus_indices(), grid.branches
        self._nominal_v = np.array([bus.nominal_voltage_v for bus in grid.buses])
        ends = [(index[item.from_bus], index[item.to_bus]) for item in branches]
        self.ends = np.array(ends, dtype=np.intp).reshape(-1, 2)
        self.in_service = np.array([item.in_service for item in branches], dtype=bool)
        blocks = _blocks_siemens(branches, balanced)
        blocks *= self._nominal_v[self.ends[:, 1], None, None, None, None] ** 2
        rows = np.arange(2 * len(branches) * phases).reshape(-1, 2, 1, phases, 1)
        columns = phases * self.ends[:, None, :, None, None] + np.arange(phases)
        places = [np.broadcast_to(each, blocks.shape).ravel() for each in (rows, columns)]
        # From voltages to the current into each branch, by branch, end and phase.
        self._to_currents = sparse.csr_array(
            (blocks.ravel(), places), shape=(rows.size, phases * len(grid.buses))
        )

    def bus_matrix(self, leak_siemens: float = _LEAK_SIEMENS) -> Any:
        """From voltages to the currents that must be injected to hold them."""
        grid, phases, index = self._grid, self.phases, self._grid.bus_indices()
        entries = (phases * self.ends[:, :, None] + np.arange(phases)).ravel()
        gather = sparse.csr_array(
            (np.ones(entries.size), (entries, np.arange(entries.size))),
            shape=self._to_currents.shape[::-1],
        )
        siemens = np.full(len(grid.buses), leak_siemens * (phases - 1), dtype=complex)
        for shunt in grid.shunts:
            siemens[index[shunt.bus]] += complex(shunt.g_siemens, shunt.b_siemens)
        shunts = sparse.diags_array(np.repeat(siemens * self._nominal_v**2, phases))
        return gather @ self._to_currents + shunts

    def rated_currents(self) -> tuple[Any, Indices]:
        """From voltages to each rated current over its rating, and the branch of each row."""
        ratings_a = np.array([item.max_currents_a for item in self._grid.branches], dtype=float)
        ratings_va = math.sqrt(3) * ratings_a.reshape(-1, 2) * self._nominal_v[self.ends]
        by_row = np.repeat(ratings_va.ravel(), self.phases)
        rated = np.flatnonzero(np.isfinite(by_row))
        matrix = sparse.diags_array(1 / by_row[rated]) @ self._to_currents[rated]
        return matrix.tocsr(), rated // (2 * self.phases)


def branch_loading_pct(currents_pu: Complexes, branches: Indices, count: int) -> Floats:
    """The worst of each branch's currents; NaN for a branch that has none in `branches`."""
    loading_pu = np.zeros(count)
    np.maximum.at(loading_pu, branches, np.abs(currents_pu))
    loading_pct = np.full(count, np.nan)
    loading_pct[branches] = 100 * loading_pu[branches]
    return loading_pct


def _blocks_siemens(branches: tuple[Line | Transformer, ...], balanced: bool) -> Complexes:
    """Branches x ends x ends x phases x phases, at the voltage of each `to_bus`."""
    series = 1 / np.array([item.z_ohm for item in branches], dtype=complex)
    shunt = np.array([complex(item.g_siemens, item.b_siemens) for item in branches], dtype=complex)
    turns = np.array([_turns(item, balanced) for item in branches], dtype=complex)
    if balanced:
        return _switched(_pi_sections(series, shunt, turns), branches)[..., None, None]
    sequences = [
        _zero_sequence(branches, shunt, turns),
        _pi_sections(series, shunt, turns),
        _pi_sections(series, shunt, turns.conj()),
    ]
    switched = np.stack([_switched(blocks, branches) for blocks in sequences], axis=-1)
    by_phase: Complexes = (switched[..., None, :] * _SEQUENCES) @ _SEQUENCES.conj().T / 3
    return by_phase


def _turns(item: Line | Transformer, balanced: bool) -> complex:
    if isinstance(item, Line):
        return 1
    shift_rad = math.radians(item.shift_deg if balanced else 30 * item.clock)
    return item.ratio * complex(math.cos(shift_rad), math.sin(shift_rad))


def _pi_sections(series: Complexes, shunt: Complexes, turns: Complexes) -> Complexes:
    own = series + shunt / 2
    blocks = [[own / np.abs(turns) ** 2, -series / turns.conj()], [-series / turns, own]]
    return np.array(blocks).transpose(2, 0, 1)


def _zero_sequence(
    branches: tuple[Line | Transformer, ...], shunt: Complexes, turns: Complexes
) -> Complexes:
    series = 1 / np.array([item.z0_ohm for item in branches], dtype=complex)
    shunt = shunt.copy()
    turns = np.abs(turns).astype(complex)
    blocked = {}  # the transformers that pass no zero-sequence current from one side to the other
    for at, item in enumerate(branches):
        if isinstance(item, Line):
            shunt[at] = 1j * (item.b_siemens if item.b0_siemens is None else item.b0_siemens)
        elif len(item.earthed_ends) < 2:
            blocked[at] = item
        elif item.clock % 4 == 2:  # a reversed winding
            turns[at] *= -1
    blocks = _pi_sections(series, shunt, turns)
    for at, item in blocked.items():
        to_earth = series[at] + (0 if item.windings == "Yzn" else shunt[at])
        is_earthed = [bus in item.earthed_ends for bus in (item.from_bus, item.to_bus)]
        blocks[at] = np.diag(is_earthed * np.array([to_earth / item.ratio**2, to_earth]))
    return blocks


def _switched(blocks: Complexes, branches: tuple[Line | Transformer, ...]) -> Complexes:
    """A branch that is open at one end is a shunt at the other."""
    for at, item in enumerate(branches):
        if not item.in_service:
            whole, blocks[at] = blocks[at].copy(), 0
            if item.live_end is not None:
                live, dead = (0, 1) if item.live_end == item.from_bus else (1, 0)
                through = whole[live, dead] * whole[dead, live] / (whole[dead, dead] or 1)
                blocks[at, live, live] = whole[live, live] - through
    return blocks
