"""The ways in which a simulated device falls short of the ideal one."""

from collections import deque
from math import inf
from typing import Annotated, Literal

from msgspec import Meta, Struct, structs

from protocols.device import Control
from protocols.files.typed import Section

Seconds = Annotated[float, Meta(ge=0, le=3600)]
_SAME_MOMENT_S = 1e-9


class Behaviour(Section, frozen=True, kw_only=True):
    """A key that is left out keeps its value. Each device makes its own random draws, once."""

    voltage_bias_pu: Annotated[float, Meta(ge=-0.2, le=0.2)] | None = None
    voltage_bias_deviation_pu: Annotated[float, Meta(ge=0, le=0.1)] | None = None  # drawn, normal
    # It reports this voltage, or with `true` the one that it had when it stuck.
    stuck_voltage_pu: Annotated[float, Meta(ge=0, le=2)] | bool | None = None
    refresh_s: Seconds | None = None  # all readings stand still in between
    dead_time_s: Seconds | None = None  # from a write until the converter begins to follow it
    dead_time_spread_s: Seconds | None = None  # up to this much more; drawn, uniform
    timer: Literal["own", "none", "restarts"] | None = None  # restarts: on any message
    standing_limit_pct: Annotated[float, Meta(ge=0, le=100)] | None = None  # of the rated P
    refuses: tuple[Control, ...] | None = None  # a write to these gets an error

    def under(self, other: "Behaviour") -> "Behaviour":
        given = {key: value for key, value in structs.asdict(other).items() if value is not None}
        return structs.replace(self, **given)


IDEAL = Behaviour()


class Hold(Struct, gc=False):
    value: float
    timer_s: float  # infinite without a timer
    until_s: float
    dead_time_s: float = 0.0  # the converter also learns this late that the timer has fired


class Holds:
    """The setpoints that a device has accepted, and those that its converter acts on so far."""

    def __init__(self) -> None:
        self._accepted: dict[Control, Hold | None] = {}
        self._acting: dict[Control, Hold | None] = {}
        self._waiting: deque[tuple[float, Control, Hold | None]] = deque()

    def accept(self, control: Control, hold: Hold | None, now_s: float, dead_time_s: float) -> None:
        before = self._accepted.get(control)
        self._accepted[control] = hold
        if not (dead_time_s or self._waiting):
            self._acting[control] = hold
            return
        if hold is not None:
            hold.dead_time_s = dead_time_s
        if before is not None and now_s < before.until_s:
            before.until_s = inf  # it was replaced in time, so it lasts until the new one acts
        self._waiting.append((now_s + dead_time_s + _SAME_MOMENT_S, control, hold))

    def accepted(self, control: Control, now_s: float) -> Hold | None:
        hold = self._accepted.get(control)
        return hold if hold and now_s < hold.until_s else None

    def acting(self, control: Control, now_s: float) -> float | None:
        while self._waiting and self._waiting[0][0] < now_s:
            _, waited, hold = self._waiting.popleft()
            self._acting[waited] = hold
        hold = self._acting.get(control)
        return hold.value if hold and now_s < hold.until_s + hold.dead_time_s else None

    def restart_timers(self, now_s: float) -> None:
        for hold in self._accepted.values():
            if hold and now_s < hold.until_s:
                hold.until_s = now_s + hold.timer_s
