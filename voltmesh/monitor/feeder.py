"""What the monitor knows of a site's feeder: the coordinator's map, and its newest estimate."""

from collections.abc import Callable, Sequence

from msgspec import Struct

from protocols.mqtt.feeder import FeederEstimate, FeederMap
from voltmesh.monitor.node import Node

_MISSED_ESTIMATES = 3


class Extreme(Struct, frozen=True):
    value: float
    at: str  # the bus or the branch


class Extremes(Struct, frozen=True):
    """Over the whole feeder, as estimated."""

    lowest_pu: Extreme | None
    highest_pu: Extreme | None
    loading_pct: Extreme | None
    distrusted: list[str]


class Feeder:
    def __init__(self) -> None:
        self.map: FeederMap | None = None
        self.heard_s: float | None = None  # the newest estimate
        self._estimate: FeederEstimate | None = None
        self._extremes: Extremes | None = None

    def hear(self, message: FeederMap | FeederEstimate, now_s: float) -> None:
        """The two may come in either order."""
        if isinstance(message, FeederMap):
            self.map = message
        else:
            self._estimate, self.heard_s = message, now_s
        self._extremes = None
        if self.map and self._estimate and _fits(self._estimate, self.map):
            self._extremes = _extremes(self._estimate, self.map)

    def estimate(self, coordinator: Node | None, now_s: float) -> FeederEstimate | None:
        """None unless it is current."""
        estimate = self._estimate if self._extremes else None
        if estimate is None or self.heard_s is None:
            return None
        if coordinator is None or coordinator.is_stale(now_s):
            return None
        every_s = max(estimate.every_s, coordinator.info.period_s if coordinator.info else 0)
        return estimate if now_s - self.heard_s <= _MISSED_ESTIMATES * every_s else None

    def extremes(self, coordinator: Node | None, now_s: float) -> Extremes | None:
        return self._extremes if self.estimate(coordinator, now_s) else None


def _fits(estimate: FeederEstimate, feeder: FeederMap) -> bool:
    buses = len(estimate.voltage_min_pu), len(estimate.voltage_max_pu)
    return (
        estimate.map_id == feeder.id
        and buses == (len(feeder.buses),) * 2
        and len(estimate.loading_pct) == len(feeder.branches)
    )


def _extremes(estimate: FeederEstimate, feeder: FeederMap) -> Extremes:
    return Extremes(
        _extreme(min, estimate.voltage_min_pu, feeder.buses),
        _extreme(max, estimate.voltage_max_pu, feeder.buses),
        _extreme(max, estimate.loading_pct, feeder.branches),
        estimate.distrusted,
    )


def _extreme(
    pick: Callable[[list[float]], float], values: Sequence[float | None], names: Sequence[str]
) -> Extreme | None:
    if not (known := [value for value in values if value is not None]):
        return None
    value = pick(known)
    return Extreme(value, names[values.index(value)])
