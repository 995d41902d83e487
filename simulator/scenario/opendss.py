"""A scenario whose `grid` is an OpenDSS file. Only such a scenario imports OpenDSS."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path, PureWindowsPath
from typing import TypeVar

from msgspec import structs

from controller.laws import Feeder
from protocols.errors import FieldError, InputError, suggest
from protocols.files.document import Document
from protocols.files.typed import Place, Problem
from protocols.mqtt.topics import COORDINATOR
from simulator.grid.load import checked_grid
from simulator.grid.model import PHASES, Generator, Grid, Names
from simulator.opendss import wiring
from simulator.opendss.circuit import Circuit, Draw, Shape
from simulator.opendss.files import Files
from simulator.opendss.load import load_circuit
from simulator.opendss.wiring import Pair
from simulator.plant.events import Event, LineSwitch, LoadStep
from simulator.plant.spec import Battery, Setup
from simulator.plant.terminal import terminal_voltage_v
from simulator.scenario.devices import as_name
from simulator.scenario.file import Inverter, Meter, ScenarioFile
from simulator.series import Series
from simulator.series.series import DAY_S

N = TypeVar("N", Inverter, Meter)


@dataclass(frozen=True)
class DssFeeder:
    circuit: Circuit
    # Its names are in lower case, as OpenDSS has them, and it lists the generators taken over.
    file: ScenarioFile
    grid: Grid  # without those generators
    pairs: dict[str, Pair]  # by device
    taken: dict[str, Generator]  # by inverter

    @property
    def shapes(self) -> list[Series]:
        """Load shapes repeat, so any one of them tells the length of the run."""
        return [Series(name, shape.p) for name, shape in list(self.circuit.shapes.items())[:1]]

    def complete(self, setup: Setup) -> Setup:
        from simulator.opendss.flow import OpenDss

        circuit, specs = self.circuit, (*setup.inverters, *setup.meters)
        engine = OpenDss(circuit, [s.name for s in specs], self.pairs, self.file.start_s % DAY_S)
        voltages_v = {}
        for spec in specs:
            bus = circuit.buses[spec.bus]
            port = wiring.port(spec.bus, bus, self.pairs.get(spec.name, (1, 0)))
            is_low_voltage = terminal_voltage_v(math.sqrt(3) * bus.base_v) == round(bus.base_v, 1)
            if len(port.label) == 2 and is_low_voltage:
                voltages_v[spec.name] = round(port.nominal_v, 1)
        return self._shaped(replace(setup, engine=engine, terminal_voltages_v=voltages_v))

    def _shaped(self, setup: Setup) -> Setup:
        """An inverter's own profile comes before its shape, and a shape before the common ones."""
        circuit, units = self.circuit, self.circuit.generators
        loads = list(enumerate(zip(circuit.loads, self.grid.loads, strict=True)))
        load_p = {at: self._series(draw, load.p_w) for at, (draw, load) in loads}
        load_q = {at: self._series(draw, load.q_var, is_q=True) for at, (draw, load) in loads}
        left = enumerate(self.grid.generators)
        generation = {at: self._series(units[unit.name], unit.p_w) for at, unit in left}
        sun = {name: self._series(units[unit.name], unit.p_w) for name, unit in self.taken.items()}
        return replace(
            setup,
            own_load_series={**_present(load_p), **setup.own_load_series},
            own_load_q_series={**_present(load_q), **setup.own_load_q_series},
            generator_series={**_present(generation), **setup.generator_series},
            available_series={**setup.available_series, **_present(sun)},
        )

    def _series(self, draw: Draw, nominal: float, *, is_q: bool = False) -> Series | None:
        if draw.shape is None or (both := self.circuit.shapes.get(draw.shape)) is None:
            return None
        if (shape := both.q if is_q else both.p) is None:
            return None
        values: Callable[[float], float] = shape
        if both.is_actual and draw.kind != "pvsystem":
            values = _Relative(shape, 1e3 / nominal if nominal else 0.0)
        return Series(f"the load shape {draw.shape}", values, self.file.start_s)


