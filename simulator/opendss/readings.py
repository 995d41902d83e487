"""From OpenDSS's node voltages to the plant's view of them."""

from collections.abc import Sequence

import numpy as np

from simulator.grid.flow import Floats, FlowError, FlowResult
from simulator.grid.model import Grid
from simulator.opendss import wiring
from simulator.opendss.circuit import Circuit
from simulator.opendss.currents import Currents
from simulator.opendss.engine import Complexes, Dss, node_names
from simulator.opendss.wiring import Port

_DEAD_BELOW_PU = 0.1  # a conductor behind an open switch may still show an induced voltage


def solved_voltages(dss: Dss) -> Complexes:
    """By OpenDSS's number for each node, so the first is the earth's."""
    return np.concatenate(([0j], dss.Circuit.YNodeVArray().view(complex)))


class _Gauge:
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
        # OpenDSS's number for each node that a source reaches. The earth is 0.
        self.numbers = {at: number for number, at in enumerate(node_names(dss), 1) if at[0] in live}
        self._ports = [
            wiring.port(name, bus, pair)
            for name, bus in circuit.buses.items()
            for pair in wiring.judged_pairs(bus, name in served)
        ]
        self._judged = _Gauge(self._ports, self.numbers)
        index = grid.bus_indices()
        self._bus_count = len(index)
        self._buses = np.array([index[at.bus] for at in self._ports], dtype=np.intp)
        self._cells = 3 * self._buses + np.array([at.node - 1 for at in self._ports], dtype=np.intp)
        self._at_devices = _Gauge([at for own in ports for at in own], self.numbers)
        ends = np.cumsum([0, *map(len, ports)]).tolist()
        self._own = list(map(slice, ends, ends[1:]))
        self._counts = np.bincount(self._buses, minlength=self._bus_count)
        self.currents = Currents(dss, circuit, grid)

    def live_ports(self) -> list[Port]:
        """The judged ports that had a voltage in the last solution."""
        judged_pu = self._judged(solved_voltages(self._dss)).tolist()
        return [port for port, own_pu in zip(self._ports, judged_pu, strict=True) if own_pu]

    def result(self, voltages: Complexes) -> FlowResult:
        live_pu, cells, counts = (judged_pu := self._judged(voltages)), self._cells, self._counts
        if not (is_live := judged_pu > 0).all():
            live_pu, cells = judged_pu[is_live], cells[is_live]
            counts = np.bincount(self._buses[is_live], minlength=self._bus_count)
        if not live_pu.size:
            raise FlowError("OpenDSS finds no voltage anywhere; check the source and the bases")
        phases_pu = np.full(3 * self._bus_count, np.nan)
        phases_pu[cells] = live_pu
        sums_pu = np.bincount(self._buses, judged_pu, self._bus_count)
        own_pu = self._at_devices(voltages).tolist()
        export_kw, export_kvar = self._dss.Circuit.TotalPower().tolist()
        state = FlowResult(
            bus_voltage_pu=sums_pu / np.where(counts, counts, np.nan),
            phase_voltages_pu=phases_pu.reshape(-1, 3),
            connection_voltages_pu=[tuple(own_pu[part]) for part in self._own],
            voltage_min_pu=float(live_pu.min()),
            voltage_max_pu=float(live_pu.max()),
            loss_w=0.0,
            source_p_w=-1e3 * export_kw,
            source_q_var=-1e3 * export_kvar,
        )
        self.currents.add_to(state, voltages)
        return state
