"""A seeded rule that puts solar on a share of the load buses."""

import random
from collections import defaultdict
from dataclasses import dataclass
from typing import Annotated

from msgspec import Meta

from protocols.errors import FieldError
from protocols.files.typed import Section
from simulator.grid.model import Grid, Load, Phase

Size = Annotated[float, Meta(gt=0, le=1e6)]


class Placement(Section, frozen=True, kw_only=True):
    share: Annotated[float, Meta(gt=0, le=1)]  # of the buses that have a load
    available_kw: Size | None = None  # of each inverter, at a sun of 1
    times_load: Annotated[float, Meta(gt=0, le=1000)] | None = None  # or this many times its bus's
    rating_over_available: Annotated[float, Meta(ge=1, le=10)] = 1.1  # the rest is room for Q

    def __post_init__(self) -> None:
        if (self.available_kw is None) == (self.times_load is None):
            raise FieldError("give the inverters' size as either available_kw or times_load")


@dataclass(frozen=True)
class Roof:
    bus: str
    phase: Phase | None
    available_kw: float
    rating_kva: float


def loads_by_bus(grid: Grid) -> dict[str, list[Load]]:
    """The buses that can get solar: they have a consumer, and a source feeds them from afar."""
    candidates = grid.energised_buses() - {source.bus for source in grid.sources}
    found = defaultdict(list)
    for load in grid.loads:
        if load.bus in candidates and load.p_w > 0 and not load.fixed:
            found[load.bus].append(load)
    return dict(found)


def place(rule: Placement, grid: Grid, seed: int, most: int) -> list[Roof]:
    """With one seed, a larger share keeps the buses of a smaller one."""
    loads = loads_by_bus(grid)
    if not loads:
        raise FieldError("the grid has no bus with a load; list inverters instead")
    drawn = sorted(loads)  # so that the order in the grid's file does not matter
    random.Random(f"placement {seed}").shuffle(drawn)
    chosen = set(drawn[: max(int(rule.share * len(drawn) + 0.5), 1)])
    if len(chosen) > most:
        raise FieldError(f"{len(chosen):,} inverters are past the limit of {most:,}", "share")
    return [_roof(rule, bus, own) for bus, own in loads.items() if bus in chosen]


def _roof(rule: Placement, bus: str, loads: list[Load]) -> Roof:
    phases = {load.phase for load in loads}
    load_kw = sum(load.p_w for load in loads) / 1e3
    available_kw = rule.available_kw or (rule.times_load or 0) * load_kw
    phase = phases.pop() if len(phases) == 1 else None  # a house on one phase feeds in there
    return Roof(bus, phase, available_kw, rule.rating_over_available * available_kw)
