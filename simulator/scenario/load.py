"""From a file or a built-in name to a checked scenario."""

import copy
import importlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from msgspec import structs

from controller.file_kinds import grid_error, read_kind
from controller.laws.registry import KINDS, LawChoice, read_law, scenario_settings
from protocols.errors import InputError, suggest
from protocols.files.document import Document
from simulator.dc.plant import DcPlant
from simulator.grid.importers import simbench
from simulator.grid.load import builtin_grids, load_grid
from simulator.grid.model import Generator, Grid
from simulator.plant.ac import AcPlant
from simulator.plant.base import Plant
from simulator.plant.events import BehaviourChange, LineSwitch
from simulator.plant.spec import Setup
from simulator.scenario import dc, devices, opendss
from simulator.scenario.bus_names import with_bus_indices
from simulator.scenario.file import FORMAT, Inverter, Meter, ScenarioFile
from simulator.scenario.gridless import is_gridless
from simulator.scenario.mismatch import real_setup
from simulator.scenario.own_series import OwnSeries
from simulator.scenario.profiles import read_profiles, run_duration_s
from simulator.scenario.references import check_references
from simulator.scenario.tap_changers import with_tap_changers
from simulator.series.series import DAY_S

_BUILTIN = Path(__file__).parent / "builtin"


@dataclass(frozen=True, kw_only=True)
class Scenario:
    document: Document
    file: ScenarioFile
    site: str
    law: LawChoice
    law_at: tuple[str, ...]  # where the file has its settings
    laws: Mapping[str, LawChoice]  # the file's other laws, by name
    inverters: tuple[Inverter, ...]  # the generators that were taken over come last
    meters: tuple[Meter, ...]
    setup: Setup
    duration_s: float
    notes: tuple[str, ...]  # for the user: islands, and what was assumed
    model: Grid | None = None
    readings: tuple[str, ...] = ()  # for the user: how each time series was read

    @property
    def grid(self) -> Grid:
        """The model that a law may know. The real grid is `setup.grid`."""
        return self.model or self.setup.grid

    @property
    def nodes(self) -> tuple[Inverter | Meter, ...]:
        return (*self.inverters, *self.meters)

    @property
    def is_dc(self) -> bool:
        return self.file.dc_grid is not None

    @property
    def period_s(self) -> float:
        return self.file.period_s

    @property
    def steps(self) -> int:
        return max(round(self.duration_s / self.period_s), 1)

    def with_law(self, name: str) -> "Scenario":
        """`name` is a kind, or a name under `laws`."""
        law, law_at = _choose(name, read_law(self.document, scenario_settings), self.laws)
        return replace(self, law=law, law_at=law_at)

    def build_plant(self) -> Plant:
        plant = DcPlant(self.setup) if self.is_dc else AcPlant(self.setup)
        own = [((node.name,), node.behaviour) for node in self.nodes]
        for names, behaviour in (((), self.file.behaviour), *own):
            if behaviour is not None:
                plant.apply(BehaviourChange(at_s=0, behaviour=behaviour, nodes=names))
        return plant


def builtin_scenarios() -> list[str]:
    paths = [*_BUILTIN.glob("*.yaml"), *_BUILTIN.glob("[a-z]*.py")]
    return sorted(path.stem.replace("_", "-") for path in paths)


def load_scenario(name: str | Path, *, law: str | None = None, **changes: Any) -> Scenario:
    """`law` is a kind or a name under `laws`. `changes`, unless None, replace top-level keys."""
    changes = {key: value for key, value in changes.items() if value is not None}
    document = open_scenario(str(name), changes.get("seed", 0))
    data = copy.copy(document.data)
    data.update(changes)
    return read_scenario(Document(data, document.path), law)


def open_scenario(name: str, seed: int) -> Document:
    """Unchecked. Some built-in scenarios are drawn from the seed."""
    if name not in builtin_scenarios() or Path(name).is_file():
        if not Path(name).is_file() and (
            name in builtin_grids() or name.startswith(simbench.PREFIX)
        ):
            raise grid_error(name)
        if not Path(name).exists() and not Path(name).suffix:
            cure = suggest(name, builtin_scenarios())
            raise InputError(f"'{name}' is no file and no built-in scenario; {cure}")
        return read_kind(Path(name), "scenario")
    path = _BUILTIN / f"{name}.yaml"
    if path.is_file():
        return Document.read(path)
    module = importlib.import_module(f"{__package__}.builtin.{name.replace('-', '_')}")
    return Document(module.build(seed), path.with_suffix(""))


