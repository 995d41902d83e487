"""A scenario's inverters and meters, with everything that the file leaves open filled in."""

import re
from collections import Counter, defaultdict
from typing import TypeVar

from msgspec import structs

from controller.config import MeterConfig, resolve_device, resolve_profile
from protocols.errors import suggest
from protocols.files.document import Document
from protocols.modbus.config import DeviceConfig
from protocols.mqtt.topics import COORDINATOR
from simulator.grid.model import Generator, Grid, Load, Names
from simulator.scenario.file import MAX_NODES, Inverter, Meter, ScenarioFile
from simulator.scenario.placement import place

_RATING_OVER_OUTPUT = 1.1  # assumed for a generator whose file gives no rating
N = TypeVar("N", Inverter, Meter)


def as_name(text: str) -> str:
    """Any text as a name that a topic can hold."""
    return re.sub(r"[^\w.-]+", "-", text).strip(".-")[:56] or "unnamed"


def resolve(
    document: Document, file: ScenarioFile, grid: Grid
) -> tuple[tuple[Inverter, ...], tuple[Meter, ...], Grid]:
    """The inverters, the meters, and the grid without the generators that became inverters."""
    given = [
        with_real_device(inverter, document, "inverters", index)
        for index, inverter in enumerate(file.inverters)
    ]
    meters = [
        with_real_device(meter, document, "meters", index)
        for index, meter in enumerate(file.meters)
    ]
    taken = _generators_to_take(document, file, grid)
    names = Names([COORDINATOR, *(node.name for node in (*given, *meters))])
    given += _placed(document, file, grid, names)
    given += [_as_inverter(unit, names.unique(as_name(unit.name))) for unit in taken]
    taken_ids = set(map(id, taken))
    left = tuple(unit for unit in grid.generators if id(unit) not in taken_ids)
    inverters = tuple(_sized(inverter, file) for inverter in given)
    return inverters, tuple(meters), structs.replace(grid, generators=left)


def with_real_device(node: N, document: Document, *at: str | int) -> N:
    profile = node.profile and resolve_profile(node.profile, document, *at)
    device = node.device
    if isinstance(device, str):
        device = document.convert_value({"url": device}, DeviceConfig, (*at, "device"))
    if device is not None:
        device = resolve_device(device, document, *at, "device")
    node = structs.replace(node, profile=profile, device=device)
    if isinstance(node, Inverter) and isinstance(node.meter, MeterConfig):
        return structs.replace(node, meter=resolve_device(node.meter, document, *at, "meter"))
    return node


def _placed(document: Document, file: ScenarioFile, grid: Grid, names: Names) -> list[Inverter]:
    with document.checking("placement"):
        roofs = place(file.placement, grid, file.seed, MAX_NODES) if file.placement else []
    return [Inverter(name=names.unique(as_name(f"pv-{roof.bus}")), **vars(roof)) for roof in roofs]


def _generators_to_take(document: Document, file: ScenarioFile, grid: Grid) -> list[Generator]:
    wanted = file.take_over_generators
    usable = [unit for unit in grid.generators if unit.p_w > 0 or unit.rating_va]
    if wanted is True and not usable:
        message = "the grid has no generator with an output or a rating; list inverters instead"
        raise document.error(("take_over_generators",), message)
    if isinstance(wanted, bool):
        return usable if wanted else []
    names = [unit.name for unit in usable]
    for index, name in enumerate(wanted):
        if name not in names:
            message = f"the grid has no generator '{name}' with an output; {suggest(name, names)}"
            raise document.error(("take_over_generators", index), message)
    return [unit for unit in usable if unit.name in wanted]


def _as_inverter(unit: Generator, name: str) -> Inverter:
    output_w = max(unit.p_w, 0.0)
    rating_va = max(unit.rating_va or _RATING_OVER_OUTPUT * output_w, output_w)
    return Inverter(
        name=name,
        bus=unit.bus,
        phase=unit.phase,
        rating_kva=rating_va / 1e3,
        available_kw=output_w / 1e3,
    )


def _sized(inverter: Inverter, file: ScenarioFile) -> Inverter:
    """Left out, `available_kw` is the rating where something says how to use it, else nothing."""
    is_sunlit = inverter.energy == "solar" and inverter.battery is None
    available_kw = inverter.available_kw
    if available_kw is None:
        is_shaped = inverter.available_profile or (is_sunlit and file.sun_profile)
        available_kw = inverter.rating_kva if is_shaped or inverter.energy == "fuel" else 0.0
    scale = file.solar_scale if inverter.energy == "solar" and (is_sunlit or available_kw) else 1.0
    return structs.replace(
        inverter,
        rating_kva=scale * inverter.rating_kva,
        available_kw=scale * available_kw,
        q_max_kvar=inverter.q_max_kvar and scale * inverter.q_max_kvar,
        q_absorb_max_kvar=inverter.q_absorb_max_kvar and scale * inverter.q_absorb_max_kvar,
    )


def add_own_loads(
    grid: Grid, inverters: tuple[Inverter, ...], meters: tuple[Meter, ...]
) -> tuple[Grid, dict[str, dict[int, float]]]:
    """The grid with the devices' own loads, and which loads each meter reads.

    Meters without a load of their own split those of their bus, so that none is counted twice.
    """
    loads, of_bus = list(grid.loads), defaultdict(list)
    for index, load in enumerate(loads):
        of_bus[load.bus].append(index)
    metered: list[Inverter | Meter] = [item for item in inverters if item.meter or item.in_the_loop]
    metered += [meter for meter in meters if not meter.source]
    sharing = Counter(node.bus for node in metered if node.load_kw is None)
    own: dict[str, int] = {}
    for node in (*inverters, *meters):
        if node.load_kw is not None:
            own[node.name] = len(loads)
            loads.append(
                Load(node.name, node.bus, 1e3 * node.load_kw, 1e3 * node.load_kvar, node.phase)
            )
    shares = {
        node.name: {own[node.name]: 1.0}
        if node.name in own
        else dict.fromkeys(of_bus[node.bus], 1 / sharing[node.bus])
        for node in metered
    }
    return structs.replace(grid, loads=tuple(loads)), shares
