"""From OpenDSS's node voltages and currents to the plant's view of them."""

from collections.abc import Sequence

import numpy as np

from simulator.grid.flow import Floats, FlowError, FlowResult
from simulator.grid.model import Grid
from simulator.opendss import wiring
from simulator.opendss.circuit import Circuit
from simulator.opendss.engine import Complexes, Dss
from simulator.opendss.wiring import Port

_DEAD_BELOW_PU = 0.1  # a conductor behind an open switch may still show an induced voltage


def solved_voltages(dss: Dss) -> Complexes:
    """By OpenDSS's number for each node, so the first is the earth's."""
    return np.concatenate(([0j], dss.Circuit.YNodeVArray().view(complex)))


class Gauge:
    """It reads the voltages across some ports."""

    def __init__(self, ports: Sequence[Port], numbers: dict[tuple[str, int], int]) -> None:
        ends = [[numbers.get((at.bus, node), 0) for node in (at.node, at.other)] for at in ports]
        self._one, self._other = np.array(ends, dtype=np.intp).reshape(-1, 2).T.copy()
        self._per_volt = np.array([1 / at.nominal_v for at in ports])

    def __call__(self, voltages: Complexes) -> Floats:
        across = np.abs(voltages.take(self._one) - voltages.take(self._other))
        in_pu: Floats = across * self._per_volt
        in_pu[in_pu < _DEAD_BELOW_PU] = 0.0
        return in_pu


class Readings:
    """It holds until the network changes."""

    def __init__(self, dss: Dss, circuit: Circuit, grid: Grid, ports: list[list[Port]]) -> None:
        self._dss = dss
        live, served = grid.energised_buses(), {own[0].bus for own in ports}
        nodes = (name.lower().rpartition(".") for name in dss.Circuit.YNodeOrder())
        # OpenDSS's number for each node that a source reaches. The earth is 0.
        self.numbers = {
            (bus, int(node)): number
            for number, (bus, _, node) in enumerate(nodes, 1)
            if bus in live
        }
        self.judged = [
            wiring.port(name, bus, pair)
            for name, bus in circuit.buses.items()
            for pair in wiring.judged_pairs(bus, name in served)
        ]
        self._judged = Gauge(self.judged, self.numbers)
        index = grid.bus_indices()
        self._bus_count = len(index)
        self._buses = np.array([index[at.bus] for at in self.judged], dtype=np.intp)
        self._cells = 3 * self._buses + np.array([at.node - 1 for at in self.judged], dtype=np.intp)
        self.at_devices = Gauge([at for own in ports for at in own], self.numbers)
        ends = np.cumsum([0, *map(len, ports)]).tolist()
        self._own = list(map(slice, ends, ends[1:]))
        self._find_conductors(circuit, grid)

    def _find_conductors(self, circuit: Circuit, grid: Grid) -> None:
        """The engine lists the current in every conductor at every terminal of every branch."""
        dss, element = self._dss, self._dss.CktElement
        rated: dict[str, tuple[int, tuple[float | None, ...]]] = {}
        for place, branch in enumerate(grid.branches):
            rated.setdefault(circuit.branches[branch.name], (place, branch.max_currents_a))
        numbers: list[int] = []
        rows: list[tuple[int, int, float]] = []  # the conductor, its branch and its rating
        for name in dss.PDElements.AllNames() if dss.PDElements.Count() else ():
            dss.Circuit.SetActiveElement(name)
            conductors = element.NumConductors()
            place, ratings_a = rated.get(name.lower(), (0, ()))
            for terminal, rating_a in enumerate(ratings_a):
                first = len(numbers) + terminal * conductors
                if rating_a:
                    rows += [(first + at, place, rating_a) for at in range(element.NumPhases())]
            size = conductors * element.NumTerminals()
            numbers += element.NodeRef().tolist() if element.Enabled() else [0] * size
        rows.sort(key=lambda row: row[1])
        self._conductor_nodes = np.array(numbers, dtype=np.intp)
        self._rated = np.array([row[0] for row in rows], dtype=np.intp)
        self.rated_branches = np.array([row[1] for row in rows], dtype=np.intp)
        self._per_ampere = np.array([1 / row[2] for row in rows])
        self._places, self._firsts = np.unique(self.rated_branches, return_index=True)
        self._branch_count = len(grid.branches)

    def live_ports(self) -> list[Port]:
        """The judged ports that had a voltage in the last solution."""
        judged_pu = self._judged(solved_voltages(self._dss)).tolist()
        return [port for port, own_pu in zip(self.judged, judged_pu, strict=True) if own_pu]

    def result(self, voltages: Complexes) -> FlowResult:
        judged_pu = self._judged(voltages)
        if not (is_live := judged_pu > 0).any():
            raise FlowError("OpenDSS finds no voltage anywhere; check the source and the bases")
        cells = np.full(3 * self._bus_count, np.nan)
        cells[self._cells[is_live]] = live_pu = judged_pu[is_live]
        sums, counts = (
            np.bincount(self._buses, each, self._bus_count) for each in (judged_pu, is_live)
        )
        own_pu = self.at_devices(voltages).tolist()
        import_va = -1e3 * complex(*self._dss.Circuit.TotalPower().tolist())
        state = FlowResult(
            bus_voltage_pu=sums / np.where(counts, counts, np.nan),
            phase_voltages_pu=cells.reshape(-1, 3),
            connection_voltages_pu=[tuple(own_pu[part]) for part in self._own],
            voltage_min_pu=float(live_pu.min()),
            voltage_max_pu=float(live_pu.max()),
            loss_w=0.0,
            source_p_w=import_va.real,
            source_q_var=import_va.imag,
        )
        if self._conductor_nodes.size:
            self._add_currents(state, voltages)
        return state

    def _add_currents(self, state: FlowResult, voltages: Complexes) -> None:
        currents_a = self._dss.PDElements.AllCurrents().view(complex)
        state.loss_w = float(np.vdot(currents_a, voltages.take(self._conductor_nodes)).real)
        if self._rated.size:
            state.currents_pu = currents_a.take(self._rated) * self._per_ampere
            worst_pct = 100 * np.maximum.reduceat(np.abs(state.currents_pu), self._firsts)
            state.loading_pct = np.full(self._branch_count, np.nan)
            state.loading_pct[self._places] = worst_pct
            state.loading_max_pct = float(worst_pct.max())
