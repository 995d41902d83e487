"""The node half of the DC game. A converter plays; a bus without one only reports."""

from typing import Any

from controller.laws import RELEASED, Derived, Feeder, Law, NodeContext, Proposal, Setpoint, View
from controller.laws.dc_game.agreement import Agreement
from controller.laws.dc_game.derive import derive
from controller.laws.dc_game.droop import Droop
from controller.laws.dc_game.overload import OverloadWatch
from controller.laws.dc_game.player import Move, Player
from controller.laws.dc_game.settings import (
    VOLTAGE_RANGE_PU,
    DcGamePlan,
    DcGameSettings,
    VoltageMessage,
)
from controller.safety import clip
from controller.saved_state import saved_as

_LOAD_CHANGE = 0.01  # of the load: less is noise, and does not reopen a negotiation
_LOAD_FLOOR_PU = 0.001
_CONFLICT_CYCLES = 10  # neighbours' voltages are a cycle old, so a brief conflict means nothing
_PATIENCE_ROUNDS = 5000
_COLLAPSED_PU = 0.7  # the gate allows no setpoint below this
_COLLAPSE = "the negotiated voltage collapses: the limits cannot supply the load; shed load"


@saved_as(
    "dc-game",
    agreement="_agreement",
    load_pu="_load_pu",
    overload="_overload",
    conflict_cycles="_conflict_cycles",
    has_collapsed="_has_collapsed",
)
class DcGame(Law[DcGameSettings]):
    Settings = DcGameSettings
    ScenarioSettings = DcGamePlan
    Message = VoltageMessage

    def __init__(self, settings: DcGameSettings, context: NodeContext) -> None:
        super().__init__(settings, context)
        self._base_w = 1e3 * settings.base_kw
        self._to_base = context.nominal_voltage_v / settings.base_voltage_v
        low_pu, high_pu = context.voltage_band_pu
        self._player = Player(settings, (low_pu * self._to_base, high_pu * self._to_base))
        self._agreement = Agreement(settings.agreement_pu)
        self._load_pu = 0.0
        self._overload = OverloadWatch()
        self._conflict_cycles = 0
        self._has_collapsed = False

    @classmethod
    def neighbours(cls, settings: DcGameSettings) -> tuple[str, ...]:
        return tuple(link.node for link in settings.neighbours)

    @classmethod
    def derive(cls, settings: DcGamePlan, feeder: Feeder) -> Derived:
        return derive(settings, feeder)

    def fallback(self) -> Law[Any]:
        return Droop(self.settings, self.context)

    def step(self, view: View) -> Proposal:
        settings = self.settings
        measured = VoltageMessage(clip(view.voltage_pu * self._to_base, *VOLTAGE_RANGE_PU))
        if settings.role == "meter" and settings.mode == "closed-loop":
            return Proposal(RELEASED, measured)
        if lack := self._lack(view):
            # A measured voltage is true whatever has failed, so the others can go on from it.
            self._agreement.cancel()
            return Proposal(None, measured, lack)
        voltages_pu = [view.inbox[link.node].body.voltage_pu for link in settings.neighbours]
        if settings.mode == "closed-loop":
            return self._steer(view, voltages_pu, measured)
        return self._negotiate(view, voltages_pu, measured)

    def _lack(self, view: View) -> str | None:
        settings = self.settings
        if silent := [link.node for link in settings.neighbours if link.node not in view.inbox]:
            return f"no voltage is heard from {', '.join(silent)}"
        if settings.mode == "negotiation" and settings.has_load and view.demand_w is None:
            return "no meter gives the load of this bus"
        return None

    def _steer(self, view: View, voltages_pu: list[float], measured: VoltageMessage) -> Proposal:
        """The closed loop. The own output and the lines' flows give the load: it needs no meter."""
        export_pu = self._player.export_at(measured.voltage_pu, voltages_pu)
        move = self._respond(view, voltages_pu, view.p_w / self._base_w - export_pu)
        if move is None:
            return Proposal(None, measured, "the voltages heard do not fit the lines")
        voltage_pu = move.voltage_pu if self._overload.needs_capping(view) else move.uncapped_pu
        return Proposal(self._setpoint(voltage_pu), measured, alarms=self._conflict_alarm(move))

    def _negotiate(
        self, view: View, voltages_pu: list[float], measured: VoltageMessage
    ) -> Proposal:
        """One round. The last agreement stays in force until there is a new one."""
        agreement, alarms = self._agreement, {}
        load_pu = self._sampled_load_pu(view)
        if self.settings.role == "meter":
            own_pu = self._player.voltage_at(-load_pu, voltages_pu)
        elif move := self._respond(view, voltages_pu, load_pu):
            own_pu, alarms = move.voltage_pu, self._conflict_alarm(move)
        else:
            own_pu = None
        if own_pu is None or own_pu < _COLLAPSED_PU:
            agreement.cancel()
            self._has_collapsed, message = True, measured
        else:
            message = VoltageMessage(min(own_pu, VOLTAGE_RANGE_PU[1]))
            agreement.observe(message.voltage_pu, voltages_pu)
        self._has_collapsed &= agreement.voltage_pu is None
        if self._has_collapsed:
            alarms["collapse"] = _COLLAPSE
        if self.settings.role == "meter":
            return Proposal(RELEASED, message, alarms=alarms)
        if agreement.open_rounds > _PATIENCE_ROUNDS:
            cure = "raise agreement_pu or use mode: closed-loop"
            alarms["no-agreement"] = f"none in {_PATIENCE_ROUNDS:,} rounds; {cure}"
        if agreement.voltage_pu is None:
            return Proposal(None, message, "the negotiation has not ended yet", alarms)
        return Proposal(self._setpoint(agreement.voltage_pu), message, alarms=alarms)

    def _sampled_load_pu(self, view: View) -> float:
        load_w = view.p_w if self.settings.role == "meter" else view.demand_w or 0.0
        load_pu = load_w / self._base_w
        if abs(load_pu - self._load_pu) > _LOAD_CHANGE * max(abs(load_pu), _LOAD_FLOOR_PU):
            self._load_pu = load_pu
        return self._load_pu

    def _respond(self, view: View, voltages_pu: list[float], load_pu: float) -> Move | None:
        """None if the bus cannot be supplied even at the converter's full power."""
        lowest_pu, highest_pu = (
            self._player.voltage_at(limit_w / self._base_w - load_pu, voltages_pu)
            for limit_w in (view.envelope.p_min_w, view.envelope.p_max_w)
        )
        if highest_pu is None:
            return None
        return self._player.respond(voltages_pu, (lowest_pu or 0.0, highest_pu))

    def _conflict_alarm(self, move: Move) -> dict[str, str]:
        self._conflict_cycles = self._conflict_cycles + 1 if move.conflict else 0
        is_lasting = self._conflict_cycles >= _CONFLICT_CYCLES
        return {"limits-conflict": move.conflict} if move.conflict and is_lasting else {}

    def _setpoint(self, voltage_pu: float) -> Setpoint:
        return Setpoint(voltage_v=voltage_pu * self.settings.base_voltage_v)
