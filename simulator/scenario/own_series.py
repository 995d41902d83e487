"""The time series that single loads and generators follow: the scenario's, or the grid file's."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from msgspec import structs

from protocols.errors import InputError, suggest
from protocols.files.document import Document
from protocols.files.table import column_key, read_table
from protocols.files.typed import Place
from simulator.grid.model import Generator, Grid, Load, Names, some_names
from simulator.plant.spec import Setup
from simulator.scenario.file import ScenarioFile
from simulator.scenario.generators import is_solar
from simulator.series import Series, SeriesSpec, load_series
from simulator.series.read import Quantity

Element = Load | Generator

_FROM_THE_GRID = "grid"
_SIMBENCH_NAME = re.compile(r"(?:load|generator|storage)/(.*?)(?:_pload)?")


class OwnSeries:
    """`series` has each once. The caller puts them on one clock, and hands them to `complete`."""

    def __init__(
        self, document: Document, file: ScenarioFile, grid: Grid, taken: Mapping[str, Generator]
    ) -> None:
        """`taken` has the generators that are no longer in `grid`, by their inverters' names."""
        self._document, self._file, self._grid, self._taken = document, file, grid, taken
        self.series: dict[Place, Series] = {}
        self.notes: list[str] = []
        self._uses_grid = file.grid_profiles
        if file.grid_profiles is None:
            self._uses_grid = grid.read_profiles is not None and file.start is not None
        self._units = [*grid.generators, *taken.values()]
        self._loads = self._chosen("load", "load", grid.loads)
        self._generators = self._chosen("generator", "sun", self._units)
        self._loads_q: dict[int, Place] = {}
        if self._uses_grid:
            self._read_from_grid()
        elif grid.read_profiles and (file.grid_profiles, file.sun_profile) == (None, None):
            cure = "to use them, give a date such as start: 2016-05-28"
            self.notes.append(f"the grid has time series of its own; {cure}")

    @property
    def come_from_grid(self) -> bool:
        return any(place[0] == _FROM_THE_GRID for place in self.series)

    def complete(self, setup: Setup, aligned: Mapping[Place, Series]) -> tuple[Setup, Grid]:
        """The plant, and the model of it.

        Storage that follows a series becomes a generator, which no load scale moves. The model
        has it idle, as it is on average.
        """
        grid, left = setup.grid, len(setup.grid.generators)
        loads, units = list(grid.loads), list(grid.generators)
        of_loads = {at: aligned[place] for at, place in self._loads.items()}
        of_units = {at: aligned[place] for at, place in self._generators.items()}
        available = {
            name: of_units.pop(at) for at, name in enumerate(self._taken, left) if at in of_units
        }
        names = Names(unit.name for unit in units)
        for at in [at for at in of_loads if loads[at].fixed]:
            load, of_units[len(units)] = loads[at], of_loads.pop(at)
            units.append(
                Generator(
                    names.unique(load.name), load.bus, -load.p_w, -load.q_var, phase=load.phase
                )
            )
            loads[at] = structs.replace(load, p_w=0.0, q_var=0.0)
        model = structs.replace(grid, loads=tuple(loads))
        return replace(
            setup,
            grid=structs.replace(model, generators=tuple(units)),
            own_load_series=of_loads,
            own_load_q_series={at: aligned[place] for at, place in self._loads_q.items()},
            generator_series=of_units,
            available_series={**setup.available_series, **available},
        ), model

    def _chosen(
        self, kind: str, quantity: Quantity, elements: Sequence[Element]
    ) -> dict[int, Place]:
        """What the scenario asks for: by an element's name, else its profile, else its bus."""
        key, known = f"{kind}_profiles", self._known_names(kind, elements)
        document = self._listing(key, known)
        chosen: dict[int, tuple[int, Place]] = {}
        for name in document.data.get(key) or ():
            at = (key, name)
            if str(name) not in known:
                message = f"no {kind} has that name, profile or bus"
                raise document.error(at, f"{message}; {suggest(str(name), known)}")
            self.series[at] = self._load(document, at, quantity)
            for rank, place in known[str(name)]:
                if rank <= chosen.get(place, (rank,))[0]:
                    chosen[place] = rank, at
        places = {place: at for place, (_, at) in chosen.items()}
        if self._grid.read_profiles is None:
            places = self._named_by_file(key, quantity, elements, places)
        return places

    def _known_names(
        self, kind: str, elements: Sequence[Element]
    ) -> dict[str, list[tuple[int, int]]]:
        """Each with the places of the elements that it stands for, and its rank for each."""
        known: defaultdict[str, list[tuple[int, int]]] = defaultdict(list)
        others: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
        for what in (kind, "bus"):
            for alias, names in self._grid.aliases.get(what, {}).items():
                for name in names if not alias.isdigit() else ():
                    others[what, name].append(alias)
        for place, item in enumerate(elements):
            is_storage = isinstance(item, Load) and item.fixed
            ranks = [
                [item.name, *others[kind, item.name]],
                [_label(item.profile)] if item.profile else [],
                [] if is_storage else [item.bus, *others["bus", item.bus]],
            ]
            for rank, words in enumerate(ranks):
                for word in words:
                    known[word].append((rank, place))
        return known

    def _listing(self, key: str, known: Mapping[str, object]) -> Document:
        """The scenario, with a whole table at `key` written out as an entry for each column."""
        document, value = self._document, getattr(self._file, key)
        if value is None or (isinstance(value, dict) and "file" not in value):
            return document
        spec = document.convert_value(
            {"file": value} if isinstance(value, str) else value, SeriesSpec, (key,)
        )
        spellings = {column_key(name): name for name in known}
        if not (path := document.resolve(spec.file)).is_file():
            cure = "name a table with a column for each element, or list the elements one by one"
            raise document.error((key,), f"there is no file {path}; {cure}")
        table = read_table(path, spellings, spec.decimal)
        columns = {
            heading if heading in known else spellings[spelt]: heading
            for heading, spelt in zip(table.headings, table.keys, strict=True)
            if spelt in spellings
        }
        if not columns:
            message = f"no heading of {table.path.name} is one of {some_names(known)}"
            raise document.error((key,), f"{message}; rename its columns, or list them one by one")
        if unused := [each for each in table.headings[1:] if each and each not in columns.values()]:
            self.notes.append(f"{table.path.name}: nothing follows {some_names(unused)}")
        given = {name: each for name, each in structs.asdict(spec).items() if each is not None}
        entries = {name: given | {"column": heading} for name, heading in columns.items()}
        return Document({key: entries}, document.path)

    def _named_by_file(
        self, key: str, quantity: Quantity, elements: Sequence[Element], places: dict[int, Place]
    ) -> dict[int, Place]:
        """A `profile` that the scenario does not explain may be a built-in day, or a file."""
        waiting = defaultdict(list)
        for place, item in enumerate(elements):
            if item.profile and place not in places:
                waiting[_label(item.profile)].append(place)
        unknown = []
        for label, followers in waiting.items():
            at, document = (key, label), Document({key: {label: label}}, self._document.path)
            is_file = False
            with suppress(OSError, RuntimeError, ValueError):
                is_file = document.resolve(label).is_file()
            try:
                self.series[at] = self._load(document, at, quantity)
                places = places | dict.fromkeys(followers, at)
            except (InputError, OSError):
                if is_file:
                    raise
                unknown.append(label)
        if unknown:
            self.notes.append(
                f"profile {some_names(unknown, 3)}: not used, since {key} does not name it"
            )
        return places

    def _load(self, document: Document, at: Place, quantity: Quantity) -> Series:
        file = self._file
        return load_series(document, at, quantity=quantity, seed=file.seed, start_s=file.start_s)

    def _read_from_grid(self) -> None:
        """For all that the scenario leaves open. Its load_profile and sun_profile come first."""
        grid, file = self._grid, self._file
        if grid.read_profiles is None:
            message = "this grid has no time series of its own; remove the key"
            raise self._document.error(("grid_profiles",), message)
        for at, load in enumerate(grid.loads):
            if load.profile and at not in self._loads and (load.fixed or not file.load_profile):
                self._loads[at] = _FROM_THE_GRID, load.profile
                if load.q_profile:
                    self._loads_q[at] = _FROM_THE_GRID, load.q_profile
        for at, unit in enumerate(self._units):
            has_sun = file.sun_profile and at >= len(grid.generators) and is_solar(unit)
            if unit.profile and not has_sun:
                self._generators.setdefault(at, (_FROM_THE_GRID, unit.profile))
        places = (*self._loads.values(), *self._loads_q.values(), *self._generators.values())
        names = dict.fromkeys(str(name) for origin, name in places if origin == _FROM_THE_GRID)
        for name, series in grid.read_profiles(names).items():
            self.series[_FROM_THE_GRID, name] = replace(series, start_s=file.start_s)


def _label(profile: str) -> str:
    """As the file writes it."""
    match = _SIMBENCH_NAME.fullmatch(profile)
    return match[1] if match else profile
