"""The local curves of IEEE 1547-2018, category B: volt-var, and optionally volt-watt."""

from itertools import pairwise
from typing import Annotated

from msgspec import Meta

from controller.laws import Law, NodeContext, Proposal, Section, Setpoint, View
from controller.laws.lateness import Lateness
from controller.saved_state import saved_as
from protocols.errors import FieldError
from protocols.files.document import NonNegative

_Point = tuple[Annotated[float, Meta(ge=0.5, le=1.5)], Annotated[float, Meta(ge=-1, le=1)]]
Curve = Annotated[tuple[_Point, ...], Meta(min_length=2, max_length=32)]

# The share of the error closed in one cycle. The loop through the grid is stable while
# share * (1 + loop gain) < 2, and a long period would otherwise take the share to 1.
_MAX_Q_SHARE = 0.4
_MAX_P_SHARE = 0.21
_QUIET = 0.001  # of the rating: an error this small says nothing about oscillation
# The voltage change that the whole rating causes: a first guess, and the most that is believed.
_FIRST_SLOPE_PU, _MOST_SLOPE_PU = 0.1, 0.5
_TELLING_MOVE = 0.02  # of the rating
_BISECTIONS = 20


class VoltVarSettings(Section, frozen=True):
    # Voltage in per unit, against Q as a fraction of the rated apparent power.
    curve: Curve = ((0.92, 0.44), (0.98, 0.0), (1.02, 0.0), (1.08, -0.44))
    response_s: NonNegative = 5.0  # to 90%
    volt_watt: bool = False
    # Voltage in per unit, against the P limit as a fraction of the rated active power.
    volt_watt_curve: Curve = ((1.06, 1.0), (1.10, 0.0))
    volt_watt_response_s: NonNegative = 10.0

    def __post_init__(self) -> None:
        for key in ("curve", "volt_watt_curve"):
            for index, (left, right) in enumerate(pairwise(getattr(self, key)), start=1):
                if right[0] <= left[0]:
                    raise FieldError("voltages must rise from point to point", key, index)
                if right[1] > left[1]:
                    message = "a curve that rises with the voltage runs away; check the signs"
                    raise FieldError(message, key, index)


def interpolate(curve: Curve, voltage_pu: float) -> float:
    left_pu, left = curve[0]
    if voltage_pu <= left_pu:
        return left
    for right_pu, right in curve:
        if voltage_pu <= right_pu:
            return left + (right - left) * (voltage_pu - left_pu) / (right_pu - left_pu)
        left_pu, left = right_pu, right
    return left


@saved_as("volt-var.response", damping="_damping", error="_error")
class Response:
    """A first-order approach to a curve, which slows itself where the grid makes it overshoot."""

    def __init__(self, response_s: float, max_share: float) -> None:
        self._response_s = response_s
        self._max_share = max_share
        self._damping = 1.0
        self._error = 0.0

    def toward(self, target: float, present: float, rating: float, dt_s: float) -> float:
        error = target - present
        if abs(error) > _QUIET * rating:
            if error * self._error < 0:
                self._damping = max(0.7 * self._damping, 0.05)
            elif self._damping < 1:
                self._damping = min(1.05 * self._damping, 1.0)
            self._error = error
        return present + self._damping * min(self._share(dt_s), self._max_share) * error

    def from_the_output(self, target: float, output: float, dt_s: float) -> float:
        """For a device with a dead time. Steps from the setpoint would add up while they are on
        their way. This one stays the same until the output has moved."""
        return output + min(self._share(dt_s), self._max_share) * (target - output)

    def unhindered(self, aim: float, present: float, dt_s: float) -> float:
        """For an aim that already allows for the grid's answer, and so cannot overshoot."""
        return present + self._share(dt_s) * (aim - present)

    def _share(self, dt_s: float) -> float:
        return 1 - 0.1 ** (dt_s / self._response_s) if self._response_s else 1.0


