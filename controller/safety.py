"""The safety gate: every setpoint passes these limits before it is written, whatever its source.

Each axis gets an interval around its previous setpoint: one ramp step wide, closed on the side
that would push a voltage past its hard limit further out, and cut to the envelope. The previous
point lies in every interval and in the rating circle, so an allowed point always exists and no
rule has to give way to another. At the circle, Q has priority. The one exception is a Q that is
taken over from the device: a held P is cut at once to what that Q has been leaving it anyway.
Less Q makes room for P, so Q leaves the circle freely only while a P setpoint is in force.

An axis that is no longer asked for is ramped to its neutral value, or to the standing value that
somebody else had set, and only then released. A P target hands over to a ceiling at zero, so that
a generator comes back along the ramp too.
"""

from collections.abc import Collection
from math import copysign, hypot, inf, isfinite, sqrt

from msgspec import Struct
from msgspec.structs import replace

from controller.limits import Envelope, Limits, envelope_of
from controller.taking import NEAR, not_taken_back, not_taken_upward
from protocols.device import RELEASED, Control, DeviceInfo, Measurement, Setpoint

# P that nobody limits gets a limit when it comes this near to the edge of the envelope, and
# keeps it until it has fallen well away.
_TAKE_P_AT = 0.95
_FREE_P_AT = 0.80
_AT_THE_EDGE = 0.05  # of a ramp step: the edge moves with Q, so a limit never meets it exactly
_NEGLIGIBLE = 2e-4  # of the rating: what registers round away
_LONG_ENOUGH_S = 1e9  # for any ramp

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
        self._standing = device.standing
        own = envelope_of(device, Limits())
        self._nameplate_w = own.p_max_w if own.rating_va else self.envelope.p_max_w
        self._on_release = replace(
            self.envelope,
            rating_va=own.rating_va or self.envelope.rating_va,
            p_max_w=self._nameplate_w,
        )

    def admit(
        self,
        request: Setpoint,
        previous: Setpoint,
        measured: Measurement,
        dt_s: float,
        just_released: Collection[Control] = (),
    ) -> Verdict:
        """`previous` is the setpoint in force. An axis that it lacks starts from `measured`, which
        on a late device may still show a setpoint of the controls that were `just_released`."""
        return self._admit(request, previous, measured, dt_s, self.envelope, just_released)

    def release(self, previous: Setpoint, measured: Measurement, dt_s: float) -> Verdict:
        """One step toward handing the device back. The device will not keep to the node file's
        limits, so P ramps on past them; a control is released in the step in which it arrives."""
        verdict = self._admit(RELEASED, previous, measured, dt_s, self._on_release)
        arrived = self._admit(RELEASED, verdict.setpoint, measured, 0.0, self._on_release)
        return Verdict(arrived.setpoint, verdict.limited)

    def obstacle(self, request: Setpoint, previous: Setpoint, measured: Measurement) -> str | None:
        """Why the voltage rule would keep `request` from being reached, if it would.

        Only the axes that it names count, or all if it is a release.
        """
        for _ in range(2):  # a P target hands over to a ceiling, which then has to rise
            if request != RELEASED and request.p_w is None:
                previous = replace(previous, p_limit_w=None, p_set_w=None)
            if request != RELEASED and request.q_var is None:
                previous = replace(previous, q_var=None)
            verdict = self.admit(request, previous, measured, _LONG_ENOUGH_S)
            if "voltage" in verdict.limited:
                return self._past_the_limit(measured.phase_voltages_v)
            previous = verdict.setpoint
        return None

    def _past_the_limit(self, volts: tuple[float, ...]) -> str:
        reasons = []
        for phase_v, limit_v, is_past, side, change in (
            (max(volts), self._high_v, max(volts) > self._high_v, "above", "raise"),
            (min(volts), self._low_v, min(volts) < self._low_v, "below", "lower"),
        ):
            if is_past:
                reasons.append(
                    f"the voltage of {phase_v / self._nominal_v:.3f} p.u. is {side} the hard limit "
                    f"of {limit_v / self._nominal_v:g}, so nothing may {change} P or Q"
                )
        return "; ".join(reasons)

    def _admit(
        self,
        request: Setpoint,
        previous: Setpoint,
        measured: Measurement,
        dt_s: float,
        envelope: Envelope,
        just_released: Collection[Control] = (),
    ) -> Verdict:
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
            step = self._ramp_w_per_s * dt_s
            if push != (True, True):
                asked, standing = request, self._standing
                if not push[1]:
                    request = not_taken_upward(request, previous, measured, envelope)
                request = not_taken_back(request, just_released, measured, standing, envelope, push)
                if request != asked:
                    why.append("voltage")
            setpoint = self._power(request, previous, measured, envelope, step, push, why)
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
        measured: Measurement,
        envelope: Envelope,
        step: float,
        push: tuple[bool, bool],
        why: list[str],
    ) -> Setpoint:
        rating_va, p_w, q_var = envelope.rating_va, measured.p_w or 0.0, measured.q_var
        # A target that is being given up runs down to zero before a ceiling can take its place.
        is_target = request.p_set_w is not None or previous.p_set_w is not None
        held_w = previous.p_set_w if is_target else previous.p_limit_w
        if held_w is not None and previous.p_limit_w is not None:
            held_w = min(held_w, previous.p_limit_w)  # both hold where one could not be released
        q_from = previous.q_var if previous.q_var is not None else q_var or 0.0
        q_from = clip(q_from, envelope.q_min_var, envelope.q_max_var)
        p_box = (envelope.p_min_w if is_target else 0.0, envelope.p_max_w)
        room_w = room_before_w = headroom(rating_va, q_from)
        p_from = p_w if held_w is None else held_w
        if held_w is None or previous.q_var is not None:
            # The circle holds P too, so a setpoint beyond it would let P jump when Q makes room.
            # It holds P only by the Q that really flows.
            most_w = room_w if q_var is None else max(room_w, headroom(rating_va, q_var))
            p_from = clip(p_from, -most_w, most_w)
        p_from = clip(p_from, *p_box)
        # A ceiling that stands above the output pushes nothing until it reaches it.
        p_reach = _reach(p_from, step, push, p_from if is_target else min(p_from, p_w))
        if push == (False, False):
            # With one phase too high and another too low, generation may still be cut.
            p_reach = min(p_reach[0], max(p_from - step, 0.0)), p_reach[1]

        q_set, q_waits = None, False
        if request.q_var is not None or previous.q_var is not None:
            steerable = is_target or "p_limit" in envelope.controls
            least_w = clip(0.0, *p_reach) if steerable else p_w
            q_set = self._reactive(request.q_var, q_from, step, push, least_w, why)
            may_grow = push[1] if p_w > 0 else push[0]
            least_var = self._q_that_holds_p(q_from, held_w, measured, step if may_grow else 0.0)
            if q_set is not None and least_var and q_set * copysign(1, q_from) < least_var:
                q_set, q_waits = copysign(least_var, q_from), self._is_on_circle(q_from, measured)
                why.append("rating" if may_grow or steerable else "voltage")
            if q_set is not None and envelope.q_per_w is not None:
                # No ramp applies: under a power factor, Q falls with P by itself.
                q_set = _narrow(q_set, envelope.q_range_var(p_w), "power-factor", why)
        room_w = headroom(rating_va, q_set or 0.0)
        ceiling_w = min(room_w, envelope.p_max_w)

        limit_w = min(clip(ceiling_w, *p_reach), ceiling_w)  # for when only the gate wants one
        asked_w = request.p_set_w if is_target else request.p_limit_w
        if (
            asked_w is None
            and not is_target
            and self._needs_ceiling(request, held_w, p_w, ceiling_w)
        ):
            return Setpoint(limit_w, None, q_set)
        if asked_w is None and held_w is None:
            # Less Q makes room for P that the circle was holding back, also on its way through 0.
            makes_room = q_set is not None and (room_w > room_before_w or q_set * q_from < 0)
            would_rise = makes_room and p_w >= _TAKE_P_AT * room_before_w
            is_too_much = not push[1] or room_w > p_from + step
            needs_limit = (
                q_waits or (would_rise and is_too_much)
            ) and "p_limit" in envelope.controls
            return Setpoint(limit_w if needs_limit else None, None, q_set)
        neutral_w = clip(self._standing.p_set_w or 0.0, *p_box) if is_target else ceiling_w
        has_arrived = (
            p_from == neutral_w if is_target else p_from >= ceiling_w - _AT_THE_EDGE * step
        )
        if asked_w is None and has_arrived:
            if is_target and self._standing.p_set_w is None and "p_limit" in envelope.controls:
                return Setpoint(0.0, None, q_set)
            would_jump = not is_target and self._would_jump(p_w, ceiling_w, q_set, step)
            if push[1] and not would_jump:
                return Setpoint(None, None, q_set)
            why.append("limit" if push[1] else "voltage")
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
        envelope = self.envelope
        if asked_var is None:
            asked_var = clip(self._standing.q_var or 0.0, envelope.q_min_var, envelope.q_max_var)
            if from_var == asked_var:
                return None
        room_var = headroom(envelope.rating_va, least_w)
        q_var = _narrow(asked_var, (envelope.q_min_var, envelope.q_max_var), "limit", why)
        q_var = _narrow(q_var, (-room_var, room_var), "rating", why)
        q_var = _narrow(q_var, (from_var - step, from_var + step), "ramp", why)
        if push != (True, True):
            q_var = _narrow(q_var, _reach(from_var, inf, push, from_var), "voltage", why)
        return q_var

    def _q_that_holds_p(
        self, q_var: float, held_w: float | None, measured: Measurement, step: float
    ) -> float:
        """The least size of Q that lets P grow by no more than `step`, or 0 if any does.

        A P setpoint that is written in the same cycle does not count: the device may refuse it.
        A low P does not count either: another party's limit may have just ended.
        """
        rating_va, p_w = self._on_release.rating_va, abs(measured.p_w or 0.0)
        room_w = headroom(rating_va, q_var)
        most_w = room_w + step + _NEGLIGIBLE * rating_va
        is_held = held_w is not None and p_w - NEAR * rating_va <= abs(held_w) <= most_w
        if is_held or most_w >= rating_va:
            return 0.0
        if step:
            return headroom(rating_va, room_w + step)
        return abs(q_var) if self._is_on_circle(q_var, measured) else 0.0

    def _is_on_circle(self, q_var: float, measured: Measurement) -> bool:
        rating_va = self._on_release.rating_va
        most_var = max(abs(q_var), abs(measured.q_var or 0.0))
        return hypot(abs(measured.p_w or 0.0) + NEAR * rating_va, most_var) >= rating_va

    def _would_jump(self, p_w: float, ceiling_w: float, q_var: float | None, step: float) -> bool:
        """Whether the node file's limit binds, more than a ramp step below the device's own."""
        own_w = min(self._nameplate_w, headroom(self._on_release.rating_va, q_var or 0.0))
        return p_w >= _FREE_P_AT * ceiling_w and ceiling_w + step < own_w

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
        box, step = (self._low_v, self._high_v), self._ramp_v_per_s * dt_s
        if asked_v is None:
            asked_v = clip(self._standing.voltage_v or self._nominal_v, *box)
            if held_v == asked_v:
                return RELEASED
        from_v = clip(measured_v if held_v is None else held_v, *box)
        voltage_v = _narrow(asked_v, box, "limit", why)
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
