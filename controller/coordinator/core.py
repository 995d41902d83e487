"""The coordinator's core: messages in, messages out. No I/O and no clock."""

from collections.abc import Sequence
from typing import Any

import msgspec
from msgspec import Raw, Struct

from controller.alarms import ModeAndAlarms
from controller.config import CoordinatorConfig
from controller.containment import ANY_FAILURE, described, encode_plainly, plain_text
from controller.coordinator import totals
from controller.coordinator.leadership import Leadership
from controller.coordinator.limits import binding_values
from controller.coordinator.operator_input import OperatorInput
from controller.coordinator.totals import FleetTotals, Totals
from controller.laws import CoordinatorContext, CoordinatorLaw, CoordinatorView
from controller.peers import Inbox, Outbox
from protocols.errors import InputError, VoltmeshError
from protocols.mqtt import topics
from protocols.mqtt.heartbeat import Heartbeat
from protocols.mqtt.messages import (
    FORMAT,
    CommandResult,
    CoordinatorTelemetry,
    Delivery,
    Event,
    Mode,
)

_NO_PARTNER = (
    "the site's other coordinator is not heard, so none would take over from this one; "
    "check that it runs, and that it reaches the broker"
)


class Dispatch(Struct, frozen=True):
    telemetry: CoordinatorTelemetry
    messages: tuple[tuple[str, bytes], ...]  # the topic's leaf, and the payload
    events: tuple[Event, ...]
    records: Sequence[Any]
    heartbeat: Heartbeat | None = None
    results: tuple[CommandResult, ...] = ()
    totals: Totals | None = None  # if the file has `sunspec`


class _Turn(Struct, frozen=True):
    """What the law gave in one cycle, as plain values."""

    messages: tuple[tuple[str, bytes], ...] = ()
    alarms: dict[str, str] = {}
    report: dict[str, Any] = {}
    records: Sequence[Any] = ()


