"""The node half of feedback-opf: report what is and what could be, and follow the order."""

from collections import deque
from math import inf
from typing import Literal

from msgspec import structs

from controller.laws import (
    RELEASED,
    Derived,
    Feeder,
    Law,
    NodeContext,
    Proposal,
    Setpoint,
    View,
)
from controller.laws.feedback_opf.dead_time import DeadTime
from controller.laws.feedback_opf.learning.coordinator import LearningCoordinator
from controller.laws.feedback_opf.local.control import LocalControl
from controller.laws.feedback_opf.messages import STUCK_FROM, Offer, Order, Report
from controller.laws.feedback_opf.settings import NodeSettings, Options
from controller.laws.feedback_opf.sun import SunEstimate
from controller.safety import clip, headroom
from controller.saved_state import saved_as
from protocols.mqtt.topics import COORDINATOR

_STEP = 0.7  # of the way to the order, each cycle
_TAPER_PCT = 5.0  # of the charge: below full, a battery offers less and less
_SLOW_CYCLES = 2.5
_LASTING_CYCLES = 8
_LEARNING = 0.15


@saved_as("feedback-opf.lasting-error", errors="_errors", outputs="_outputs", lasting="_lasting")
class LastingError:
    """The part of a device's distance from its setpoint that is neither lag nor noise."""

    def __init__(self) -> None:
        self._errors = deque([0.0], maxlen=_LASTING_CYCLES)
        self._outputs: deque[float] = deque(maxlen=_LASTING_CYCLES)
        self._lasting = 0.0

    def update(self, error: float, output: float, rating_va: float) -> float:
        self._errors.append(error)
        self._outputs.append(output)
        least = clip(0.0, min(self._errors), max(self._errors))
        moved = max(self._outputs) - min(self._outputs)
        if abs(least) > max(STUCK_FROM * rating_va, 5 * moved):  # it is not even on its way
            self._lasting = error
        else:
            learnt = self._lasting + _LEARNING * (least - self._lasting)
            self._lasting = clip(learnt, min(least, 0.0), max(least, 0.0))
        return self._lasting


