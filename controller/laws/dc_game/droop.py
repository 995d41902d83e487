"""The fallback: the reference voltage, lowered in proportion to the power."""

from controller.laws import RELEASED, Law, NodeContext, Proposal, Setpoint, View
from controller.laws.dc_game.overload import OverloadWatch
from controller.laws.dc_game.settings import DcGameSettings
from controller.safety import clip
from controller.saved_state import saved_as


@saved_as("dc-game.droop", overload="_overload")
class Droop(Law[DcGameSettings]):
    def __init__(self, settings: DcGameSettings, context: NodeContext) -> None:
        super().__init__(settings, context)
        self._overload = OverloadWatch()
        # The most that a volt can move: when the neighbours step the other way.
        self._w_per_v = 2 * settings.base_voltage_v * sum(1 / x.r_ohm for x in settings.neighbours)

    def step(self, view: View) -> Proposal:
        settings, envelope = self.settings, view.envelope
        if settings.role == "meter" or not envelope.p_max_w:
            return Proposal(RELEASED)
        droop_v_per_w = settings.droop_pct / 100 * settings.base_voltage_v / envelope.p_max_w
        target_v = settings.voltage_ref_pu * settings.base_voltage_v - droop_v_per_w * view.p_w
        measured_v = view.voltage_pu * self.context.nominal_voltage_v
        present_v = view.setpoint.voltage_v or measured_v
        # On short lines a small step moves much power, and a droop taken at once would oscillate.
        voltage_v = present_v + 0.5 * (target_v - present_v) / (1 + droop_v_per_w * self._w_per_v)
        if self._overload.needs_capping(view):
            lowest_v, highest_v = (
                measured_v + (limit_w - view.p_w) / self._w_per_v
                for limit_w in (envelope.p_min_w, envelope.p_max_w)
            )
            voltage_v = clip(voltage_v, lowest_v, highest_v)
        return Proposal(Setpoint(voltage_v=voltage_v))
