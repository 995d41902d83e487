"""How often the device renews its readings, which may be far less often than it is read.

A reading that stands still may only mean a quiet grid. It shows a slow device when the setpoint
has moved meanwhile, or when it stands still for the same time twice running. The law then gets one
step for each new reading, so that it never answers the same error twice.
"""

from math import inf

from controller.saved_state import saved_as
from protocols.device import Measurement

_SLOW_FROM_S = 4.0
_SLOW_FROM_CYCLES = 2.5
_LONGEST_REFRESH_S = 60.0


@saved_as(
    "cadence",
    refresh_s="refresh_s",
    is_quick="_is_quick",
    reading="_reading",
    since_s="_since_s",
    is_first="_is_first",
    lasted_s="_lasted_s",
    is_answer_due="_is_answer_due",
    reasserted_s="_reasserted_s",
)
class Cadence:
    def __init__(self, period_s: float) -> None:
        self.refresh_s: float | None = None  # known only for a slow device
        self._period_s = period_s
        self._slow_from_s = max(_SLOW_FROM_S, _SLOW_FROM_CYCLES * period_s)
        self._longest_s = _LONGEST_REFRESH_S + 2 * period_s
        self._is_quick = False
        self._reading: Measurement | None = None
        self._since_s = 0.0
        self._is_first = True  # the reading may be older than our first sight of it
        self._lasted_s = 0.0  # the reading before this one
        self._is_answer_due = False
        self._reasserted_s = -inf

    def observe(self, now_s: float, reading: Measurement, awaits_answer: bool) -> None:
        """`awaits_answer`: the setpoint has just moved, and this reading does not show it."""
        if reading == self._reading:
            self._is_answer_due |= awaits_answer
            return
        if self._reading is not None:
            self._learn(now_s - self._since_s, now_s)
            self._is_first = False
        self._reading, self._since_s, self._is_answer_due = reading, now_s, False

    def note_reassert(self, now_s: float) -> None:
        self._reasserted_s = now_s

    def is_stale(self, now_s: float, law_stepped_s: float) -> bool:
        """Whether the law has answered this reading already, and should wait for the next."""
        if self._since_s > law_stepped_s or now_s - law_stepped_s > self._longest_s:
            return False
        if self.refresh_s is None:
            return self._is_answer_due and now_s - self._since_s >= self._slow_from_s
        # On a quiet grid a new reading can equal the old one.
        return self._is_answer_due or now_s - law_stepped_s < self.refresh_s + 1.5 * self._period_s

    def may_yet_refresh(self, now_s: float) -> bool:
        """False once the reading has stood still for longer than this device can explain."""
        return not self._is_quick and now_s - self._since_s <= self._longest_s

    def _learn(self, lasted_s: float, now_s: float) -> None:
        is_regular = abs(lasted_s - self._lasted_s) <= 1.5 * self._period_s
        self._lasted_s = lasted_s
        if lasted_s < self._slow_from_s:
            if not self._is_first:
                self._is_quick, self.refresh_s = True, None
        elif now_s - self._reasserted_s <= 1.5 * self._period_s:
            self._lasted_s = 0.0  # it was the setpoint that had not arrived
        elif lasted_s <= self._longest_s and (self._is_answer_due or is_regular):
            self._is_quick, self.refresh_s = False, lasted_s
