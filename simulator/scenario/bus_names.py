"""A pandapower bus is known by its index. A scenario may also call it by its name in the file."""

from typing import Any

from msgspec import structs

from protocols.files.document import Document
from protocols.files.typed import Place, Problem
from simulator.grid.model import Grid, some_names
from simulator.plant.events import LoadStep
from simulator.scenario.file import ScenarioFile


def with_bus_indices(
    document: Document, file: ScenarioFile, grid: Grid
) -> tuple[ScenarioFile, list[str]]:
    """`file` with each such name replaced by its index, and notes for the user."""
    if not grid.aliases.get("bus"):
        return file, []
    names = _Translator(grid)
    events = tuple(
        structs.replace(event, buses=names.each(event.buses, "events", index, "buses"))
        if isinstance(event, LoadStep)
        else event
        for index, event in enumerate(file.events)
    )
    file = structs.replace(
        file,
        inverters=names.placed(file.inverters, "inverters"),
        meters=names.placed(file.meters, "meters"),
        events=events,
        plant=structs.replace(file.plant, solar=names.placed(file.plant.solar, "plant", "solar")),
    )
    if names.with_two_meanings:
        cure = "but other numbers here would be read as indices; write every bus as its index"
        names.problems += [(at, f"is a bus's name, {cure}") for at in names.numbered]
    if names.problems:
        raise document.errors(names.problems)
    if not names.with_two_meanings:
        return file, []
    numbers = some_names(names.with_two_meanings, 3)
    return file, [f"bus {numbers}: read as an index, though another bus has that name"]


class _Translator:
    def __init__(self, grid: Grid) -> None:
        self._indices, self._aliases = grid.bus_indices(), grid.aliases["bus"]
        self.problems: list[Problem] = []
        self.with_two_meanings: dict[str, None] = {}
        self.numbered: list[Place] = []  # where a name that looks like an index was used

    def placed(self, items: tuple[Any, ...], *at: str) -> tuple[Any, ...]:
        return tuple(
            structs.replace(item, bus=self._index(item.bus, (*at, place, "bus")))
            for place, item in enumerate(items)
        )

    def each(self, buses: tuple[str, ...], *at: str | int) -> tuple[str, ...]:
        return tuple(self._index(bus, (*at, place)) for place, bus in enumerate(buses))

    def _index(self, bus: str, at: Place) -> str:
        named = self._aliases.get(bus, ())
        if bus in self._indices or not named:
            if named and bus not in named:
                self.with_two_meanings[bus] = None
            return bus
        if len(named) > 1:
            message = f"{len(named)} buses are named '{bus}'; write an index: {some_names(named)}"
            self.problems.append((at, message))
        elif bus.isdigit():
            self.numbered.append(at)
        return named[0]
