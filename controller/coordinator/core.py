"""The coordinator's core: messages in, messages out. No I/O and no clock."""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Struct

from controller.alarms import ModeAndAlarms
from controller.config import CoordinatorConfig
from controller.laws import CoordinatorContext, CoordinatorLaw, CoordinatorView, Orders
from controller.peers import Inbox, Outbox
from protocols.errors import VoltmeshError
from protocols.mqtt import topics
from protocols.mqtt.messages import CoordinatorTelemetry, Delivery, Event, Mode


class Dispatch(Struct, frozen=True):
    telemetry: CoordinatorTelemetry
    messages: tuple[tuple[str, bytes], ...]  # the topic's leaf, and the payload
    events: tuple[Event, ...]
    records: Sequence[Any]


class CoordinatorCore:
    """A law that fails is silent, so its nodes fall back, and it is started afresh."""

    def __init__(self, config: CoordinatorConfig, boot: str, recalled: Any = None) -> None:
        choice = config.law_choice
        if choice.law.Coordinator is None:
            raise VoltmeshError(f"the law '{choice.kind}' has no coordinator")
        self.config = config
        self.boot = boot
        self.standing = ModeAndAlarms("active")
        self.inbox = Inbox(choice.kind, config.silence_s)
        self.recalled = recalled  # the shell keeps it current for a law that has to start again
        self.subscriptions = (topics.topic(config.site, "+", topics.PEER),)
        self._outbox = Outbox(choice.kind, boot)
        self._law_type = choice.law.Coordinator
        self._law: CoordinatorLaw[Any] | None = None
        self._seq = 0

    @property
    def law(self) -> CoordinatorLaw[Any] | None:
        """None between a failure and the next step."""
        return self._law

    def start_law(self) -> None:
        """Build the law now, and raise if it lacks a library: no later cycle would fix that."""
        try:
            self._running_law()
        except ModuleNotFoundError:
            raise
        except Exception:
            return  # the first step tries again, and reports it

    def step(
        self,
        now_s: float,
        time_s: float,
        deliveries: Sequence[Delivery],
        shell_alarms: Sequence[tuple[str, str]] = (),
    ) -> Dispatch:
        message_type = self.config.law_choice.law.Message
        for delivery in deliveries:
            parts = topics.split(delivery.topic)
            if parts and parts[1] != topics.COORDINATOR and parts[2] == topics.PEER:
                self.inbox.receive(parts[1], delivery, message_type, now_s)
        self.inbox.expire(now_s)
        mode: Mode = "active"
        reason = "the law is in control"
        try:
            orders = self._running_law().step(CoordinatorView(now_s, time_s, self.inbox.heard))
            messages, report = self._seal(orders), msgspec.to_builtins(dict(orders.report))
        except Exception as error:
            mode, reason = "fallback", f"the law failed: {type(error).__name__}: {error}"[:300]
            orders, messages, report = Orders(alarms={"law-failed": reason}), (), {}
            self._law = None
        alarms = {**dict(shell_alarms), **orders.alarms}
        events = self.standing.update(time_s, mode, reason, alarms)
        self._seq += 1
        heard = len(self.inbox.heard)
        telemetry = CoordinatorTelemetry(self._seq, time_s, mode, heard, tuple(alarms), report)
        return Dispatch(telemetry, messages, events, orders.records)

    def _running_law(self) -> CoordinatorLaw[Any]:
        if self._law is None:
            config = self.config
            context = CoordinatorContext(config.period_s, config.voltage_band_pu, self.recalled)
            self._law = self._law_type(config.law_choice.settings, context)
        return self._law

    def _seal(self, orders: Orders) -> tuple[tuple[str, bytes], ...]:
        bodies = {} if orders.broadcast is None else {topics.PEER: orders.broadcast}
        bodies |= {f"{topics.PEER}/{node}": body for node, body in orders.direct.items()}
        return tuple((leaf, self._outbox.seal(body)) for leaf, body in bodies.items())
