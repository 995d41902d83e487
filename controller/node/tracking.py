"""Whether the device does what it acknowledged.

A gap between setpoint and measurement that does not close is watched in windows. After one
window the setpoint is asserted again. After two, either nothing in the readings has moved at
all, and they are frozen, or the device is ignoring us. Without a gap nothing is suspected, so a
quiet grid is no fault.
"""

from controller.limits import Envelope
from controller.saved_state import saved_as
from protocols.device import Control, Measurement, Setpoint

_WINDOW_S = 5.0
_WINDOW_CYCLES = 5
_GAP = 0.04  # of the rating
_PROGRESS = 0.01  # of the rating, in one window
_VOLTAGE_SPAN = 0.1  # of the setpoint: stands in for the rating on the voltage axis
_REASSERT_EVERY = 6  # windows
_SOC_RESERVE_PCT = 15.0  # a battery this near to empty or full may rightly refuse
_VISIBLE_GAP = 0.01  # of the rating
_CONTROLS_BY_AXIS: dict[str, tuple[Control, ...]] = {
    "P": ("p_limit", "p_set"),
    "Q": ("q",),
    "voltage": ("voltage",),
}


@saved_as(
    "tracker",
    ignored="ignored",
    frozen_at="_frozen_at",
    axis="_axis",
    since_s="_since_s",
    start="_start",
    windows="_windows",
    unmoved="_unmoved",
)
class SetpointTracker:
    def __init__(self, period_s: float) -> None:
        self.ignored: str | None = None  # the axis that is not followed
        self.lagging: tuple[Control, ...] = ()  # the controls to assert again in this cycle
        self._window_s = max(_WINDOW_S, _WINDOW_CYCLES * period_s)
        self._frozen_at: Measurement | None = None
        self._axis: str | None = None
        self._since_s = 0.0
        self._start = 0.0
        self._windows = 0
        self._unmoved: Measurement | None = None

    def is_frozen(self, measured: Measurement) -> bool:
        if self._frozen_at is not None and measured != self._frozen_at:
            self._frozen_at = None
        return self._frozen_at is not None

    def reset(self) -> None:
        self._axis = self.ignored = None

    def needs_reassert(
        self,
        now_s: float,
        setpoint: Setpoint,
        measured: Measurement,
        envelope: Envelope,
        may_yet_refresh: bool = False,
    ) -> bool:
        """Call once a cycle, with the setpoint that was in force when `measured` was read.

        While a slow device `may_yet_refresh`, readings that stand still prove nothing.
        """
        gaps = _gaps(setpoint, measured, envelope)
        if not gaps:
            self._axis = self.ignored = None
            return False
        axis, target, value, span = gaps[0]
        progress = (value - self._start) / span * (1 if target > value else -1)
        if axis != self._axis or progress >= _PROGRESS:
            self._axis, self._start, self._since_s = axis, value, now_s
            self._windows, self._unmoved = 0, measured
        elif measured != self._unmoved:
            self._unmoved = None
        if now_s - self._since_s < self._window_s:
            return False
        self._since_s, self._start = now_s, value
        self._windows += 1
        if self._windows >= 2 and not (may_yet_refresh and self._unmoved):
            self._frozen_at = self._unmoved
            self.ignored = None if self._unmoved else axis
            self._unmoved = measured
        self.lagging = tuple(control for gap in gaps for control in _CONTROLS_BY_AXIS[gap[0]])
        return self._windows % _REASSERT_EVERY == 1


def has_visible_gap(setpoint: Setpoint, measured: Measurement, envelope: Envelope) -> bool:
    """Whether a reading would have to change for the device to reach `setpoint`."""
    return bool(_gaps(setpoint, measured, envelope, _VISIBLE_GAP))


def _gaps(
    setpoint: Setpoint, measured: Measurement, envelope: Envelope, gap: float = _GAP
) -> list[tuple[str, float, float, float]]:
    """Each axis that has one, with its target, its measured value and its full span."""
    rating_va, p_w, q_var = envelope.rating_va, measured.p_w or 0.0, measured.q_var
    allowed, gaps = gap * rating_va, []
    if setpoint.q_var is not None and q_var is not None and abs(setpoint.q_var - q_var) > allowed:
        gaps.append(("Q", setpoint.q_var, q_var, rating_va))
    limit_w, set_w = setpoint.p_limit_w, setpoint.p_set_w
    if measured.p_reach_w is not None:  # a hybrid's battery can do no more than this
        least_w, most_w = measured.p_reach_w
        limit_w = None if limit_w is None else max(limit_w, least_w)
        set_w = None if set_w is None else min(max(set_w, least_w), most_w)
    if limit_w is not None and p_w - limit_w > allowed:
        gaps.append(("P", limit_w, p_w, rating_va))
    elif set_w is not None and abs(set_w - p_w) > allowed:
        wants_more, soc_pct = set_w > p_w, measured.soc_pct
        if soc_pct is None:
            excused = wants_more and p_w >= 0  # there may be no more sun or wind
        else:
            excused = (soc_pct if wants_more else 100 - soc_pct) < _SOC_RESERVE_PCT
        if not excused:
            gaps.append(("P", set_w, p_w, rating_va))
    if setpoint.voltage_v is not None and measured.phase_voltages_v:
        voltage_v, span_v = measured.phase_voltages_v[0], _VOLTAGE_SPAN * setpoint.voltage_v
        wants_more = setpoint.voltage_v > voltage_v
        spare_w = envelope.p_max_w - p_w if wants_more else p_w - envelope.p_min_w
        if abs(setpoint.voltage_v - voltage_v) > gap * span_v and spare_w > allowed:
            gaps.append(("voltage", setpoint.voltage_v, voltage_v, span_v))
    return gaps
