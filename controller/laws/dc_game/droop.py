"""The fallback: the reference voltage, lowered in proportion to the power."""

from controller.laws import RELEASED, Law, Proposal, Setpoint, View
from controller.laws.dc_game.settings import DcGameSettings


class Droop(Law[DcGameSettings]):
    def step(self, view: View) -> Proposal:
        settings, rating_w = self.settings, view.envelope.p_max_w
        if settings.role == "meter" or not rating_w:
            return Proposal(RELEASED)
        base_v, droop = settings.base_voltage_v, settings.droop_pct / 100
        target_v = base_v * (settings.voltage_ref_pu - droop * view.p_w / rating_w)
        present_v = view.setpoint.voltage_v or view.voltage_pu * self.context.nominal_voltage_v
        # On short lines a small step moves much power, and a droop taken at once would oscillate.
        # The loop gain is greatest when the neighbours step the other way.
        loop_gain = 2 * droop * settings.conductance_pu * 1e3 * settings.base_kw / rating_w
        voltage_v = present_v + 0.5 * (target_v - present_v) / (1 + loop_gain)
        return Proposal(Setpoint(voltage_v=voltage_v))
