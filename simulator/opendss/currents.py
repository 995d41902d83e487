"""The losses and loadings of a circuit, from its node voltages and its branches' own matrices.

OpenDSS can report every current itself, but that takes as long as solving the circuit.
"""

import numpy as np
from scipy import sparse

from simulator.grid.flow import FlowResult
from simulator.grid.model import Grid
from simulator.opendss.circuit import Circuit
from simulator.opendss.engine import Complexes, Dss, admittances, each_branch


class Currents:
    """It holds until the network changes. After a tap or a capacitor has moved, call `refresh`."""

    def __init__(self, dss: Dss, circuit: Circuit, grid: Grid) -> None:
        self._dss, self._branch_count = dss, len(grid.branches)
        branches = grid.branches
        places = {circuit.branches[branches[at].name]: at for at in reversed(range(len(branches)))}
        # There is one row for each conductor at each terminal of each element.
        nodes: list[int] = []
        columns: list[int] = []
        lengths: list[int] = []
        rated: list[tuple[int, int, float]] = []  # the branch, the row and the rating
        self._blocks: dict[str, Complexes] = {}
        for name in each_branch(dss):
            if (place := places.get(name)) is not None:
                ratings_a = conductor_ratings_a(dss, branches[place].max_currents_a)
                rated += [(place, at, a) for at, a in enumerate(ratings_a, len(nodes)) if a]
            own = dss.CktElement.NodeRef().tolist()
            nodes += own
            columns += own * len(own)
            lengths += [len(own)] * len(own)
            self._blocks[name] = admittances(dss).ravel()
        rated.sort()
        self.rated_branches = np.array([row[0] for row in rated], dtype=np.intp)
        self._places, self._firsts = np.unique(self.rated_branches, return_index=True)
        self._layout = np.array(columns, dtype=np.intp), np.cumsum([0, *lengths])
        self._shape = len(nodes), dss.Circuit.NumNodes() + 1
        self._to_nodes = _picking(nodes, [1.0] * len(nodes), self._shape[1]).T
        self._to_rated = _picking([r[1] for r in rated], [1 / r[2] for r in rated], len(nodes))
        self.refresh([])

    def refresh(self, elements: list[str]) -> None:
        for name in self._blocks.keys() & elements:
            self._dss.Circuit.SetActiveElement(name)
            self._blocks[name] = admittances(self._dss).ravel()
        values = np.concatenate([np.zeros(0, complex), *self._blocks.values()])
        conductors = sparse.csr_array((values, *self._layout), shape=self._shape)
        self._into_nodes = (self._to_nodes @ conductors).tocsr()
        self._over_ratings = self._to_rated @ conductors

    def add_to(self, state: FlowResult, voltages: Complexes) -> None:
        state.loss_w = float(np.vdot(self._into_nodes @ voltages, voltages).real)
        if self._places.size:
            state.currents_pu = currents_pu = self._over_ratings @ voltages
            worst_pct = 100 * np.maximum.reduceat(np.abs(currents_pu), self._firsts)
            state.loading_pct = np.full(self._branch_count, np.nan)
            state.loading_pct[self._places] = worst_pct
            state.loading_max_pct = float(worst_pct.max())


def conductor_ratings_a(dss: Dss, ends_a: tuple[float | None, ...]) -> list[float | None]:
    """For each conductor of the active element, from those of its ends. Only phases have one."""
    element = dss.CktElement
    phases, others = element.NumPhases(), element.NumConductors() - element.NumPhases()
    ends_a += (None,) * (element.NumTerminals() - len(ends_a))
    return [each for rating_a in ends_a for each in [rating_a] * phases + [None] * others]


def _picking(places: list[int], factors: list[float], count: int) -> sparse.csr_array:
    """The matrix that takes these of `count` values, each times its factor."""
    rows = np.array(factors), np.array(places, dtype=np.intp), np.arange(len(places) + 1)
    return sparse.csr_array(rows, shape=(len(places), count))