@dataclass(frozen=True)
class _Relative:
    """A shape in kW or kvar, as a factor on one element's own power."""

    shape: Shape
    per_kilo: float

    def __call__(self, time_s: float) -> float:
        return self.per_kilo * self.shape(time_s)


K = TypeVar("K")


def _present(series: dict[K, Series | None]) -> dict[K, Series]:
    return {key: each for key, each in series.items() if each is not None}


def read_feeder(document: Document, file: ScenarioFile) -> DssFeeder | None:
    """None for any other kind of grid."""
    if not isinstance(file.grid, str) or PureWindowsPath(file.grid).suffix.lower() != ".dss":
        if file.load_shapes:
            raise document.error(("load_shapes",), "only a .dss grid has them; use load_profile")
        return None
    written = document.resolve(file.grid)
    if (
        path := Files().find(Path(written.anchor), str(written.relative_to(written.anchor)))
    ) is None:
        raise document.error(
            ("grid",), f"there is no file {written}; paths are relative to this file"
        )
    circuit = load_circuit(path, file.load_shapes)
    if file.load_shapes and not circuit.shapes:
        message = (
            f"nothing in {path.name} has a {file.load_shapes} shape; try daily, yearly or duty"
        )
        raise document.error(("load_shapes",), message)
    grid = checked_grid(document, ("grid",), circuit.grid, file.grid)
    taken = _taken(document, file, grid)
    placing = _Placing(circuit)
    inverters = [placing.of(node, ("inverters", at)) for at, node in enumerate(file.inverters)]
    inverters += [placing.taken_over(name, unit) for name, unit in taken.items()]
    file = structs.replace(
        file,
        inverters=tuple(inverters),
        meters=tuple(placing.of(node, ("meters", at)) for at, node in enumerate(file.meters)),
        take_over_generators=False,
        events=tuple(map(_in_lower_case, file.events)),
        plant=structs.replace(
            file.plant,
            open=tuple(map(_line_name, file.plant.open)),
            closed=tuple(map(_line_name, file.plant.closed)),
            solar=tuple(structs.replace(at, bus=at.bus.lower()) for at in file.plant.solar),
        ),
    )
    if problems := [*placing.problems, *_missing_phases(file, circuit)]:
        raise document.errors(problems)
    gone = {unit.name for unit in taken.values()}
    left = tuple(unit for unit in grid.generators if unit.name not in gone)
    return DssFeeder(circuit, file, structs.replace(grid, generators=left), placing.pairs, taken)


def _taken(document: Document, file: ScenarioFile, grid: Grid) -> dict[str, Generator]:
    """By the name of the inverter that each becomes."""
    wanted, units = file.take_over_generators, {unit.name: unit for unit in grid.generators}
    if wanted is True and not units:
        message = "the feeder has no PVSystem, Generator or Storage; list inverters instead"
        raise document.error(("take_over_generators",), message)
    chosen = dict(units) if wanted is True else {}
    for index, written in enumerate(() if isinstance(wanted, bool) else wanted):
        name = written.lower()
        if (unit := units.get(name) or units.get(name.partition(".")[2])) is None:
            message = f"the feeder has no generator '{written}'; {suggest(name, units)}"
            raise document.error(("take_over_generators", index), message)
        chosen[unit.name] = unit
    names = Names([COORDINATOR, *(node.name.lower() for node in (*file.inverters, *file.meters))])
    return {names.unique(as_name(name)): unit for name, unit in chosen.items()}


