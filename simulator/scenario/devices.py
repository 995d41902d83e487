"""A scenario's inverters and meters, with everything that the file leaves open filled in."""

import re
from collections import Counter, defaultdict
from typing import TypeVar

from msgspec import structs

from controller.config import MeterConfig, resolve_device, resolve_profile
from protocols.files.document import Document
from protocols.modbus.config import DeviceConfig
from protocols.mqtt.topics import COORDINATOR
from simulator.grid.model import Generator, Grid, Load, Names
from simulator.scenario.file import MAX_NODES, Inverter, Meter, ScenarioFile
from simulator.scenario.generators import (
    as_inverter,
    assumptions,
    generators_to_take,
    without_room_for_q,
)
from simulator.scenario.placement import place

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
    taken = generators_to_take(document, file, grid)
    names = Names([COORDINATOR, *(node.name for node in (*given, *meters))])
    given += _placed(document, file, grid, names)
    given += [as_inverter(unit, names.unique(as_name(unit.name))) for unit in taken]
    taken_ids = set(map(id, taken))
    left = tuple(unit for unit in grid.generators if id(unit) not in taken_ids)
    inverters = tuple(_sized(inverter, file) for inverter in given)
    notes = (*grid.notes, *assumptions(taken), *without_room_for_q(inverters))
    return inverters, tuple(meters), structs.replace(grid, generators=left, notes=notes)


def taken_over(inverters: tuple[Inverter, ...], whole: Grid, left: Grid) -> dict[str, Generator]:
    """The generators that `resolve` took from `whole`, by the names of their inverters."""
    kept = set(map(id, left.generators))
    taken = [unit for unit in whole.generators if id(unit) not in kept]
    last = inverters[len(inverters) - len(taken) :]
    return {inverter.name: unit for inverter, unit in zip(last, taken, strict=True)}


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
        rating_kva=scale * file.inverter_rating_scale * inverter.rating_kva,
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
