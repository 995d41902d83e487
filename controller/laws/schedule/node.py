"""The node half of the schedule law: follow the order, and drop it when it has run out."""

from controller.laws import (
    Derived,
    Feeder,
    Heard,
    Law,
    NodeContext,
    Proposal,
    Section,
    Setpoint,
    View,
)
from controller.laws.schedule.coordinator import ScheduleCoordinator
from controller.laws.schedule.messages import Leg, Output
from controller.laws.schedule.settings import SchedulePlan
from controller.laws.volt_var import VoltVar, VoltVarSettings
from controller.saved_state import saved_as
from protocols.mqtt.topics import COORDINATOR


@saved_as("schedule.held-order", heard="heard")
class HeldOrder:
    """The newest order. It outlives the coordinator's silence, but not its own last period."""

    def __init__(self) -> None:
        self.heard: Heard | None = None

    def leg(self, now_s: float) -> Leg | None:
        if self.heard is None:
            return None
        age_s = now_s - self.heard.received_s
        return next((leg for leg in self.heard.body.legs if age_s < leg.ends_in_s), None)


@saved_as("schedule", held="_held")
class Schedule(Law[Section]):
    ScenarioSettings = SchedulePlan
    Message = Output
    Coordinator = ScheduleCoordinator

    def __init__(self, settings: Section, context: NodeContext) -> None:
        super().__init__(settings, context)
        self._held = HeldOrder()

    @classmethod
    def derive(cls, settings: SchedulePlan, feeder: Feeder) -> Derived:
        from controller.laws.schedule.derive import derive  # needs numpy, which a node lacks

        return derive(settings, feeder)

    def fallback(self) -> "Coasting":
        return Coasting(self._held, self.context)

    def step(self, view: View) -> Proposal:
        output = Output(view.p_w, view.q_var, view.voltage_pu, view.in_control)
        heard = view.inbox.get(COORDINATOR)
        if heard is not None:
            self._held.heard = heard
        leg = self._held.leg(view.now_s)
        if leg is None and self._held.heard is not None:
            return Proposal(None, output, "the plan has run out, or has not begun")
        if leg is None or heard is None:
            return Proposal(None, output, "the coordinator is not heard")
        order = heard.body
        p_w = order.p_w if leg is order.legs[0] else leg.base_w
        return Proposal(Setpoint(None, p_w, order.q_var), output)


@saved_as("schedule.coasting", held="_held")
class Coasting(VoltVar):
    """Q from the local curve, and P at its base for as long as the plan lasts.

    Shedding a feeder's generation because a broker restarts would do more harm than holding it.
    """

    def __init__(self, held: HeldOrder, context: NodeContext) -> None:
        super().__init__(VoltVarSettings(), context)
        self._held = held

    def step(self, view: View) -> Proposal:
        curve, leg = super().step(view).setpoint, self._held.leg(view.now_s)
        return Proposal(Setpoint(None, leg.base_w if leg else None, curve.q_var if curve else None))
