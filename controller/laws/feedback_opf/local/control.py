"""Follows a local rule from the node's own readings: Q first, and P as far as Q is not enough.

On a feeder the voltage peaks where power is fed in. So if every inverter holds its own terminal
in the band, the buses between them are at most a little higher.
"""

from collections import deque
from math import copysign, inf

from msgspec import structs

from controller.laws import Heard, Law, NodeContext, Proposal, Setpoint, View
from controller.laws.feedback_opf.rule import (
    INSIDE_PU,
    LARGEST_PROBE,
    FixedRule,
    Probe,
    Rule,
    telling_phase_pu,
)
from controller.laws.volt_var import Response, VoltVar, VoltVarSettings, interpolate
from controller.safety import clip, headroom
from controller.saved_state import saved_as

# In widths of the band, from its edge: where Q begins, where it is at its usual most, and where it
# is at its reach. Q beyond the usual displaces P, so it is kept for last.
_Q_KNEES = 0.35, 0.13, 0.01
_USUAL_Q = 0.44  # of the rating, as in IEEE 1547
_Q_SHARE = 0.35  # of the way to the curve, each cycle
# What a whole fleet's rating is taken to do to the voltage. P is stable up to twice this.
_RISE_PU = 0.15
# Of the P that would remove the error, each cycle. A ceiling falls faster than it rises, so that
# a node at the limit keeps up with others that still have room.
_P_DOWN, _P_UP, _P_FREE = 0.6, 0.15, 0.5
_BITING = 0.02  # of the rating: a ceiling this near to the output holds it
_PROBING_MARGIN_PU = 0.003  # a step on one phase moves the other phases the opposite way
_PROBED_CYCLES = 30  # the coordinator lets all nodes rest at least once in this time