@saved_as("volt-var.landing", slope_pu="_slope_pu", last="_last")
class Landing:
    """For readings that come seldom: go straight to where the curve and the grid will meet.

    It takes the grid's slope from what the last move did to the voltage. Outputs are fractions of
    the rating.
    """

    def __init__(self) -> None:
        self._slope_pu = _FIRST_SLOPE_PU
        self._last: tuple[float, float] | None = None

    def aim(self, curve: Curve, output: float, voltage_pu: float) -> float:
        if self._last is not None and abs(move := output - self._last[0]) >= _TELLING_MOVE:
            slope_pu = (voltage_pu - self._last[1]) / move
            if 0 <= slope_pu <= _MOST_SLOPE_PU:  # otherwise something else moved the voltage
                self._slope_pu = slope_pu
        self._last = output, voltage_pu
        low, high = -1.0, 1.0
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            if interpolate(curve, voltage_pu + self._slope_pu * (middle - output)) > middle:
                low = middle
            else:
                high = middle
        return (low + high) / 2


@saved_as(
    "volt-var", q="_q", p="_p", q_landing="_q_landing", p_landing="_p_landing", lateness="_lateness"
)
class VoltVar(Law[VoltVarSettings]):
    """Each step starts from the setpoint in force, so taking over from any source is bumpless."""

    Settings = VoltVarSettings

    def __init__(self, settings: VoltVarSettings, context: NodeContext) -> None:
        super().__init__(settings, context)
        self._q = Response(settings.response_s, _MAX_Q_SHARE)
        self._p = Response(settings.volt_watt_response_s, _MAX_P_SHARE)
        self._q_landing, self._p_landing = Landing(), Landing()
        self._lateness = Lateness(context.period_s)

    def step(self, view: View) -> Proposal:
        rating_va = view.envelope.rating_va
        target_var = rating_va * interpolate(self.settings.curve, view.voltage_pu)
        held_var = view.setpoint.q_var
        present_var = (view.q_var or 0.0) if held_var is None else held_var
        if self._is_seldom(view) and rating_va:
            aim = self._q_landing.aim(self.settings.curve, present_var / rating_va, view.voltage_pu)
            q_var = self._q.unhindered(aim * rating_va, present_var, view.dt_s)
        elif self._is_late(view, present_var):
            q_var = self._q.from_the_output(target_var, view.q_var or 0.0, view.dt_s)
        else:
            q_var = self._q.toward(target_var, present_var, rating_va, view.dt_s)
        p_limit_w = self._p_limit_w(view) if self.settings.volt_watt else None
        return Proposal(Setpoint(p_limit_w, None, q_var))

    def _is_late(self, view: View, held_var: float) -> bool:
        rating_va = view.envelope.rating_va
        if view.q_var is not None and rating_va and not self.context.open_loop:
            self._lateness.observe(view.now_s, held_var / rating_va, view.q_var / rating_va)
        return bool(self._lateness.dead_time_s)

    def _is_seldom(self, view: View) -> bool:
        """The node steps a law less often than its period when the device's readings are slow."""
        return view.dt_s > 2 * self.context.period_s

    def _p_limit_w(self, view: View) -> float | None:
        p_max_w, held_w = view.envelope.p_max_w, view.setpoint.p_limit_w
        # The inverter trips on its highest phase, which the mean would hide.
        curve, voltage_pu = self.settings.volt_watt_curve, max(view.phase_voltages_pu)
        rated_w = view.envelope.p_rated_w or p_max_w
        target_w = min(rated_w * interpolate(curve, voltage_pu), p_max_w)
        is_binding = held_w is not None and held_w < min(view.p_w + 0.05 * p_max_w, 0.99 * p_max_w)
        if target_w >= p_max_w and not is_binding:
            return None
        if self._is_seldom(view) and rated_w:
            aim_w = rated_w * self._p_landing.aim(curve, view.p_w / rated_w, voltage_pu)
            return self._p.unhindered(min(aim_w, p_max_w), view.p_w, view.dt_s)
        if self._lateness.dead_time_s:
            return self._p.from_the_output(target_w, view.p_w, view.dt_s)
        present_w = max(view.p_w, target_w) if held_w is None else held_w
        return self._p.toward(target_w, present_w, p_max_w, view.dt_s)


LAW = VoltVar
