"""Whether an inverter acts on its setpoints only after a dead time."""

from controller.saved_state import saved_as

# These are fractions of the rating.
_MOVE = 0.02
_CLEAR_ORDER = 0.05
_LARGE_ORDER = 0.15  # a law that then holds back still leaves a gap for `not-followed`
_LATE_FROM_S, _LATE_FROM_CYCLES = 3.0, 2.5
_LONGEST_S = 120.0


@saved_as(
    "lateness",
    dead_time_s="dead_time_s",
    output="_output",
    order="_order",
    moved_s="_moved_s",
    ordered_s="_ordered_s",
)
class Lateness:
    """Times how long the output stands still after a clear move of its setpoint."""

    def __init__(self, period_s: float) -> None:
        self.dead_time_s = 0.0  # the longest seen; 0 for a device that answers in a few cycles
        self._late_from_s = max(_LATE_FROM_S, _LATE_FROM_CYCLES * period_s)
        self._output: float | None = None  # after its last move
        self._order = 0.0  # the setpoint at that time
        self._moved_s = 0.0
        self._ordered_s: float | None = None  # since when a clear move waits for its answer

    def observe(self, now_s: float, order: float, output: float) -> None:
        """`order` is the setpoint in force. Both are fractions of the rating."""
        if self._output is not None:
            ordered = abs(order - self._order)
            if self._ordered_s is None and ordered >= _CLEAR_ORDER:
                self._ordered_s = now_s
            has_moved = abs(output - self._output) >= _MOVE
            if self._ordered_s is not None and (has_moved or ordered >= _LARGE_ORDER):
                if (waited_s := now_s - self._ordered_s) >= self._late_from_s:
                    self.dead_time_s = max(self.dead_time_s, min(waited_s, _LONGEST_S))
                elif has_moved and self._ordered_s - self._moved_s > self.dead_time_s:
                    self.dead_time_s = 0.0  # a quick answer, and no older order can explain it
            if not has_moved:
                return
        self._output, self._order, self._moved_s, self._ordered_s = output, order, now_s, None
