"""The operators' limits: every source's last word, and which of them holds now."""

from collections.abc import Iterable, Mapping
from math import inf

from msgspec import structs

from controller.laws import SiteLimits
from protocols.mqtt.heartbeat import Limit
from protocols.mqtt.limits import DEFAULT, LimitInForce, Quantity

MAX_LIMITS = 64
# The two of the SunSpec port always have room. A released limit stays until its place is needed.
_MAX_ENTRIES = MAX_LIMITS + 2

_TARGETS: tuple[Quantity, ...] = ("source_q_var", "fleet_q_var")
_WORDS: dict[Quantity, tuple[str, str]] = {
    "generation_w": ("the generation limit", "kW"),
    "export_w": ("the export limit", "kW"),
    "source_q_var": ("the Q target at the source", "kvar"),
    "fleet_q_var": ("the Q target of the fleet", "kvar"),
}

_Key = tuple[str, Quantity]


def name_of(quantity: Quantity) -> str:
    return _WORDS[quantity][0]


def describe(limit: LimitInForce) -> str:
    name, unit = _WORDS[limit.quantity]
    lasts = "" if limit.expires_in_s is None else f" for {limit.expires_in_s:,.0f} s"
    return f"{name} from '{limit.source}' is {limit.value / 1e3:,.6g} {unit}{lasts}"


class LimitBook:
    """Of several caps the lowest wins, and of several Q targets the newest.

    A default holds while no source limits its quantity. Times are on the monotonic clock.
    """

    def __init__(self, defaults: Mapping[Quantity, float]) -> None:
        self.changes = 0  # rises whenever there is something new to save
        self._defaults = defaults
        self._entries: dict[_Key, tuple[Limit, float]] = {}  # each with its time of expiry

    def has_room_for(self, source: str, quantities: Iterable[Quantity]) -> bool:
        held = {key for key, (limit, _) in self._entries.items() if limit.value is not None}
        return len(held | {(source, quantity) for quantity in quantities}) <= MAX_LIMITS

    def put(self, limit: Limit, now_s: float, time_s: float) -> None:
        """The calendar orders what two coordinators were told while they were out of touch."""
        known, until_s = self._entries.get((limit.source, limit.quantity), (None, 0.0))
        is_same = known and (known.value, known.is_share) == (limit.value, limit.is_share)
        is_renewal = until_s < inf or limit.hold_s or limit.quantity in _TARGETS
        if is_same and (limit.value is None or not is_renewal):
            return  # a client that repeats itself every second must not wear the disk out
        highest = max((each.version for each, _ in self._entries.values()), default=0)
        version = max(highest + 1, round(1e3 * time_s))
        self.merge([structs.replace(limit, version=version, left_s=limit.hold_s)], now_s)

    def merge(self, limits: Iterable[Limit], now_s: float) -> None:
        """Take what is newer in a copy from the disk or from the other coordinator."""
        for limit in limits:
            key = limit.source, limit.quantity
            if key in self._entries and self._entries[key][0].version >= limit.version:
                continue
            if key not in self._entries and len(self._entries) >= _MAX_ENTRIES:
                released = [each for each, _ in self._entries.values() if each.value is None]
                oldest = min(released, key=lambda each: each.version, default=None)
                if oldest is None or (limit.value is None and limit.version < oldest.version):
                    continue
                del self._entries[oldest.source, oldest.quantity]
            self._entries[key] = limit, inf if limit.left_s is None else now_s + limit.left_s
            self.changes += 1

    def expire(self, now_s: float) -> None:
        for key, (limit, until_s) in self._entries.items():
            if until_s <= now_s:
                ended = structs.replace(limit, value=limit.then, then=None, left_s=None)
                self._entries[key] = ended, inf
                self.changes += 1

    def copy(self, now_s: float) -> tuple[Limit, ...]:
        return tuple(
            limit if until_s == inf else structs.replace(limit, left_s=max(until_s - now_s, 0.0))
            for limit, until_s in self._entries.values()
        )

    def expiries_s(self) -> list[float]:
        return sorted({until_s for _, until_s in self._entries.values()} - {inf})

    def in_force(self, at_s: float, rated_w: float) -> tuple[LimitInForce, ...]:
        """At that time, if nobody says anything new. `rated_w` is the fleet's summed rating."""
        found = []
        for limit, until_s in sorted(self._entries.values(), key=lambda entry: entry[0].version):
            value = limit.value if at_s < until_s else limit.then
            if value is not None:
                left_s = round(until_s - at_s, 3) if at_s < until_s < inf else None
                value *= rated_w if limit.is_share else 1.0
                found.append(LimitInForce(limit.quantity, value, limit.source, left_s))
        contests = {_contest(limit.quantity) for limit in found}
        found += [
            LimitInForce(quantity, value, DEFAULT)
            for quantity, value in self._defaults.items()
            if _contest(quantity) not in contests
        ]
        winners: dict[Quantity, LimitInForce] = {}
        for each in found:
            best = winners.get(_contest(each.quantity))
            if best is None or each.quantity in _TARGETS or each.value < best.value:
                winners[_contest(each.quantity)] = each
        return tuple(
            structs.replace(each, binding=each is winners[_contest(each.quantity)])
            for each in found
        )


def binding_values(limits: Iterable[LimitInForce]) -> SiteLimits:
    values: dict[str, float] = {limit.quantity: limit.value for limit in limits if limit.binding}
    return SiteLimits(**values)


def _contest(quantity: Quantity) -> Quantity:
    """The fleet can follow only one Q target, so the two kinds compete."""
    return _TARGETS[0] if quantity in _TARGETS else quantity
