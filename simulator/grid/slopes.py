"""How every voltage and rated current answers to the power at a few buses.

A dense table of that would grow with buses times inverters. So the buses between the inverters
are eliminated from the power flow's Jacobian (Kron reduction), and the rest stays a sparse system.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.sparse.linalg import splu

from simulator.grid.admittance import Admittances, Complexes, Floats, Indices

_PER_CENT = 100.0  # the unit of the states that are voltages, which keeps them near 1
# On every current. It gives a resistance and a reactance alike a real part, to serve as a pivot.
_TURN = (1 + 1j) / 2**0.5


@dataclass(frozen=True)
class Slopes:
    """A change of the setpoints moves states `x` by `system @ x = inputs @ change`.

    The change is all P and then all Q, each in its connection's unit. `voltages @ x` is the change
    of the magnitude at each bus and phase, and `currents @ x` that of a result's `currents_pu`.
    """

    system: Any
    inputs: Any
    voltages: Any
    currents: Any

    def times(self, change: Floats) -> tuple[Floats, Complexes]:
        states = self._factors.solve(self.inputs @ change)
        return self.voltages @ states, self.currents @ states

    def by_setpoints(self, rows: Any) -> Floats:
        """Real rows that apply to the states, as dense rows that apply to the change itself."""
        weights = self._factors.solve(rows.toarray().T, trans="T")
        direct: Floats = (self.inputs.T @ weights).T
        return direct

    @cached_property
    def _factors(self) -> Any:
        return splu(sparse.csc_array(self.system))


class Jacobian:
    """The part of the work that depends on the grid and the connections alone."""

    def __init__(
        self,
        admittances: Admittances,
        is_free: NDArray[np.bool_],
        buses: Indices,
        shares: Floats,
        holding: Indices,
    ) -> None:
        """`is_free` marks the energised buses without a source, `buses` and `shares` place the
        connections, and `holding` has the buses whose voltage a generator holds."""
        self._phases = phases = admittances.phases
        self._matrix = admittances.bus_matrix()
        self._to_currents = admittances.rated_currents()[0]
        self._holding = holding
        self._at_connections = self._injections(buses, shares)
        links = admittances.ends[admittances.in_service]
        graph = sparse.csr_array((np.ones(len(links)), links.T), shape=(len(is_free),) * 2)
        graph = graph + graph.T
        is_kept = _with_junctions(graph, is_free, np.r_[buses, holding])
        kept, gone = np.flatnonzero(is_kept), np.flatnonzero(is_free & ~is_kept)
        self._kept, self._gone = _entries(kept, 2 * phases), _entries(gone, 2 * phases)
        self._borders = _borders(graph[gone], gone, kept, 2 * phases)

    def slopes(self, voltages_pu: Complexes, exponents_va: Complexes, unit_va: Floats) -> Slopes:
        """`exponents_va` is each injection times its voltage exponent, summed by bus and phase."""
        voltages_pu = np.where(voltages_pu == 0, 1, voltages_pu)
        jacobian = self._at(voltages_pu, exponents_va)
        spread = self._spread(jacobian)
        system = jacobian[self._kept] @ spread
        per_va = sparse.diags_array(_TURN / voltages_pu.conj())
        by_p = per_va @ self._at_connections @ sparse.diags_array(unit_va)
        inputs = _as_pairs(sparse.hstack([by_p, -1j * by_p]))[self._kept]
        phasors = spread[0::2] + 1j * spread[1::2]
        voltages = (sparse.diags_array(voltages_pu.conj() / np.abs(voltages_pu)) @ phasors).real
        if count := len(self._holding):  # each adds its Q as a state, and keeps its voltage still
            by_q = _as_pairs(-1j * per_va @ self._injections(self._holding, np.ones((count, 1))))
            system = sparse.block_array(
                [[system, -by_q[self._kept]], [voltages[self._holding], None]]
            )
            inputs = sparse.vstack([inputs, sparse.csr_array((count, inputs.shape[1]))])
        system, inputs, states = _in_two_sweeps(system, inputs, float(unit_va.mean()))
        states = states[: len(self._kept)]
        return Slopes(system, inputs, voltages @ states, self._to_currents @ (phasors @ states))

    def _injections(self, buses: Indices, shares: Floats) -> Any:
        weights = 3 * shares.ravel() if self._phases == 3 else np.ones(len(buses))
        places = _entries(buses, self._phases), np.repeat(np.arange(len(buses)), self._phases)
        return sparse.csr_array((weights, places), shape=(self._matrix.shape[0], len(buses)))

    def _at(self, voltages_pu: Complexes, exponents_va: Complexes) -> Any:
        """From changes of voltage to changes of current, each as a real and an imaginary part."""
        currents = self._matrix @ voltages_pu
        yielding = (self._phases * exponents_va / voltages_pu).conj() / 2
        direct = self._matrix - sparse.diags_array(yielding / voltages_pu)
        mirrored = sparse.diags_array((currents - yielding) / voltages_pu.conj())
        both = sparse.kron(direct, [[1, 1j]], "csr") + sparse.kron(mirrored, [[1, -1j]], "csr")
        return _as_pairs(_TURN * both)

    def _spread(self, jacobian: Any) -> Any:
        """From the voltages of the kept buses to those of all buses.

        The eliminated buses fall into pieces that do not touch, so one solution answers for the
        first neighbour of every piece, the next for the second, and so on.
        """
        kept, gone, borders = self._kept, self._gone, self._borders
        values, rows, columns = np.ones(len(kept)), kept, np.arange(len(kept))
        if borders.size:
            between = jacobian[gone]
            at, turn = np.nonzero(borders >= 0)
            pulls = np.zeros(borders.shape, order="F")
            pulls[at, turn] = between[at, kept[borders[at, turn]]]
            answers = -_factorise(between[:, gone]).solve(pulls)
            values = np.r_[values, answers[at, turn]]
            rows, columns = np.r_[rows, gone[at]], np.r_[columns, borders[at, turn]]
        return sparse.csr_array((values, (rows, columns)), shape=(jacobian.shape[0], len(kept)))


def _factorise(matrix: Any) -> Any:
    # A feeder's matrix is nearly a tree, so there are no dense blocks to gain from.
    return splu(
        sparse.csc_array(matrix),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=1e-3,
        relax=1,
        panel_size=2,
    )


def _entries(buses: Indices, each: int) -> Indices:
    entries: Indices = (each * buses[:, None] + np.arange(each)).ravel()
    return entries


def _as_pairs(matrix: Any) -> Any:
    """Each complex row as its real part and then its imaginary part."""
    matrix = sparse.csr_array(matrix)
    order = np.arange(2 * matrix.shape[0]).reshape(2, -1).T.ravel()
    return sparse.vstack([matrix.real, matrix.imag], format="csr")[order]


def _with_junctions(graph: Any, is_free: NDArray[np.bool_], buses: Indices) -> NDArray[np.bool_]:
    """`buses`, and those at which their paths to a source meet."""
    fixed = np.flatnonzero(~is_free)
    parents = dijkstra(graph, indices=fixed, min_only=True, return_predecessors=True)[1].tolist()
    is_kept, walked = np.zeros_like(is_free), set(fixed.tolist())
    for bus in buses.tolist():
        is_kept[bus] = True
        while bus not in walked:
            walked.add(bus)
            bus = parents[bus]
        is_kept[bus] = True
    return is_kept & is_free


def _borders(links: Any, gone: Indices, kept: Indices, each: int) -> Indices:
    """For each entry of an eliminated bus, the kept entries that touch its piece; then -1."""
    if not len(gone):
        return np.zeros((0, 0), dtype=np.intp)
    count, pieces = connected_components(links[:, gone], directed=False)
    members = sparse.csr_array((np.ones(len(gone)), (pieces, np.arange(len(gone)))))
    touching = members @ links[:, kept]
    sizes = np.diff(touching.indptr)
    table = np.full((count, sizes.max(), each), -1, dtype=np.intp)
    is_used = np.arange(sizes.max()) < sizes[:, None]
    table[is_used] = _entries(touching.indices, each).reshape(-1, each)
    return np.repeat(table.reshape(count, -1)[pieces], each, axis=0)


def _in_two_sweeps(system: Any, inputs: Any, base_va: float) -> tuple[Any, Any, Any]:
    """The same equations as a sweep of currents and one of voltages, and the way back to `x`.

    A closed switch beside a long line puts admittances 1e8 apart into one row. The triangular
    factors have no such rows, so a solver's tolerance means the same in each.
    """
    size = system.shape[0]
    if not size:
        return system, inputs, system
    factors = _factorise(system)
    per_pivot = sparse.diags_array(1 / factors.U.diagonal())
    both = [[factors.L, None], [-_PER_CENT * base_va * per_pivot, per_pivot @ factors.U]]
    ordered = sparse.csr_array(inputs)[np.argsort(factors.perm_r)] / base_va
    places = np.arange(size), size + factors.perm_c
    return (
        sparse.block_array(both, format="csc"),
        sparse.vstack([ordered, sparse.csr_array(inputs.shape)], format="csr"),
        sparse.csr_array((np.full(size, 1 / _PER_CENT), places), shape=(size, 2 * size)),
    )
