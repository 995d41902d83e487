"""Every name in a scenario must mean one thing that exists."""

from collections.abc import Collection, Iterator

from protocols.errors import suggest
from protocols.files.document import Document
from protocols.files.typed import Place, Problem
from protocols.mqtt.topics import COORDINATOR, STANDBY
from simulator.grid.model import Grid
from simulator.plant import events
from simulator.scenario.file import Converter, Inverter, Meter, ScenarioFile

Reference = tuple[Place, str, str]  # where it stands, what it should name, and the name


def check_references(
    document: Document, file: ScenarioFile, grid: Grid, inverters: tuple[Inverter, ...]
) -> None:
    devices = [node.name for node in (*inverters, *file.meters)]
    known: dict[str, Collection[str]] = {
        "bus": dict.fromkeys(bus.name for bus in grid.buses),
        "line": dict.fromkeys(line.name for line in grid.lines),
        "inverter": dict.fromkeys(inverter.name for inverter in inverters),
        "device": dict.fromkeys(devices),
        "node": dict.fromkeys([*devices, COORDINATOR, *([STANDBY] if file.standby else [])]),
    }
    problems = list(_repeated_names(file))
    for at, what, name in _references(file):
        if name not in known[what]:
            problems.append((at, f"there is no {what} '{name}'; {suggest(name, known[what])}"))
    if problems:
        raise document.errors(problems)


def _placed(file: ScenarioFile) -> Iterator[tuple[Place, Inverter | Converter | Meter]]:
    yield from ((("inverters", index), node) for index, node in enumerate(file.inverters))
    yield from ((("converters", index), node) for index, node in enumerate(file.converters))
    yield from ((("meters", index), node) for index, node in enumerate(file.meters))


def _repeated_names(file: ScenarioFile) -> Iterator[Problem]:
    """Names become file names, and some file systems ignore case."""
    seen: set[str] = set()
    for at, node in _placed(file):
        if node.name.casefold() in seen:
            yield (*at, "name"), f"'{node.name}' is taken; give each node a name of its own"
        seen.add(node.name.casefold())


def _references(file: ScenarioFile) -> Iterator[Reference]:
    for at, node in _placed(file):
        yield (*at, "bus"), "bus", node.bus
    yield from _each(("plant", "open"), "line", file.plant.open)
    yield from _each(("plant", "closed"), "line", file.plant.closed)
    for index, unit in enumerate(file.plant.solar):
        yield ("plant", "solar", index, "bus"), "bus", unit.bus
    for index, event in enumerate(file.events):
        at = ("events", index)
        match event:
            case events.LoadStep():
                yield from _each((*at, "buses"), "bus", event.buses)
            case events.SunStep():
                yield from _each((*at, "inverters"), "inverter", event.inverters)
            case events.Partition():
                yield from _each((*at, "nodes"), "node", event.nodes)
            case events.BehaviourChange():
                yield from _each((*at, "nodes"), "device", event.nodes)
            case events.LineSwitch():
                yield (*at, "line"), "line", event.line
            case events.NodeDown():
                yield (*at, "node"), "node", event.node
            case events.DeviceDown() | events.OperatorCommand():
                yield (*at, "node"), "device", event.node


def _each(at: Place, what: str, names: tuple[str, ...]) -> Iterator[Reference]:
    return (((*at, index), what, name) for index, name in enumerate(names))
