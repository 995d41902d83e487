"""How soon and how fast a device's reading answers a step of its setpoint."""

from itertools import pairwise
from typing import NamedTuple

# A first-order lag passes these shares of a step after a third of its time constant, and after all.
_EARLY_SHARE, _LATE_SHARE = 0.283, 0.632


class Timing(NamedTuple):
    dead_time_s: float
    lag_s: float


def timing_of(trace: list[tuple[float, float]], start: float, end: float) -> Timing | None:
    """`trace` holds the readings by time since the step. None if they do not show one."""
    if start == end:
        return None
    shares = [(0.0, 0.0), *((time_s, (value - start) / (end - start)) for time_s, value in trace)]
    early_s, late_s = _passes_s(shares, _EARLY_SHARE), _passes_s(shares, _LATE_SHARE)
    if early_s is None or late_s is None:
        return None
    lag_s = 1.5 * max(late_s - early_s, 0.0)
    return Timing(max(late_s - lag_s, 0.0), lag_s)


def _passes_s(shares: list[tuple[float, float]], level: float) -> float | None:
    """The last time, so that noise before the real answer does not count."""
    for (before_s, before), (after_s, after) in reversed(list(pairwise(shares))):
        if before < level <= after:
            return before_s + (after_s - before_s) * (level - before) / (after - before)
    return None