def read_scenario(document: Document, law: str | None = None) -> Scenario:
    document.require_format(FORMAT)
    if is_gridless(document, law):
        cure = "add one, and a bus for each inverter; only provision and check can do without"
        raise document.error((), f"there is no grid to simulate; {cure}")
    file = document.convert(ScenarioFile)
    own = read_law(document, scenario_settings)
    laws = {name: read_law(document, scenario_settings, ("laws", name)) for name in file.laws or ()}
    taken: Mapping[str, Generator] = {}
    if dss := opendss.read_feeder(document, file):
        if file.tap_changers:
            raise document.error(("tap_changers",), "set the RegControl in the .dss file instead")
        file, taken = dss.file, dss.taken
        inverters, meters, grid = dss.resolve(document)
    elif file.dc_grid is None:
        file, whole = _with_own_names_and_taps(document, file, load_grid(document))
        inverters, meters, grid = devices.resolve(document, file, whole)
        taken = devices.taken_over(inverters, whole, grid)
    else:
        inverters, meters, grid = dc.resolve(document, file, file.dc_grid)
    check_references(document, structs.replace(file, meters=meters), grid, inverters)
    grid, metered_loads = devices.add_own_loads(grid, inverters, meters)
    own_series = OwnSeries(document, file, grid, taken)
    profiles = read_profiles(document, file, inverters, own_series.series)
    if own_series.come_from_grid and not (file.duration_s or file.end):
        file = structs.replace(file, duration_s=DAY_S)  # and not the rest of the year
    in_use = [*profiles.in_use, *filter(None, [profiles.sun if file.plant.solar else None])]
    setup = Setup(
        grid=grid,
        inverters=inverters,
        meters=meters,
        metered_loads=metered_loads,
        load_scale=file.load_scale,
        source_voltage_pu=file.source_voltage_pu,
        load_series=profiles.load,
        available_series=profiles.available,
        lag_s=file.lag_s,
        trips=file.trips,
        response=file.response,
        noise=file.noise,
        seed=file.seed,
        load_variation_pct=file.load_variation_pct,
    )
    setup, grid = own_series.complete(setup, profiles.more)
    if dss:
        setup, in_use = dss.complete(document, setup), [*in_use, *dss.shapes]
    choice, law_at = _choose(law, own, laws)
    scenario = Scenario(
        document=document,
        file=file,
        site=file.site or devices.as_name(document.path.stem),
        law=choice,
        law_at=law_at,
        laws=laws,
        inverters=inverters,
        meters=meters,
        setup=real_setup(setup, file.plant, profiles.sun),
        duration_s=run_duration_s(document, file, in_use),
        notes=(
            *grid.notes,
            *own_series.notes,
            *dict.fromkeys(note for item in in_use for note in item.notes),
        ),
        model=grid if file.respect_ratings else grid.without_ratings(),
        readings=profiles.readings,
    )
    _check_switching(scenario)
    return scenario


def _with_own_names_and_taps(
    document: Document, file: ScenarioFile, grid: Grid
) -> tuple[ScenarioFile, Grid]:
    """The scenario in the grid's own bus names, and the grid with the scenario's tap changers."""
    file, notes = with_bus_indices(document, file, grid)
    with document.checking("tap_changers"):
        grid = with_tap_changers(grid, file.tap_changers)
    return file, structs.replace(grid, notes=(*grid.notes, *notes))


def _check_switching(scenario: Scenario) -> None:
    """A switched line can leave a grid that has no model. Say so now, not hours into the run."""
    switches = [item for item in enumerate(scenario.file.events) if isinstance(item[1], LineSwitch)]
    if not switches:
        return
    plant = scenario.build_plant()
    for index, event in sorted(switches, key=lambda item: item[1].at_s):
        try:
            plant.apply(event)
        except InputError as error:
            raise scenario.document.error(("events", index), f"after this, {error}") from None


def _choose(
    name: str | None, own: LawChoice, laws: Mapping[str, LawChoice]
) -> tuple[LawChoice, tuple[str, ...]]:
    if name is not None and name in laws:
        return laws[name], ("laws", name)
    if name is None or name == own.kind:
        return own, ("law",)
    if name not in KINDS and ":" not in name:
        raise InputError(f"--law: unknown law '{name}'; {suggest(name, (*KINDS, *laws))}")
    return read_law(Document({"law": name}, Path("--law")), scenario_settings), ()
