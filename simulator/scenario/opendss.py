"""A scenario whose `grid` is an OpenDSS file. Only such a scenario imports OpenDSS."""

import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path, PureWindowsPath
from typing import TypeGuard, TypeVar

from msgspec import structs

from controller.laws import Feeder
from protocols.errors import FieldError, InputError, suggest
from protocols.files.document import Document
from protocols.files.typed import Place, Problem
from protocols.mqtt.topics import COORDINATOR
from simulator.grid.load import checked_grid
from simulator.grid.model import Generator, Grid, Names, some_names
from simulator.opendss import wiring
from simulator.opendss.circuit import Circuit, ShapeKind
from simulator.opendss.files import Files
from simulator.opendss.load import load_circuit
from simulator.opendss.wiring import Pair
from simulator.plant.events import Event, LineSwitch, LoadStep
from simulator.plant.spec import Battery, Setup
from simulator.plant.terminal import terminal_voltage_v
from simulator.scenario import devices
from simulator.scenario.file import Inverter, Meter, ScenarioFile
from simulator.scenario.generators import is_solar
from simulator.scenario.load_shapes import shapes_start_s, with_shapes
from simulator.series import Series
from simulator.series.series import DAY_S

N = TypeVar("N", Inverter, Meter)


@dataclass(frozen=True)
class DssFeeder:
    circuit: Circuit
    # Its names are in lower case, as OpenDSS has them, and it lists the generators taken over.
    file: ScenarioFile
    grid: Grid  # without those generators
    placing: "_Placing"
    taken: dict[str, Generator]  # by inverter

    @property
    def shapes(self) -> list[Series]:
        """Load shapes repeat, so any one of them tells the length of the run."""
        return [Series(name, shape.p) for name, shape in list(self.circuit.shapes.items())[:1]]

    def resolve(self, document: Document) -> tuple[tuple[Inverter, ...], tuple[Meter, ...], Grid]:
        """As `devices.resolve`. Solar that a rule places is wired like the loads beside it."""
        inverters, meters, grid = devices.resolve(document, self.file, self.grid)
        drawn: defaultdict[str, set[Pair]] = defaultdict(set)
        for load, draw in zip(grid.loads, self.circuit.loads, strict=True):
            drawn[load.bus].update(draw.pairs)
        listed = len(self.file.inverters)
        placed = [self.placing.beside(unit, drawn[unit.bus]) for unit in inverters[listed:]]
        return (*inverters[:listed], *placed), meters, grid

    def complete(self, document: Document, setup: Setup) -> Setup:
        """`setup` with its engine, and with the load shapes."""
        from simulator.opendss.flow import OpenDss

        circuit, specs = self.circuit, (*setup.inverters, *setup.meters)
        pairs, start_s = self.placing.pairs, shapes_start_s(document, self.file, setup)
        engine = OpenDss(circuit, [s.name for s in specs], pairs, start_s % DAY_S)
        voltages_v = {}
        for spec in specs:
            bus = circuit.buses[spec.bus]
            port = wiring.port(spec.bus, bus, pairs.get(spec.name, (1, 0)))
            is_low_voltage = terminal_voltage_v(math.sqrt(3) * bus.base_v) == round(bus.base_v, 1)
            if len(port.label) == 2 and is_low_voltage:
                voltages_v[spec.name] = round(port.nominal_v, 1)
        setup = replace(setup, engine=engine, terminal_voltages_v=voltages_v)
        return with_shapes(setup, circuit, self.file, self.taken, start_s)


def is_dss(grid: object) -> TypeGuard[str]:
    return isinstance(grid, str) and PureWindowsPath(grid).suffix.lower() == ".dss"


def read_grid(document: Document, name: str) -> Grid:
    """Only the grid, for those who need no power flow."""
    return _read(document, name, None)[1]


def _read(document: Document, name: str, shapes: ShapeKind | None) -> tuple[Circuit, Grid]:
    written = document.resolve(name)
    path = Files().find(Path(written.anchor), str(written.relative_to(written.anchor)))
    if path is None:
        message = f"there is no file {written}; paths are relative to this file"
        raise document.error(("grid",), message)
    circuit = load_circuit(path, shapes)
    if not circuit.grid.sources:
        raise document.error(("grid",), f"{path.name} has no enabled Vsource; enable one")
    if shapes and not circuit.shapes:
        message = f"nothing in {path.name} has a {shapes} shape; try daily, yearly or duty"
        raise document.error(("load_shapes",), message)
    return circuit, checked_grid(document, ("grid",), circuit.grid, name)


def read_feeder(document: Document, file: ScenarioFile) -> DssFeeder | None:
    """None for any other kind of grid."""
    if not is_dss(file.grid):
        if file.load_shapes:
            raise document.error(("load_shapes",), "only a .dss grid has them; use load_profile")
        return None
    circuit, grid = _read(document, file.grid, file.load_shapes)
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
    notes = grid.notes
    if untyped := [unit.name for unit in taken.values() if unit.energy is None]:
        notes += (f"{some_names(untyped, 3)}: a Generator is taken as solar",)
    grid = structs.replace(grid, generators=left, notes=notes)
    return DssFeeder(circuit, file, grid, placing, taken)


def _taken(document: Document, file: ScenarioFile, grid: Grid) -> dict[str, Generator]:
    """By the name of the inverter that each becomes."""
    wanted, units = file.take_over_generators, {unit.name: unit for unit in grid.generators}
    chosen = {}
    if wanted is True or wanted == "solar":
        chosen = {name: unit for name, unit in units.items() if wanted is True or is_solar(unit)}
        if not chosen:
            kinds = "PVSystem, Generator or Storage" if wanted is True else "PVSystem or Generator"
            message = f"the feeder has no {kinds}; list inverters instead"
            raise document.error(("take_over_generators",), message)
    for index, written in enumerate(wanted if isinstance(wanted, tuple) else ()):
        name = written.lower()
        if (unit := units.get(name) or units.get(name.partition(".")[2])) is None:
            message = f"the feeder has no generator '{written}'; {suggest(name, units)}"
            raise document.error(("take_over_generators", index), message)
        chosen[unit.name] = unit
    names = Names([COORDINATOR, *(node.name.lower() for node in (*file.inverters, *file.meters))])
    return {names.unique(devices.as_name(name)): unit for name, unit in chosen.items()}


class _Placing:
    """It finds the nodes of each device, and tells a single-phase device its phase."""

    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self.pairs: dict[str, Pair] = {}
        self.problems: list[Problem] = []

    def of(self, node: N, at: Place) -> N:
        """Its bus may name nodes as OpenDSS does: 675.1 is phase a, and 646.2.3 is b to c."""
        name, *nodes = node.bus.lower().split(".")
        if name not in self._circuit.buses:
            return node  # the check of all references reports it
        try:
            pairs = wiring.written_pairs(name, self._circuit.buses[name], nodes, node.phase)
        except InputError as error:
            self.problems.append(((*at, "phase" if node.phase else "bus"), str(error)))
            return node
        placed = structs.replace(node, bus=name)
        return self._across(placed, pairs[0]) if len(pairs) == 1 else placed

    def beside(self, unit: Inverter, loads: set[Pair]) -> Inverter:
        """`loads` are the pairs of nodes from which the loads of its bus draw."""
        bus = self._circuit.buses[unit.bus]
        if len(loads) == 1 and bus.kind != "split":
            return self._across(unit, next(iter(loads)))
        return self.of(structs.replace(unit, phase=None), ("placement",))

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
