"""A scenario on a DC grid: a node at every bus, and nothing that only AC has."""

from collections.abc import Iterator
from typing import NoReturn

from msgspec import structs

from controller.config import MeterConfig
from controller.laws.registry import KINDS
from protocols.device import DeviceInfo, Ratings
from protocols.errors import FieldError
from protocols.files.document import Document
from protocols.files.typed import Place, Problem
from protocols.modbus.config import DeviceConfig
from protocols.modbus.profile import load_profile
from protocols.mqtt.topics import COORDINATOR
from simulator.dc.grid import DcGrid, load_dc_grid
from simulator.dc.plant import CONVERTER_PROFILE, METER_PROFILE
from simulator.grid.model import Grid, Source, some_names
from simulator.plant import events
from simulator.plant.spec import simulated
from simulator.scenario.devices import as_name, with_real_device
from simulator.scenario.file import Converter, Inverter, Meter, ScenarioFile

_LAWS = ("none", "dc-game")
_AC_KEYS = ("solar_scale", "source_voltage_pu", "take_over_generators", "sun_profile", "trips")
_AC_METER_KEYS = ("phase", "load_kw", "source")
_AC_ONLY = "this does not apply to a DC grid; remove it"


class PlacedConverter(Inverter, frozen=True, kw_only=True):
    """A converter in the form that the plant and the fleet take an inverter."""

    absorb_kw: float = 0.0

    def device_info(self) -> DeviceInfo:
        rating_w = 1e3 * self.rating_kva
        ratings = Ratings(rating_w, rating_w, charge_max_w=1e3 * self.absorb_kw)
        return simulated("dc-converter", self.name, ratings, ("voltage",))


def resolve(
    document: Document, file: ScenarioFile, given: str | DcGrid
) -> tuple[tuple[Inverter, ...], tuple[Meter, ...], Grid]:
    """The converters, the meters, and the grid with the converters as its sources."""
    grid = load_dc_grid(document, given)
    converters = tuple(
        with_real_device(_placed(converter), document, "converters", index)
        for index, converter in enumerate(file.converters)
    )
    meters = tuple(
        with_real_device(_profiled(meter), document, "meters", index)
        for index, meter in enumerate(file.meters)
    )
    if problems := [*_ac_keys(file), *_misfits(converters, meters)]:
        raise document.errors(problems)
    grid = structs.replace(grid, sources=tuple(Source(unit.bus) for unit in converters))
    grid = structs.replace(grid, notes=tuple(_notes(grid, file)))
    return converters, (*meters, *_other_meters(grid, [*converters, *meters])), grid


def check_law(kind: str) -> None:
    if kind in KINDS and kind not in _LAWS:
        raise FieldError(f"this law is for AC; on a DC grid use {' or '.join(_LAWS)}")


def no_sensitivities() -> NoReturn:
    raise FieldError("this law asks for sensitivities, and a DC grid has none; choose another")


def _placed(converter: Converter) -> Inverter:
    keys = structs.asdict(converter)
    keys["rating_kva"] = keys["available_kw"] = keys.pop("rating_kw")
    keys["profile"] = converter.profile or CONVERTER_PROFILE
    meter = converter.meter
    if isinstance(meter, MeterConfig) and meter.profile == DeviceConfig(meter.url).profile:
        keys["meter"] = structs.replace(meter, profile=METER_PROFILE)
    return PlacedConverter(**keys, energy="fuel")


def _profiled(meter: Meter) -> Meter:
    return structs.replace(meter, profile=meter.profile or METER_PROFILE)


def _other_meters(grid: Grid, nodes: list[Inverter | Meter]) -> Iterator[Meter]:
    """One for each bus that the file gives no node. Names become file names, in any case."""
    taken = {COORDINATOR, *(node.name.casefold() for node in nodes)}
    occupied = {node.bus for node in nodes}
    for bus in grid.buses:
        if bus.name not in occupied:
            name = wanted = as_name(f"bus{bus.name}" if bus.name.isdigit() else f"bus-{bus.name}")
            repeats = 1
            while name.casefold() in taken:
                repeats += 1
                name = f"{wanted}.{repeats}"
            taken.add(name.casefold())
            yield Meter(name=name, bus=bus.name, profile=METER_PROFILE)


def _ac_keys(file: ScenarioFile) -> Iterator[Problem]:
    defaults = {field.name: field.default for field in structs.fields(ScenarioFile)}
    yield from (((key,), _AC_ONLY) for key in _AC_KEYS if getattr(file, key) != defaults[key])
    for index, meter in enumerate(file.meters):
        given = (key for key in _AC_METER_KEYS if getattr(meter, key) not in (None, False))
        yield from ((("meters", index, key), _AC_ONLY) for key in given)
    for index, event in enumerate(file.events):
        if isinstance(event, events.SunStep | events.SourceStep):
            yield ("events", index), _AC_ONLY
        elif isinstance(event, events.LoadStep) and event.q_scale is not None:
            yield ("events", index, "q_scale"), _AC_ONLY
    keyed: list[tuple[Place, ScenarioFile | Converter]] = [((), file)]
    keyed += [(("converters", index), unit) for index, unit in enumerate(file.converters)]
    for at, owner in keyed:
        if owner.node and owner.node.fallback:
            yield (*at, "node", "fallback"), "this is a volt-var curve; set the law's droop_pct"


def _misfits(converters: tuple[Inverter, ...], meters: tuple[Meter, ...]) -> Iterator[Problem]:
    """Two converters could not both hold one bus, and a second meter would add nothing."""
    first_at: dict[str, str] = {}
    for key, nodes, kind in (
        ("converters", converters, "dc-converter"),
        ("meters", meters, "meter"),
    ):
        for index, node in enumerate(nodes):
            if node.bus in first_at:
                cure = "a DC bus takes one node, so remove one or give it a bus and a line"
                yield (key, index, "bus"), f"'{first_at[node.bus]}' is on this bus already; {cure}"
            first_at.setdefault(node.bus, node.name)
            if node.profile and load_profile(node.profile).kind != kind:
                yield (key, index, "profile"), f"give a profile with 'kind: {kind}'"


def _notes(grid: Grid, file: ScenarioFile) -> Iterator[str]:
    energised = grid.energised_buses()
    if dead := [bus.name for bus in grid.buses if bus.name not in energised]:
        yield f"island: no converter reaches bus {some_names(dead)}; loads there are not supplied"
    load_kw = file.load_scale * sum(x.p_w for x in grid.loads if x.bus in energised) / 1e3
    most_kw = sum(converter.rating_kw for converter in file.converters)
    if load_kw >= most_kw:
        yield (
            f"the loads take {load_kw:,.6g} kW and the converters give {most_kw:,.6g} kW at most, "
            "so the voltage will collapse at full load"
        )
