"""OpenDSS as the plant's power flow."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from protocols.errors import InputError
from simulator.grid.flow import Floats, FlowError, FlowResult
from simulator.grid.model import Connection, Generator, Grid, Load
from simulator.opendss import engine, wiring
from simulator.opendss.circuit import Circuit
from simulator.opendss.controls import Controls
from simulator.opendss.engine import Complexes, command, each, listed, number
from simulator.opendss.injections import Devices, Generators, Loads
from simulator.opendss.library import DSSException
from simulator.opendss.readings import Readings, solved_voltages
from simulator.opendss.topology import closing
from simulator.opendss.wiring import Pair, Port

_TOLERANCE_PU = 1e-6
# A large feeder follows small changes at OpenDSS's default tolerance, in a third of the time.
# Each step goes on from the last, so the error dies away while the feeder is steady.
_LARGE_FROM_NODES = 2000
_DRIFTING_PU = 1e-4
_MOST_DRIFTING_ITERATIONS = 5
_PRECISE_PU = 1e-10
_ABOVE_ROUNDING_PU = 1e-8  # a circuit with tiny impedances may get no nearer


@dataclass(frozen=True)
class OpenDss:
    """The `Engine` of one scenario."""

    circuit: Circuit
    names: Sequence[str] = ()  # of the inverters and meters, in the order of the connections
    # By name: the two nodes of a single-phase device. Its own load is connected there too.
    pairs: Mapping[str, Pair] = field(default_factory=dict)
    clock_s: float = 0.0  # the time of day at which the run starts

    def __call__(self, grid: Grid, connections: Sequence[Connection]) -> "DssFlow":
        try:
            return DssFlow(self, grid, connections)
        except DSSException as error:
            raise InputError(
                f"OpenDSS cannot add the scenario's devices: {error.args[1]}"
            ) from None

    def ports(self, at: Connection | Load | Generator, name: str = "") -> list[Port]:
        bus = self.circuit.buses[at.bus]
        pair = self.pairs.get(at.name if isinstance(at, Load) else name)
        pairs = [pair] if pair else wiring.device_pairs(at.bus, bus, at.phase)
        return [wiring.port(at.bus, bus, pair) for pair in pairs]


class DssFlow:
    """`grid` is the circuit's own, as the scenario has changed it."""

    balanced = False

    def __init__(self, feeder: OpenDss, grid: Grid, connections: Sequence[Connection]) -> None:
        self.circuit = circuit = feeder.circuit
        self.grid = grid
        self.connections = tuple(connections)
        names = feeder.names if len(feeder.names) == len(connections) else [""] * len(connections)
        self.ports = list(map(feeder.ports, connections, names))
        self.dss = dss = engine.borrow(self)
        engine.run(dss, circuit.commands)
        dss.Solution.MaxIterations(2 * engine.LEAST_ITERATIONS)
        dss.Solution.MaxControlIterations(engine.LEAST_ITERATIONS)
        dss.Solution.MinIterations(1)
        dss.Solution.Convergence(_TOLERANCE_PU)
        self._loads = Loads(dss, circuit, grid, feeder.ports)
        self._generators = Generators(dss, circuit, grid, feeder.ports)
        self._devices = Devices(dss, self.ports)
        self._controls = Controls(dss, is_on=circuit.has_controls, clock_s=feeder.clock_s)
        self._sources_pu = {name: number(dss, "pu") for name in each(dss, "vsource")}
        self._source_voltage_pu: float | None = None
        self._stranded: set[str] = set()  # the generators that are off for want of a source
        for given, real in zip(circuit.grid.branches, grid.branches, strict=True):
            if real.in_service != given.in_service:
                self._switch(real.name, real.in_service)
            if real.z_ohm != given.z_ohm:
                self._scale_impedance(real.name, abs(real.z_ohm / given.z_ohm))
        self._may_drift = dss.Circuit.NumNodes() >= _LARGE_FROM_NODES
        self._rebuild()

    @property
    def rated_branches(self) -> NDArray[np.intp]:
        return self.readings.currents.rated_branches

    @property
    def tap_positions(self) -> Mapping[str, int]:
        return self._controls.tap_positions

    @property
    def tap_operations(self) -> Mapping[str, int]:
        return self._controls.tap_operations

    @property
    def capacitor_operations(self) -> Mapping[str, int]:
        return self._controls.capacitor_operations

    def solve(
        self,
        p_w: Sequence[float] | Floats,
        q_var: Sequence[float] | Floats,
        *,
        load_p_scale: float | Floats = 1.0,
        load_q_scale: float | Floats = 1.0,
        generation_scale: float | Floats = 1.0,
        source_voltage_pu: float | None = None,
    ) -> FlowResult:
        power_kw = np.array([p_w, q_var], dtype=float) * self._kilo_if_supplied
        if not np.isfinite(power_kw.sum() + np.sum(load_p_scale + load_q_scale)):
            raise FlowError("the power flow was given a power that is not a finite number")
        self._devices.set_kw(power_kw)
        self._loads.scale(load_p_scale, load_q_scale)
        self._generators.scale(generation_scale)
        if source_voltage_pu != self._source_voltage_pu:
            self._set_sources(source_voltage_pu)
        if (voltages := self._converge()) is None:
            engine.rebuild(self.dss)
            solution = self.dss.Solution
            solution.Convergence(max(solution.Convergence(), _ABOVE_ROUNDING_PU))
            if (voltages := self._converge()) is None:
                raise FlowError(
                    f"OpenDSS did not converge with {power_kw[0].sum():,.0f} kW from the "
                    "inverters. That or the load is probably more than the grid can carry; check "
                    "the load scale and the ratings"
                )
        return self.readings.result(voltages)

    def regulate(self, dt_s: float) -> bool:
        before = self._controls.settings
        try:
            has_acted = self._controls.run(dt_s)
        except DSSException as error:
            raise FlowError(f"OpenDSS could not run its controls: {error.args[1]}") from None
        if self._controls.settings != before:
            self.readings.currents.refresh(self._controls.elements)
        return has_acted

    @contextmanager
    def precisely(self) -> Iterator[None]:
        before = self.dss.Solution.Convergence(), self._may_drift
        self.dss.Solution.Convergence(_PRECISE_PU)
        self._may_drift = False
        try:
            yield
        finally:
            self.dss.Solution.Convergence(before[0])
            self._may_drift = before[1]

    def switch_line(self, name: str, closed: bool) -> None:
        """Open or close a line. Buses that lose their source are de-energised."""
        self.grid = self.grid.with_line_switched(name, closed)
        self._switch(name, closed)
        self._rebuild()

    def _switch(self, name: str, closed: bool) -> None:
        element = self.circuit.branches[name]
        engine.run(self.dss, closing(element) if closed else [f"{command('open', element)} 1"])

    def _scale_impedance(self, name: str, factor: float) -> None:
        dss, element = self.dss, self.circuit.branches[name]
        dss.Circuit.SetActiveElement(element)
        values: dict[str, object] = {}
        if element.startswith("line."):
            values["length"] = factor * number(dss, "length")
        elif element.startswith(("transformer.", "autotrans.")):
            for key in ("xscarray", "%rs"):
                values[key] = "".join(f"{factor * float(each)} " for each in listed(dss, key))
        dss.Text.Command(command("edit", element, **values))

    def _rebuild(self) -> None:
        """After a change of the network, which may number the nodes anew."""
        dss, live = self.dss, self.grid.energised_buses()
        self.energised = np.array([bus.name in live for bus in self.grid.buses])
        self._kilo_if_supplied = np.array([1e-3 * (at.bus in live) for at in self.connections])
        units = zip(self._generators.elements, self.grid.generators, strict=True)
        stranded = {element for element, unit in units if unit.bus not in live}
        engine.run(dss, [command("disable", name) for name in sorted(stranded - self._stranded)])
        engine.run(dss, [command("enable", name) for name in sorted(self._stranded - stranded)])
        self._stranded = stranded
        engine.rebuild(dss)
        self.readings = Readings(dss, self.circuit, self.grid, self.ports)

    def _set_sources(self, voltage_pu: float | None) -> None:
        if voltage_pu is not None and not 0 < voltage_pu < np.inf:
            raise FlowError(f"the source voltage must be above 0 p.u., got {voltage_pu:g}")
        for name, own_pu in self._sources_pu.items():
            self.dss.Text.Command(command("edit", f"vsource.{name}", pu=voltage_pu or own_pu))
        self._source_voltage_pu = voltage_pu

    def _drift(self) -> bool:
        """Solve roughly. False if the change was too large for that to do."""
        solution = self.dss.Solution
        solution.Convergence(_DRIFTING_PU)
        try:
            solution.SolveNoControl()
        finally:
            solution.Convergence(_TOLERANCE_PU)
        return bool(solution.Iterations() <= _MOST_DRIFTING_ITERATIONS)

    def _converge(self) -> Complexes | None:
        """OpenDSS raises nothing when it diverges."""
        solution = self.dss.Solution
        try:
            solution.InitSnap()
            if not (self._may_drift and self._drift()):
                solution.SolveNoControl()
        except DSSException:
            return None
        voltages = solved_voltages(self.dss)
        return voltages if solution.Converged() and np.isfinite(voltages.sum()) else None
