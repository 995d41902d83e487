"""Operators' commands: checked, answered, acted on once, and ended on time."""

from collections.abc import Callable
from math import inf

from controller.answering import answer_command
from controller.config import NodeConfig
from controller.limits import Envelope
from controller.saved_state import saved_as
from protocols.device import RELEASED, Setpoint
from protocols.mqtt.messages import Command, CommandResult, Delivery

DEFAULT_HOLD_S = 60.0

# Why the gate would not let the device get to a setpoint now, if it would not.
Obstacle = Callable[[Setpoint], str | None]


def command_refusal(config: NodeConfig) -> str | None:
    if not config.commands:
        return "commands are off; set 'commands: true' in the node file"
    return "the node is read_only" if config.read_only else None


@saved_as(
    "commands",
    answered="_answered",
    setpoint="_setpoint",
    set_until_s="_set_until_s",
    paused_until_s="_paused_until_s",
)
class CommandHandler:
    """`refusal` is why this node takes no commands at all, if it does not."""

    def __init__(self, refusal: str | None) -> None:
        self._refusal = refusal
        self._answered: dict[str, CommandResult] = {}
        self._setpoint: Setpoint | None = None
        self._set_until_s = -inf
        self._paused_until_s = -inf

    def is_paused(self, now_s: float) -> bool:
        return now_s < self._paused_until_s

    def setpoint(self, now_s: float) -> Setpoint | None:
        return self._setpoint if now_s < self._set_until_s else None

    def receive(
        self,
        delivery: Delivery,
        now_s: float,
        envelope: Envelope | None,
        in_force: Setpoint,
        obstacle: Obstacle = lambda _: None,
    ) -> CommandResult | None:
        """`envelope` is None while the device cannot be controlled."""
        return answer_command(
            delivery,
            Command,
            self._refusal,
            self._answered,
            lambda command: self._obey(command, now_s, envelope, in_force, obstacle),
        )

    def _obey(
        self,
        command: Command,
        now_s: float,
        envelope: Envelope | None,
        in_force: Setpoint,
        obstacle: Obstacle,
    ) -> tuple[bool, str]:
        has_values = (command.p_w, command.q_var, command.voltage_v) != (None, None, None)
        if has_values != (command.action == "set"):
            return False, "p_w, q_var or voltage_v go with the action 'set', which needs one"
        if command.action == "set":
            return self._set(command, now_s, envelope, in_force, obstacle)
        if command.action == "resume":
            self._paused_until_s = -inf
            return True, "not paused any more"
        if command.action == "pause" and (reason := obstacle(RELEASED)):
            return False, f"the device cannot be handed back now: {reason}"
        self._set_until_s = -inf
        if command.action == "release":
            return True, "no manual setpoint is held any more"
        self._paused_until_s = now_s + (command.hold_s or inf)
        return (
            True,
            f"paused for {command.hold_s:g} s" if command.hold_s else "paused until resumed",
        )

    def _set(
        self,
        command: Command,
        now_s: float,
        envelope: Envelope | None,
        in_force: Setpoint,
        obstacle: Obstacle,
    ) -> tuple[bool, str]:
        if self.is_paused(now_s):
            return False, "the node is paused; resume it first"
        if envelope is None:
            return False, "the device is away or asleep"
        for key, controls in (("p_w", ("p_limit", "p_set")), ("q_var", ("q",))):
            if getattr(command, key) is not None and not set(controls) & set(envelope.controls):
                return False, f"the device has no control for {key}"
        if command.voltage_v is not None and "voltage" not in envelope.controls:
            return False, "the device has no control for voltage_v"
        if reason := obstacle(Setpoint(None, command.p_w, command.q_var, command.voltage_v)):
            return False, reason
        # What the command leaves out stays as it is: setting Q must not lift a curtailment.
        kept = self.setpoint(now_s) or in_force
        self._setpoint = Setpoint(
            kept.p_limit_w if command.p_w is None else None,
            kept.p_set_w if command.p_w is None else command.p_w,
            kept.q_var if command.q_var is None else command.q_var,
            command.voltage_v or kept.voltage_v,
        )
        hold_s = command.hold_s or DEFAULT_HOLD_S
        self._set_until_s = now_s + hold_s
        return True, f"held for {hold_s:g} s, as far as the safety gate allows"