@saved_as(
    "feedback-opf",
    sun="_sun",
    p_error="_p_error",
    q_error="_q_error",
    dead_time="_dead_time",
    local="_local",
    slow_readings="_slow_readings",
    is_blocked="_is_blocked",
    last_voltage_pu="_last_voltage_pu",
    sun_beside_battery_w="_sun_beside_battery_w",
)
class FeedbackOpf(Law[NodeSettings]):
    Settings = NodeSettings
    ScenarioSettings = Options
    Message = Report
    Coordinator = LearningCoordinator

    def __init__(self, settings: NodeSettings, context: NodeContext) -> None:
        super().__init__(settings, context)
        self._sun = SunEstimate(settings.held_within_pct / 100)
        self._p_error = LastingError()
        self._q_error = LastingError()
        self._dead_time = DeadTime()
        self._local = LocalControl(settings.local_rule, context)
        self._is_blocked = False
        self._slow_readings = 0
        self._last_voltage_pu: float | None = None
        self._sun_beside_battery_w: float | None = None

    @classmethod
    def derive(cls, settings: Options, feeder: Feeder) -> Derived:
        from controller.laws.feedback_opf.derive import derive  # needs numpy, which a node lacks

        return derive(settings, feeder)

    def fallback(self) -> LocalControl:
        return self._local

    def step(self, view: View) -> Proposal:
        voltages_pu = view.phase_voltages_pu
        # A device that reports no Q is taken to follow its setpoint.
        q_var = (view.setpoint.q_var or 0.0) if view.q_var is None else view.q_var
        is_slow = view.dt_s > _SLOW_CYCLES * self.context.period_s
        if is_slow and not self._slow_readings:
            self._dead_time = DeadTime()  # what it has measured so far was the wait for readings
        self._slow_readings = (self._slow_readings + is_slow) % 2**31
        reading = self._slow_readings if is_slow else None
        if not view.envelope.controls:
            return Proposal(RELEASED, Report(voltages_pu, view.p_w, q_var, None, reading))
        offer = self._offer(view, q_var)
        follows = view.in_control and not self.context.read_only
        report = Report(voltages_pu, view.p_w, q_var, offer if follows else None, reading)
        heard = view.inbox.get(COORDINATOR)
        self._local.hear(heard, self._dead_time.cycles)
        if heard is None:
            return Proposal(None, report, "the coordinator is not heard")
        if heard.body.probe is not None:
            return Proposal(self._local.probed(view, heard.body.probe), report)
        setpoint = self._toward(heard.body, view)
        if is_slow and follows and not self._dead_time.cycles:
            report = structs.replace(report, expected=_expected(setpoint, offer, report))
        return Proposal(setpoint, report, stuck_low=heard.body.stuck_low)

    def _offer(self, view: View, q_var: float) -> Offer:
        envelope, held, p_w = view.envelope, view.setpoint, view.p_w
        rating_va, steers_q = envelope.rating_va, "q" in envelope.controls
        asked_w = inf if held.p_w is None else held.p_w
        asked_var = q_var if held.q_var is None else held.q_var
        self._dead_time.update(min(asked_w, 2 * rating_va), p_w, asked_var, q_var, rating_va)
        ceilings_w, setpoints_var = self._dead_time.in_force()
        excess_w = max(p_w - max(ceilings_w), 0.0)
        excess_var = q_var - clip(q_var, min(setpoints_var), max(setpoints_var))
        if self._sun_beside_battery_w is not None and (held.p_set_w or 0.0) > 0:
            # A discharging battery hides the sun, so the last that was seen has to do.
            available_w = self._sun_beside_battery_w = min(self._sun_beside_battery_w, p_w)
            excess_w += min(p_w - min(ceilings_w), 0.0)
        else:
            self._sun_beside_battery_w = None
            limit_w = min(*ceilings_w, headroom(rating_va, q_var))
            available_w = rating_va * self._sun.update(p_w / rating_va, limit_w / rating_va)
        room = 1.0 if view.soc_pct is None else clip((100 - view.soc_pct) / _TAPER_PCT, 0.0, 1.0)
        q_min_var, q_max_var = envelope.q_range_var(p_w) if steers_q else (0.0, 0.0)
        q_per_w = envelope.q_per_w if steers_q else None
        return Offer(
            rating_va,
            min(available_w, envelope.p_max_w),
            "p_limit" in envelope.controls,
            self._sun.is_held,
            max(min(available_w, 0.0) - room * envelope.p_min_w, 0.0),
            q_min_var,
            q_max_var,
            self._p_error.update(excess_w, p_w, rating_va),
            # Q that cannot be controlled is an error from a setpoint of zero.
            self._q_error.update(excess_var, q_var, rating_va) if steers_q else q_var,
            q_per_w,
            None if q_per_w is None else (envelope.q_min_var, envelope.q_max_var),
            max(-envelope.p_min_w, 0.0),
            None if view.soc_pct is None else clip(view.soc_pct, 0.0, 100.0),
            self._dead_time.cycles,
            self._blocked(view),
        )

    def _blocked(self, view: View) -> Literal["up", "down"] | None:
        """The gate shows only that it has barred a step. It will again while the reading stays."""
        heard = view.inbox.get(COORDINATOR)
        is_same = view.voltage_pu == self._last_voltage_pu and not (heard and heard.body.stuck_low)
        self._is_blocked = is_same and (self._is_blocked or "voltage" in view.limited)
        self._last_voltage_pu = view.voltage_pu
        if not self._is_blocked:
            return None
        return "up" if view.voltage_pu > 1 else "down"

    def _toward(self, order: Order, view: View) -> Setpoint:
        """From the setpoint in force, so that taking over from any source is bumpless."""
        envelope, held = view.envelope, view.setpoint
        rating_va, q_var = envelope.rating_va, None
        if "q" in envelope.controls:
            from_var = (view.q_var or 0.0) if held.q_var is None else held.q_var
            q_var = _step(from_var, clip(order.q_var, envelope.q_min_var, envelope.q_max_var))
        if order.p_target_w is not None and envelope.p_min_w < 0:
            if self._sun_beside_battery_w is None:
                self._sun_beside_battery_w = max(view.p_w, 0.0)
            from_w = view.p_w if held.p_set_w is None else held.p_set_w
            return Setpoint(None, _step(from_w, min(order.p_target_w, envelope.p_max_w)), q_var)
        if order.p_w is None:
            return Setpoint(None, None, q_var)
        to_w = clip(order.p_w, envelope.p_min_w, envelope.p_max_w)
        if to_w < 0:
            from_w = view.p_w if held.p_set_w is None else held.p_set_w
            return Setpoint(None, _step(from_w, to_w), q_var)
        if "p_limit" not in envelope.controls:
            return Setpoint(None, None, q_var)
        # The part of a ceiling that stands above the output holds nothing back.
        biting_w = max(view.p_w + self.settings.held_within_pct / 100 * rating_va, to_w)
        from_w = biting_w if held.p_limit_w is None else min(held.p_limit_w, biting_w)
        return Setpoint(_step(from_w, to_w), None, q_var)


def _expected(setpoint: Setpoint, offer: Offer, now: Report) -> tuple[float, float]:
    """The P and Q that this setpoint will bring about."""
    q_var = now.q_var if setpoint.q_var is None else setpoint.q_var + offer.q_error_var
    sun_w = offer.available_w if offer.held else now.p_w
    ceiling_w = inf if setpoint.p_limit_w is None else setpoint.p_limit_w + offer.p_error_w
    p_w = min(sun_w, ceiling_w) if setpoint.p_set_w is None else setpoint.p_set_w
    return min(p_w, headroom(offer.rating_va, q_var)), q_var


def _step(present: float, ordered: float) -> float:
    return present + _STEP * (ordered - present)