@saved_as(
    "feedback-opf.local",
    rule="_rule",
    received_s="_received_s",
    dead_cycles="_dead_cycles",
    q="_q",
    curves="_curves",
    unprobed="_unprobed",
    probed_pu="_probed_pu",
)
class LocalControl(Law[FixedRule]):
    """With no rule at all, neither fixed nor received, it follows the standard curves."""

    def __init__(self, fixed: FixedRule | None, context: NodeContext) -> None:
        super().__init__(fixed or FixedRule(), context)
        self._dead_cycles = 0  # how late the device acts
        self._has_fixed_rule = fixed is not None
        low_pu, high_pu = context.voltage_band_pu
        margin_pu = min(self.settings.margin_pu + INSIDE_PU, (high_pu - low_pu) / 2.1)
        low_pu, high_pu = low_pu + margin_pu, high_pu - margin_pu
        begins_pu, usual_pu, ends_pu = ((high_pu - low_pu) * share for share in _Q_KNEES)
        reach = self.settings.q_reach
        usual = min(_USUAL_Q, reach)
        self._curve = (
            *((low_pu + ends_pu, reach), (low_pu + usual_pu, usual), (low_pu + begins_pu, 0.0)),
            *(
                (high_pu - begins_pu, 0.0),
                (high_pu - usual_pu, -usual),
                (high_pu - ends_pu, -reach),
            ),
        )
        self._droop_pu = (begins_pu - usual_pu) / _USUAL_Q  # would move Q by the whole rating
        p_max_w, s_max_va = (
            None if kilo is None else 1e3 * kilo
            for kilo in (self.settings.share_kw, self.settings.share_kva)
        )
        self._fixed = Rule(inf, high_pu, None, p_max_w, s_max_va)
        self._rule: Rule | None = None
        self._received_s = 0.0
        self._q = Response(0.0, _Q_SHARE)
        self._curves = VoltVar(VoltVarSettings(volt_watt=True), context)
        self._unprobed: tuple[Setpoint, float] | None = None  # with the P that it would give
        self._probed_pu: deque[tuple[float, ...]] = deque(maxlen=_PROBED_CYCLES)

    def hear(self, order: Heard | None, dead_cycles: int) -> None:
        """An order without a rule leaves the last one to run out."""
        self._dead_cycles = dead_cycles
        if order is not None and order.body.rule is not None:
            self._rule, self._received_s = order.body.rule, order.received_s
        if self._unprobed and (order is None or order.body.probe is None):
            self._unprobed = None
            self._probed_pu.clear()

    def step(self, view: View) -> Proposal:
        is_fresh = self._rule is not None and view.now_s - self._received_s < self._rule.for_s
        if is_fresh or self._has_fixed_rule:
            phases_pu = view.phase_voltages_pu
            return Proposal(self._follow(view, view.setpoint, view.p_w, phases_pu, max(phases_pu)))
        curves = self._curves.step(view).setpoint or Setpoint()
        return Proposal(Setpoint(_least(curves.p_limit_w, self._later_w(view)), None, curves.q_var))

    def probed(self, view: View, probe: Probe) -> Setpoint:
        """The rule's setpoint, plus the probe.

        The rule goes by the worst recent voltage. Otherwise it would use up the room that the
        probes make, and the voltage would leave the band when they end.
        """
        rating_va, band_pu = view.envelope.rating_va, self.context.voltage_band_pu
        before, before_w = self._unprobed or (view.setpoint, view.p_w)
        # A probe on P hides the sun, unless the output falls short even of the probe's ceiling.
        ceiling_w = view.setpoint.p_limit_w
        is_held = ceiling_w is not None and view.p_w > ceiling_w - _BITING * rating_va
        p_w = max(before_w, view.p_w) if is_held else view.p_w
        middle_pu = (band_pu[0] + band_pu[1]) / 2
        phases_pu = [
            pu + copysign(_PROBING_MARGIN_PU, pu - middle_pu) for pu in view.phase_voltages_pu
        ]
        self._probed_pu.append(tuple(phases_pu))
        recent_pu = tuple(phase_pu for each in self._probed_pu for phase_pu in each)
        limit_pu = self._in_force(view).high_pu
        high_pu = max(*phases_pu, min(max(recent_pu), limit_pu))
        is_high = max(recent_pu) - band_pu[1] > band_pu[0] - min(recent_pu)
        worst_pu = (max(recent_pu) if is_high else min(recent_pu),)
        # Q has to stand clear of the device's own limits, or a probe could not move it.
        envelope, step_var = view.envelope, LARGEST_PROBE * rating_va
        narrower = structs.replace(
            envelope,
            q_min_var=min(envelope.q_min_var + step_var, envelope.q_min_var / 2),
            q_max_var=max(envelope.q_max_var - step_var, envelope.q_max_var / 2),
        )
        base = self._follow(
            structs.replace(view, envelope=narrower), before, p_w, worst_pu, high_pu
        )
        p_w = min(p_w, inf if base.p_limit_w is None else base.p_limit_w)
        self._unprobed = base, p_w
        p_limit_w = base.p_limit_w
        if probe.p and "p_limit" in view.envelope.controls:
            p_limit_w = max(p_w + probe.p * rating_va, 0.0)
        q_var = None if base.q_var is None else base.q_var + probe.q * rating_va
        return Setpoint(p_limit_w, None, q_var)

    def _in_force(self, view: View) -> Rule:
        rule = self._rule
        return rule if rule and view.now_s - self._received_s < rule.for_s else self._fixed

    def _later_w(self, view: View) -> float | None:
        age_s, steps = view.now_s - self._received_s, self._rule.later if self._rule else ()
        return next((p_w for from_s, p_w in reversed(steps) if from_s <= age_s), None)

    def _follow(
        self, view: View, held: Setpoint, p_w: float, phases_pu: tuple[float, ...], high_pu: float
    ) -> Setpoint:
        """From the setpoint `held`, so that taking over from an order is bumpless."""
        rule, envelope = self._in_force(view), view.envelope
        rating_va = envelope.rating_va
        s_max_va = rating_va if rule.s_max_va is None else min(rule.s_max_va, rating_va)
        pace = 1 / (1 + self._dead_cycles)
        q_var = None
        if "q" in envelope.controls:
            from_var = (view.q_var or 0.0) if held.q_var is None else held.q_var
            voltage_pu = telling_phase_pu(phases_pu, self.context.voltage_band_pu)
            to_var = self._q_target_var(rule, voltage_pu, s_max_va)
            to_var = clip(to_var, envelope.q_min_var, envelope.q_max_var)
            q_var = from_var + pace * (self._q.toward(to_var, from_var, rating_va, 1.0) - from_var)
        if "p_limit" not in envelope.controls:
            return Setpoint(None, None, q_var)

        # Past a hard limit a cut cannot be taken back, so Q gets the first step alone.
        is_q_untried = q_var is not None and held.q_var is None

        def ceiling_w(limit_pu: float) -> float:
            room_w = (limit_pu - high_pu) / _RISE_PU * rating_va
            room_w = max(room_w, 0.0) if is_q_untried else room_w
            held_w = inf if held.p_limit_w is None else held.p_limit_w
            is_biting = held_w < p_w + _BITING * rating_va
            if room_w < 0:
                return (held_w if is_biting else p_w) + pace * _P_DOWN * room_w
            # The sun may rise at once by a part of what the voltage has room for.
            free_w = held_w + pace * _P_UP * room_w
            return free_w if is_biting else min(free_w, p_w + _P_FREE * room_w)

        limit_w = _least(
            ceiling_w(rule.high_pu),
            rule.guard and max(ceiling_w(rule.guard[0]), rule.guard[1]),
            rule.p_max_w,
            None if rule.s_max_va is None else headroom(s_max_va, q_var or 0.0),
            self._later_w(view),
        )
        is_free = limit_w is None or limit_w >= envelope.p_max_w
        return Setpoint(None if is_free else max(limit_w or 0.0, 0.0), None, q_var)

    def _q_target_var(self, rule: Rule, voltage_pu: float, s_max_va: float) -> float:
        """Q droops from the rule's operating point until it meets the fixed curve."""
        on_curve_var = s_max_va * interpolate(self._curve, voltage_pu)
        if rule.point is None:
            return on_curve_var
        at_pu, at_var = rule.point
        if rule.guard:  # more Q would hide the rise that the guard looks for
            voltage_pu = min(voltage_pu, at_pu) + max(voltage_pu - rule.guard[0] - INSIDE_PU, 0.0)
        drooped_var = at_var - s_max_va * (voltage_pu - at_pu) / self._droop_pu
        target_var = clip(on_curve_var, min(at_var, drooped_var), max(at_var, drooped_var))
        return clip(target_var, -s_max_va, s_max_va)


def _least(*limits_w: float | None) -> float | None:
    return min((limit_w for limit_w in limits_w if limit_w is not None), default=None)
