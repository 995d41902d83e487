"""A daemon's MQTT session: its own topics, the messages that it receives, and its event log."""

import asyncio
import contextlib
import logging
import platform
import random
import secrets
import time
from collections import deque
from collections.abc import AsyncIterator, Sequence
from typing import Any

import msgspec

from controller import VERSION
from controller.alarms import ModeAndAlarms
from controller.config import DaemonConfig
from controller.daemon import home_assistant
from controller.peers import MAX_PAYLOAD_BYTES, MAX_SENDERS
from protocols.mqtt import topics
from protocols.mqtt.link import MqttLink
from protocols.mqtt.messages import CommandResult, Delivery, Event, Info

log = logging.getLogger("voltmesh")

VERSIONS = {"voltmesh": VERSION, "python": platform.python_version()}
_KEPT_FOR_EACH_TOPIC = 32  # so that a flood on one topic cannot push out another
_TWIN_CHECK_S = 30.0
# A bridge that reconnects may replay a predecessor's `info`, once. A live twin also answers.
_TWIN_PROOFS = 2
_REDISCOVERY_SPREAD_S = 2.0  # so that a fleet does not answer Home Assistant all at once
_encode = msgspec.json.Encoder().encode


class MqttSession:
    """Without `mqtt` in the file it only logs.

    The client id is random and is never published, so no other client can evict this one. Two
    daemons with one name find each other on the `info` topic instead, and both raise an alarm.
    `aside` goes before the leaves `status` and `info`, for a standby.
    """

    def __init__(
        self,
        config: DaemonConfig,
        info: Info,
        standing: ModeAndAlarms,
        subscriptions: Sequence[str],
        *,
        discoverable: bool = False,
        aside: str = "",
    ) -> None:
        self.info = info
        self.overflows = 0
        self.event_leaf = topics.EVENT
        self.standing = standing
        self._discoverable = discoverable
        self._rediscovery: asyncio.TimerHandle | None = None
        self._prefix = topics.topic(config.site, info.node, "")
        self._status, self._info_topic = (
            self._prefix + aside + topics.STATUS,
            self._prefix + aside + topics.INFO,
        )
        self._mail: dict[str, deque[Delivery]] = {}
        self._twin_proofs = 0
        self._twin_heard_s = 0.0
        self._announced_s = 0.0
        self._leaving = False
        if discoverable:
            subscriptions = (*subscriptions, home_assistant.BIRTH_TOPIC)
        self.link: MqttLink | None = None
        if config.mqtt is not None:
            self.link = MqttLink(
                config.mqtt,
                f"{config.site}.{info.node}.{secrets.token_hex(6)}",
                (*subscriptions, self._status, self._info_topic),
                self._receive,
                self._greet,
                will=(self._status, topics.OFFLINE),
                never_retained=self._prefix + topics.COMMAND,
            )

    @contextlib.asynccontextmanager
    async def online(self, http_address: str | None = None) -> AsyncIterator[None]:
        info = self.info
        async with contextlib.AsyncExitStack() as stack:
            serves = f", status at http://{http_address}/status" if http_address else ""
            runs = f"voltmesh {VERSION}, law {info.law} every {info.period_s:g} s"
            runs += ", read-only" if info.read_only else ""
            log.info("%s: started at %s: %s%s", info.node, info.site, runs, serves)
            stack.callback(log.info, "%s: stopped", info.node)
            if self.link is not None:
                connection = asyncio.create_task(self.link.run())
                stack.push_async_callback(self._leave, self.link, connection)
            yield

    async def _leave(self, link: MqttLink, connection: asyncio.Task[None]) -> None:
        self._leaving = True
        link.publish(self._status, topics.OFFLINE, retain=True, qos=1)
        await link.disconnect()
        connection.cancel()
        await asyncio.wait([connection])

    def collect(self) -> tuple[Delivery, ...]:
        mail, self._mail = self._mail, {}
        return tuple([delivery for queue in mail.values() for delivery in queue])

    def alarms(self) -> tuple[tuple[str, str], ...]:
        if not self._twin_proofs:
            return ()
        now_s = time.monotonic()
        if now_s - self._announced_s > _TWIN_CHECK_S:
            self._announce()  # twins keep each other informed for as long as both live
        if now_s - self._twin_heard_s > 2.5 * _TWIN_CHECK_S:
            self._twin_proofs = 0
        if self._twin_proofs < _TWIN_PROOFS:
            return ()
        cure = "stop one" if self.info.role == "coordinator" else "give each a name of its own"
        return (("duplicate-name", f"another daemon also runs as '{self.info.node}'; {cure}"),)

    def send(self, leaf: str, message: Any, qos: int = 0) -> None:
        """`message` is a struct, or a payload that is encoded already."""
        if self.link is not None:
            payload = message if isinstance(message, bytes) else _encode(message)
            self.link.publish(self._prefix + leaf, payload, qos=qos)

    def report(self, events: Sequence[Event]) -> None:
        for event in events:
            is_bad = event.kind == "alarm" or event.name in ("fallback", "no-device")
            level = logging.WARNING if is_bad else logging.INFO
            # A change of an operator's limit is published with the kind `mode`, but is no mode.
            subject = "limit" if event.name == "limit" else f"{event.kind} {event.name}"
            log.log(level, "%s: %s: %s", self.info.node, subject, event.reason)
            self.send(self.event_leaf, event, qos=1)

    def answer(self, result: CommandResult) -> None:
        verdict = "accepted" if result.ok else "refused"
        log.info("%s: command %r %s: %r", self.info.node, result.id, verdict, result.reason)
        self.send(topics.COMMAND_RESULT, result, qos=1)

    def describe(self, info: Info) -> None:
        self.info = info
        self._announce()
        self._offer_discovery()

    def _announce(self) -> None:
        if self.link is not None and not self._leaving:
            self._announced_s = time.monotonic()
            self.link.publish(self._info_topic, _encode(self.info), retain=True, qos=1)
            self.link.publish(self._status, topics.ONLINE, retain=True, qos=1)

    def _offer_discovery(self) -> None:
        self._rediscovery = None
        if self._discoverable and self.link is not None and self.link.connected:
            for topic, payload in home_assistant.discovery(self.info).items():
                self.link.publish(topic, payload, retain=True, qos=1)

    def _hear_home_assistant(self, delivery: Delivery) -> None:
        if delivery.payload == topics.ONLINE and not (delivery.retained or self._rediscovery):
            self._rediscovery = asyncio.get_running_loop().call_later(
                random.uniform(0, _REDISCOVERY_SPREAD_S), self._offer_discovery
            )

    def _greet(self) -> None:
        self._announce()
        self._offer_discovery()
        for event in self.standing.restate(time.time()):
            self.send(self.event_leaf, event, qos=1)

    def _receive(self, delivery: Delivery) -> None:
        if delivery.topic in (self._status, self._info_topic):
            if not delivery.retained:
                self._hear_own_name(delivery)
            return
        if delivery.topic == home_assistant.BIRTH_TOPIC:
            self._hear_home_assistant(delivery)
            return
        if len(delivery.payload) > MAX_PAYLOAD_BYTES:  # keep just enough to be refused for it
            delivery = Delivery(delivery.topic, delivery.payload[: MAX_PAYLOAD_BYTES + 1])
        queue = self._mail.get(delivery.topic)
        if queue is None:
            queue = deque(maxlen=_KEPT_FOR_EACH_TOPIC if len(self._mail) < MAX_SENDERS else 0)
            if queue.maxlen:
                self._mail[delivery.topic] = queue
        self.overflows += len(queue) == queue.maxlen
        queue.append(delivery)

    def _hear_own_name(self, delivery: Delivery) -> None:
        if delivery.topic == self._status:
            if delivery.payload == topics.OFFLINE:  # a twin has left, or an old will fired late
                self._twin_proofs = 0
                self._announce()
            return
        try:
            boot = msgspec.json.decode(delivery.payload, type=Info).boot
        except (ValueError, RecursionError):
            return
        if boot != self.info.boot:
            self._twin_heard_s = time.monotonic()
            if self._twin_proofs < _TWIN_PROOFS:
                self._twin_proofs += 1
                self._announce()