class _Placing:
    """It finds the nodes of each device, and tells a single-phase device its phase."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self.pairs: dict[str, Pair] = {}
        self.problems: list[Problem] = []

    def of(self, node: N, at: Place) -> N:
        """Its bus may name nodes as OpenDSS does: 675.1 is phase a, and 646.2.3 is b to c."""
        name, *nodes = node.bus.lower().split(".")
        bus = self._circuit.buses.get(name)
        if bus is None:
            return node  # the check of all references reports it
        known = {str(each): each for each in (*bus.phases, bus.neutral, 0)}
        phases = [known[each] for each in nodes if known.get(each) in bus.phases]
        if nodes and (node.phase or not phases or not set(nodes) <= known.keys()):
            there = ", ".join(map(str, bus.phases))
            cure = "leave phase out" if node.phase else f"bus {name} has the nodes {there}"
            self.problems.append(((*at, "bus"), f"cannot connect to '{node.bus}'; {cure}"))
            return node
        node = structs.replace(node, bus=name)
        if len(set(phases)) == 2:
            return self._across(node, (phases[0], phases[1]))
        phase = PHASES[phases[0] - 1] if len(phases) == 1 else node.phase
        try:
            pairs = wiring.device_pairs(name, bus, phase)
        except InputError as error:
            self.problems.append(((*at, "phase" if node.phase else "bus"), str(error)))
            return node
        return self._across(node, pairs[0]) if len(pairs) == 1 else node

    def taken_over(self, name: str, unit: Generator) -> Inverter:
        draw = self._circuit.generators[unit.name]
        available_w = 0.0 if draw.battery else max(draw.available_w or unit.p_w, 0.0)
        inverter = Inverter(
            name=name,
            bus=unit.bus,
            rating_kva=max(unit.rating_va or 0.0, unit.p_w, 1.0) / 1e3,
            available_kw=available_w / 1e3,
            q_max_kvar=draw.q_max_var and draw.q_max_var / 1e3,
            q_absorb_max_kvar=draw.q_absorb_max_var and draw.q_absorb_max_var / 1e3,
            battery=Battery(**draw.battery) if draw.battery else None,
        )
        if len(draw.pairs) == 2:
            return self._across(inverter, (draw.pairs[0][0], draw.pairs[1][0]))
        return self._across(inverter, draw.pairs[0]) if len(draw.pairs) == 1 else inverter

    def _across(self, node: N, pair: Pair) -> N:
        self.pairs[node.name] = pair
        first = wiring.port(node.bus, self._circuit.buses[node.bus], pair).label[:1]
        return structs.replace(node, phase=first or "a")


def _missing_phases(file: ScenarioFile, circuit: Circuit) -> Iterator[Problem]:
    for index, unit in enumerate(file.plant.solar):
        try:
            if unit.bus in circuit.buses:
                wiring.device_pairs(unit.bus, circuit.buses[unit.bus], unit.phase)
        except InputError as error:
            yield ("plant", "solar", index), str(error)


def _line_name(written: str) -> str:
    return written.lower().removeprefix("line.")


def _in_lower_case(event: Event) -> Event:
    if isinstance(event, LineSwitch):
        return structs.replace(event, line=_line_name(event.line))
    if isinstance(event, LoadStep):
        return structs.replace(event, buses=tuple(bus.lower() for bus in event.buses))
    return event


def is_opendss(setup: Setup) -> bool:
    return hasattr(setup.engine, "circuit")


def check_law(setup: Setup, kind: str) -> None:
    if kind == "schedule" and is_opendss(setup):
        raise FieldError(
            "it plans on a balanced grid, and an OpenDSS feeder has phases of its own; "
            "use feedback-opf, consensus or volt-var"
        )


def describe(feeder: Feeder, setup: Setup, model: Grid) -> Feeder:
    """`feeder`, with what only OpenDSS can tell taken from OpenDSS."""
    if not is_opendss(setup):
        return feeder
    from simulator.scenario import opendss_model as from_engine

    return structs.replace(
        feeder,
        sensitivities=cache(partial(from_engine.sensitivities, setup, model)),
        phase_sensitivities=None,
        network=cache(partial(from_engine.network, setup, model)),
    )