class CoordinatorCore:
    """A law that fails is silent, so its nodes fall back, and it is started afresh.

    A `standby` waits until no other coordinator is in control. One that `listens` does so too, but
    more briefly: it may be the first coordinator, back from a failure.
    """

    def __init__(
        self,
        config: CoordinatorConfig,
        boot: str,
        recalled: Any = None,
        *,
        standby: bool = False,
        listens: bool = False,
    ) -> None:
        choice = config.law_choice
        if choice.law.Coordinator is None:
            raise VoltmeshError(f"the law '{choice.kind}' has no coordinator")
        if standby and (refusal := config.standby_refusal()):
            raise InputError(f"--standby: {refusal}")
        self.config = config
        self.boot = boot
        self.is_standby = standby
        self.standing = ModeAndAlarms("active")
        self.inbox = Inbox(choice.kind, config.silence_s)
        self.recalled = recalled  # the shell keeps it current for a law that has to start again
        self._may_have_partner = config.standby_refusal() is None
        listens &= self._may_have_partner
        self.leadership = Leadership(
            boot, config.period_s, config.silence_s, is_standby=standby, listens=listens
        )
        self.operator = OperatorInput(config)
        self._law_type = choice.law.Coordinator
        self._fleet = FleetTotals(self._law_type.inverters_va(choice.settings), config.silence_s)
        self._rated_w = self._fleet.totals(0.0).p_max_w
        self._outbox = Outbox(choice.kind, boot)
        self._law: CoordinatorLaw[Any] | None = None
        self._seq = 0

    @property
    def subscriptions(self) -> tuple[str, ...]:
        site = self.config.site
        of_nodes = (topics.PEER, *(totals.LEAVES if self.config.sunspec else ()))
        own = (topics.COMMAND, topics.HEARTBEAT) if self._may_have_partner else (topics.COMMAND,)
        return (
            *(topics.topic(site, "+", leaf) for leaf in of_nodes),
            *(topics.topic(site, topics.COORDINATOR, leaf) for leaf in own),
        )

    @property
    def law(self) -> CoordinatorLaw[Any] | None:
        """None between a failure and the next step, and while it is not in control."""
        return self._law if self.leadership.in_control else None

    def start_law(self) -> None:
        """Build the law now, and raise if it lacks a library: no later cycle would fix that."""
        try:
            self._running_law()
        except ModuleNotFoundError:
            raise
        except ANY_FAILURE:
            return  # the first step tries again, and reports it

    def step(
        self,
        now_s: float,
        time_s: float,
        deliveries: Sequence[Delivery],
        shell_alarms: Sequence[tuple[str, str]] = (),
        connected: bool = True,
    ) -> Dispatch:
        leadership, operator = self.leadership, self.operator
        beats, results = self._read(deliveries, now_s, time_s)
        heard, was_in_control = len(self.inbox.heard), leadership.in_control
        leadership.update(now_s, beats, heard, self.standing.mode == "fallback", connected)
        if was_in_control and not leadership.in_control:
            self._law = None  # what it knows will be stale by the time that it is needed
            self.start_law()
        fleet = self._fleet.totals(now_s) if self.config.sunspec else None
        self._rated_w = fleet.p_max_w if fleet else self._rated_w
        news = operator.update(now_s, self._rated_w)

        mode: Mode = "standby"
        reason, turn = self._why_waiting(connected), _Turn()
        if leadership.in_control:
            mode, reason = "active", "the law is in control"
            try:
                turn = self._run_law(now_s, time_s)
            except ANY_FAILURE as error:
                mode, reason = "fallback", f"the law failed: {described(error)}"
                turn, self._law = _Turn(alarms={"law-failed": reason}), None
            if not was_in_control:  # those who watch have not seen what it said while it waited
                self.standing.alarms, news = {}, news or operator.restate()

        alarms = {**dict(shell_alarms), **operator.alarms(now_s), **turn.alarms}
        if leadership.misses_partner(now_s):
            alarms["no-standby"] = _NO_PARTNER
        events = self.standing.update(time_s, mode, reason, alarms)
        events += tuple(Event(time_s, "mode", "limit", change, mode) for change in news)
        self._seq += 1
        telemetry = CoordinatorTelemetry(
            self._seq,
            time_s,
            mode,
            heard,
            tuple(alarms),
            turn.report,
            operator.in_force,
            self.is_standby,
        )
        heartbeat = self._heartbeat(now_s) if self._may_have_partner else None
        return Dispatch(telemetry, turn.messages, events, turn.records, heartbeat, results, fleet)

    def _read(
        self, deliveries: Sequence[Delivery], now_s: float, time_s: float
    ) -> tuple[list[Heartbeat], tuple[CommandResult, ...]]:
        message_type = self.config.law_choice.law.Message
        beats, results = [], []
        for delivery in deliveries:
            match topics.split(delivery.topic):
                case _, topics.COORDINATOR, topics.HEARTBEAT:
                    if beat := self._other_heartbeat(delivery):
                        beats.append(beat)
                        self.operator.book.merge(beat.limits, now_s)
                case _, topics.COORDINATOR, topics.COMMAND:
                    if result := self.operator.receive(delivery, now_s, time_s):
                        results.append(result)
                case _, topics.COORDINATOR, _:
                    pass
                case _, node, topics.PEER:
                    self.inbox.receive(node, delivery, message_type, now_s)
                case _, node, leaf:
                    self._fleet.receive(node, leaf, delivery, now_s)
        self.inbox.expire(now_s)
        return beats, tuple(results)

    def _other_heartbeat(self, delivery: Delivery) -> Heartbeat | None:
        try:
            beat = msgspec.json.decode(delivery.payload, type=Heartbeat)
        except (ValueError, RecursionError):
            return None
        is_news = beat.format == FORMAT and beat.boot != self.boot and not delivery.retained
        return beat if is_news else None

    def _heartbeat(self, now_s: float) -> Heartbeat:
        return Heartbeat(
            boot=self.boot,
            seq=self._seq,
            term=self.leadership.term,
            in_control=self.leadership.in_control,
            nodes=len(self.inbox.heard),
            law_failed=self.standing.mode == "fallback",
            limits=self.operator.book.copy(now_s),
        )

    def _why_waiting(self, connected: bool) -> str:
        if self.leadership.has_partner and connected:
            return "it takes over if the other coordinator stops"
        return "it listens for another coordinator before it gives orders"

    def _run_law(self, now_s: float, time_s: float) -> _Turn:
        limits = binding_values(self.operator.in_force)
        ahead = self.operator.ahead(now_s, self._rated_w)
        view = CoordinatorView(now_s, time_s, self.inbox.heard, limits, ahead)
        orders, term = self._running_law().step(view), self.leadership.term
        bodies = {} if orders.broadcast is None else {topics.PEER: orders.broadcast}
        for node, body in orders.direct.items():
            if node not in view.inbox:
                topics.check_name(node)
            bodies[f"{topics.PEER}/{node}"] = body
        return _Turn(
            tuple(
                (leaf, self._outbox.seal(Raw(encode_plainly(body)), term))
                for leaf, body in bodies.items()
            ),
            {plain_text(name): plain_text(why) for name, why in orders.alarms.items()},
            msgspec.json.decode(encode_plainly(dict(orders.report))),
            list(orders.records),
        )

    def _running_law(self) -> CoordinatorLaw[Any]:
        if self._law is None:
            config = self.config
            context = CoordinatorContext(config.period_s, config.voltage_band_pu, self.recalled)
            self._law = self._law_type(config.law_choice.settings, context)
        return self._law
