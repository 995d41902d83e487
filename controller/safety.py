"""The safety gate: every setpoint passes these limits before it is written, whatever its source.

Each axis gets an interval around its previous setpoint: one ramp step wide, closed on the side
that would push a voltage past its hard limit further out, and cut to the envelope. The previous
point lies in every interval and in the rating circle, so an allowed point always exists and no
rule has to give way to another. At the circle, Q has priority. The one exception is a Q that is
taken over from the device: a held P is cut at once to what that Q has been leaving it anyway.

An axis that is no longer asked for is ramped to its neutral value and only then released.
"""

from math import inf, isfinite, sqrt

from msgspec import Struct

from controller.limits import Limits, envelope_of
from protocols.device import RELEASED, DeviceInfo, Measurement, Setpoint

# P that nobody limits gets a limit when it comes this near to the edge of the envelope, and
# keeps it until it has fallen well away.
_TAKE_P_AT = 0.95
_FREE_P_AT = 0.80
_AT_THE_EDGE = 0.05  # of a ramp step: the edge moves with Q, so a limit never meets it exactly

Interval = tuple[float, float]


class Verdict(Struct, frozen=True, gc=False):
    """What may be written, and the rules that changed the request."""

    setpoint: Setpoint
    limited: tuple[str, ...] = ()


_NOTHING = Verdict(RELEASED)


def clip(value: float, low: float, high: float) -> float:
    return low if value < low else high if value > high else value


def headroom(rating_va: float, other_axis: float) -> float:
    """What the rating circle leaves for one axis beside the other."""
    square = rating_va * rating_va - other_axis * other_axis
    return sqrt(square) if square > 0 else 0.0


def is_finite(setpoint: Setpoint) -> bool:
    """Also false for a value that is no number at all."""
    try:
        return (
            isfinite(setpoint.p_limit_w or 0.0)
            and isfinite(setpoint.p_set_w or 0.0)
            and isfinite(setpoint.q_var or 0.0)
            and isfinite(setpoint.voltage_v or 0.0)
        )
    except (TypeError, OverflowError):
        return False


