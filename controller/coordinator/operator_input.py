"""The one way in for operators' limits: it checks them, answers, and reports each change."""

from collections.abc import Iterable
from typing import get_args

from controller.answering import answer_command
from controller.config import CoordinatorConfig
from controller.coordinator.limits import LimitBook, binding_values, describe, name_of
from controller.laws import SiteLimits
from protocols.mqtt.heartbeat import Limit
from protocols.mqtt.limits import LimitCommand, LimitInForce, Quantity, is_source_name
from protocols.mqtt.messages import CommandResult, Delivery

_COMMANDS_OFF = "commands are off; set 'commands: true' in the coordinator's file"
_EXPIRIES_AHEAD = 4


class OperatorInput:
    def __init__(self, config: CoordinatorConfig) -> None:
        self.book = LimitBook(config.default_limits.values())
        self.refusals = {
            quantity: reason
            for quantity in get_args(Quantity)
            if (reason := config.limit_refusal(quantity))
        }
        self.in_force: tuple[LimitInForce, ...] = ()
        self._commands_refusal = None if config.commands else _COMMANDS_OFF
        self._answered: dict[str, CommandResult] = {}
        self._reported: dict[tuple[str, Quantity], LimitInForce] = {}

    def receive(self, delivery: Delivery, now_s: float, time_s: float) -> CommandResult | None:
        return answer_command(
            delivery,
            LimitCommand,
            self._commands_refusal,
            self._answered,
            lambda command: self._obey(command, now_s, time_s),
        )

    def update(self, now_s: float, rated_w: float) -> list[str]:
        """Returns what has changed, in words."""
        self.book.expire(now_s)
        self.in_force = self._followed(self.book.in_force(now_s, rated_w))
        before = self._reported
        self._reported = {(limit.source, limit.quantity): limit for limit in self.in_force}
        news = [
            f"{name_of(quantity)} from '{source}' has ended"
            for source, quantity in before
            if (source, quantity) not in self._reported
        ]
        return news + [
            describe(limit)
            for key, limit in self._reported.items()
            if key not in before or before[key].value != limit.value
        ]

    def restate(self) -> list[str]:
        return [describe(limit) for limit in self.in_force]

    def ahead(self, now_s: float, rated_w: float) -> tuple[tuple[float, SiteLimits], ...]:
        return tuple(
            (at_s - now_s, binding_values(self._followed(self.book.in_force(at_s, rated_w))))
            for at_s in self.book.expiries_s()[:_EXPIRIES_AHEAD]
        )

    def alarms(self, now_s: float) -> dict[str, str]:
        """A limit from the disk, or from the other coordinator, may be one for another law."""
        for limit in self.book.copy(now_s) if self.refusals else ():
            if limit.value is not None and (reason := self.refusals.get(limit.quantity)):
                ignored = f"{name_of(limit.quantity)} from '{limit.source}' is not followed"
                return {"limit-refused": f"{ignored}: {reason}"}
        return {}

    def _followed(self, limits: Iterable[LimitInForce]) -> tuple[LimitInForce, ...]:
        return tuple(limit for limit in limits if limit.quantity not in self.refusals)

    def _obey(self, command: LimitCommand, now_s: float, time_s: float) -> tuple[bool, str]:
        source, values = command.source, command.values()
        if bool(values) != (command.action == "limit") or (command.hold_s and not values):
            keys = "generation_w, export_w, q_var and hold_s"
            return False, f"{keys} go with the action 'limit', which needs one of the first three"
        if command.action == "release":
            return True, self._release(source, now_s, time_s)
        if not is_source_name(source):
            return False, f"{source!r} cannot be the name of a source; choose another"
        for quantity in values:
            if reason := self.refusals.get(quantity):
                return False, f"{name_of(quantity)} cannot be followed: {reason}"
        if not self.book.has_room_for(source, values):
            return False, "too many sources hold limits; release some"
        for quantity, value in values.items():
            self.book.put(Limit(source, quantity, value, command.hold_s), now_s, time_s)
        given = [LimitInForce(*item, source, command.hold_s) for item in values.items()]
        return True, " and ".join(map(describe, given)) + (
            "" if command.hold_s else " until released"
        )

    def _release(self, source: str, now_s: float, time_s: float) -> str:
        held = [limit for limit in self.book.copy(now_s) if limit.value is not None]
        own = [limit for limit in held if limit.source == source]
        for limit in own:
            self.book.put(Limit(source, limit.quantity, None), now_s, time_s)
        others = sorted({f"'{limit.source}'" for limit in held if limit.source != source})
        done = f"the limits from {source!r} are released" if own else f"{source!r} held no limit"
        return done + (f"; those from {', '.join(others)} still hold" if others else "")