class Gate:
    """It holds no state: the same inputs give the same verdict."""

    def __init__(self, device: DeviceInfo, limits: Limits, nominal_voltage_v: float) -> None:
        self.envelope = envelope_of(device, limits)
        self._nominal_v = nominal_voltage_v
        self._low_v = limits.voltage_min_pu * nominal_voltage_v
        self._high_v = limits.voltage_max_pu * nominal_voltage_v
        self._ramp_w_per_s = limits.ramp_pct_per_s / 100 * self.envelope.rating_va
        self._ramp_v_per_s = limits.voltage_ramp_pct_per_s / 100 * nominal_voltage_v
        self._nameplate_w = envelope_of(device, Limits()).p_max_w or self.envelope.p_max_w

    def admit(
        self, request: Setpoint, previous: Setpoint, measured: Measurement, dt_s: float
    ) -> Verdict:
        """`previous` is the setpoint in force. An axis that it lacks starts from `measured`."""
        if request == RELEASED and previous == RELEASED:
            return _NOTHING
        volts, p_w = measured.phase_voltages_v, measured.p_w
        if not volts or p_w is None or not isfinite(sum(volts) + p_w + (measured.q_var or 0.0)):
            return Verdict(previous, ("no-measurement",))
        why: list[str] = []
        if not is_finite(request):
            why.append("not-finite")
            request = previous
        request = self._supported(request, why)
        push = (min(volts) >= self._low_v, max(volts) <= self._high_v)
        if request.voltage_v is None and previous.voltage_v is None:
            setpoint = self._power(request, previous, p_w, measured.q_var, dt_s, push, why)
        else:
            mean_v = sum(volts) / len(volts)
            setpoint = self._voltage(request.voltage_v, previous.voltage_v, mean_v, dt_s, push, why)
        return Verdict(setpoint, tuple(dict.fromkeys(why)) if why else ())

    def _supported(self, request: Setpoint, why: list[str]) -> Setpoint:
        """The request in the controls that the device has, with at most one for P."""
        controls = self.envelope.controls
        limit_w, set_w, q_var, voltage_v = (
            request.p_limit_w,
            request.p_set_w,
            request.q_var,
            request.voltage_v,
        )
        if set_w is not None:
            set_w = set_w if limit_w is None else min(set_w, limit_w)
            # A generator follows a target as far as a ceiling can make it.
            limit_w, set_w = (None, set_w) if "p_set" in controls else (set_w, None)
        if limit_w is not None and "p_limit" not in controls:
            limit_w = None
            why.append("no-p-control")
        if q_var is not None and "q" not in controls:
            q_var = None
            why.append("no-q-control")
        if voltage_v is not None and "voltage" not in controls:
            voltage_v = None
            why.append("no-voltage-control")
        return Setpoint(limit_w, set_w, q_var, voltage_v)

    def _power(
        self,
        request: Setpoint,
        previous: Setpoint,
        p_w: float,
        q_var: float | None,
        dt_s: float,
        push: tuple[bool, bool],
        why: list[str],
    ) -> Setpoint:
        envelope = self.envelope
        rating_va, step = envelope.rating_va, self._ramp_w_per_s * dt_s
        # A target that is being given up runs down to zero before a ceiling can take its place.
        is_target = request.p_set_w is not None or previous.p_set_w is not None
        held_w = previous.p_set_w if is_target else previous.p_limit_w
        q_from = previous.q_var if previous.q_var is not None else q_var or 0.0
        q_from = clip(q_from, envelope.q_min_var, envelope.q_max_var)
        p_box = (envelope.p_min_w if is_target else 0.0, envelope.p_max_w)
        room_w = headroom(rating_va, q_from)
        p_from = clip(clip(p_w, -room_w, room_w) if held_w is None else held_w, *p_box)
        # A ceiling that stands above the output pushes nothing until it reaches it.
        p_reach = _reach(p_from, step, push, p_from if is_target else min(p_from, p_w))

        q_set = None
        if request.q_var is not None or previous.q_var is not None:
            steerable = is_target or "p_limit" in envelope.controls
            least_w = clip(0.0, *p_reach) if steerable else p_w
            q_set = self._reactive(request.q_var, q_from, step, push, least_w, why)
        room_w = headroom(rating_va, q_set or 0.0)
        ceiling_w = min(room_w, envelope.p_max_w)

        asked_w = request.p_set_w if is_target else request.p_limit_w
        if (
            asked_w is None
            and not is_target
            and self._needs_ceiling(request, held_w, p_w, ceiling_w)
        ):
            return Setpoint(min(clip(ceiling_w, *p_reach), ceiling_w), None, q_set)
        if asked_w is None and held_w is None:
            return Setpoint(None, None, q_set)
        neutral_w = 0.0 if is_target else ceiling_w
        has_arrived = p_from == 0 if is_target else p_from >= ceiling_w - _AT_THE_EDGE * step
        if asked_w is None and has_arrived and (is_target or push[1]):
            return Setpoint(None, None, q_set)
        p_set = _narrow(neutral_w if asked_w is None else asked_w, p_box, "limit", why)
        p_set = _narrow(p_set, (p_from - step, p_from + step), "ramp", why)
        p_set = _narrow(p_set, p_reach, "voltage", why)
        p_set = _narrow(p_set, (-room_w, room_w), "rating", why)
        return Setpoint(None, p_set, q_set) if is_target else Setpoint(p_set, None, q_set)

    def _reactive(
        self,
        asked_var: float | None,
        from_var: float,
        step: float,
        push: tuple[bool, bool],
        least_w: float,
        why: list[str],
    ) -> float | None:
        if asked_var is None and from_var == 0:
            return None
        envelope = self.envelope
        room_var = headroom(envelope.rating_va, least_w)
        q_var = _narrow(asked_var or 0.0, (envelope.q_min_var, envelope.q_max_var), "limit", why)
        q_var = _narrow(q_var, (-room_var, room_var), "rating", why)
        q_var = _narrow(q_var, (from_var - step, from_var + step), "ramp", why)
        if push != (True, True):
            q_var = _narrow(q_var, _reach(from_var, inf, push, from_var), "voltage", why)
        return q_var

    def _needs_ceiling(
        self, request: Setpoint, held_w: float | None, p_w: float, ceiling_w: float
    ) -> bool:
        """Devices differ in which axis yields at the circle, so the gate decides it."""
        return (
            request.q_var is not None
            and ceiling_w < 0.99 * self._nameplate_w
            and p_w >= ceiling_w * (_TAKE_P_AT if held_w is None else _FREE_P_AT)
            and "p_limit" in self.envelope.controls
        )

    def _voltage(
        self,
        asked_v: float | None,
        held_v: float | None,
        measured_v: float,
        dt_s: float,
        push: tuple[bool, bool],
        why: list[str],
    ) -> Setpoint:
        if asked_v is None and held_v == self._nominal_v:
            return RELEASED
        box, step = (self._low_v, self._high_v), self._ramp_v_per_s * dt_s
        from_v = clip(measured_v if held_v is None else held_v, *box)
        voltage_v = _narrow(self._nominal_v if asked_v is None else asked_v, box, "limit", why)
        voltage_v = _narrow(voltage_v, (from_v - step, from_v + step), "ramp", why)
        voltage_v = _narrow(voltage_v, _reach(from_v, inf, push, from_v), "voltage", why)
        return Setpoint(voltage_v=voltage_v)


def _reach(start: float, step: float, push: tuple[bool, bool], floor: float) -> Interval:
    """One step each way. `push` says whether the voltage may be pushed down, and up."""
    low = start - step if push[0] else max(start - step, floor)
    return low, start + step if push[1] else start


def _narrow(value: float, interval: Interval, rule: str, why: list[str]) -> float:
    low, high = interval
    if low <= value <= high:
        return value
    why.append(rule)
    return low if value < low else high
