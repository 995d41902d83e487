"""A broker connection that reconnects by itself, and never makes its caller wait.

paho-mqtt is driven straight from the event loop; aiomqtt takes three times the CPU for the same
traffic (see docs/figures.md). Every connection gets a new client and a clean session, so
nothing queued before a break is sent after it.
"""

import asyncio
import contextlib
import logging
import random
import socket
import ssl
import struct
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

import paho.mqtt.client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from protocols.mqtt.config import MqttConfig
from protocols.mqtt.messages import Delivery
from protocols.mqtt.replays import ReplayFilter

log = logging.getLogger(__name__)

_FIRST_RETRY_S = 0.1
_LAST_RETRY_S = 5.0
_STABLE_S = 10.0  # a connection that lasted this long starts the retries afresh
_LOST = "lost the connection"
_UNANSWERED = "no MQTT answer; check the port, TLS and the client certificate"
_MAX_UNACKNOWLEDGED = 100
_MAX_HELD_BACK = 32
# A broker answers in order, so unsubscribing from nothing shows that it has dealt with all before.
_NO_TOPIC = "voltmesh"
_SEND_BUFFER_BYTES = 64 * 1024  # bounds what the kernel can hold back on a stalled connection
_DISCARD_UNSENT = struct.pack("ii", 1, 0)  # SO_LINGER: on, for no time
_BROKERS_PATIENCE = 1.5  # keep-alive periods, by the standard
_HELD_UP = "left the connection: this process was held up, so what waits on it is stale"


class MqttLink:
    """`will` is a topic and a payload, retained. The callbacks run on the event loop.

    A broker clears the retain flag for those who are subscribed already. For the one topic
    `never_retained` the link finds the flag out: it holds each message back and subscribes
    again, which makes the broker show what it retains.
    """

    def __init__(
        self,
        config: MqttConfig,
        client_id: str,
        subscriptions: Sequence[str],
        on_message: Callable[[Delivery], None],
        on_connect: Callable[[], None] = lambda: None,
        will: tuple[str, bytes] | None = None,
        never_retained: str | None = None,
    ) -> None:
        self.connected = False
        self.problem: str | None = None  # why it is not connected, once that is known
        self.connects = 0
        self.unsent = 0
        self._config = config
        self._password = config.password()
        self._tls = config.tls_context()
        self._client_id = client_id
        self._subscriptions = subscriptions
        self._on_message = on_message
        self._on_connect = on_connect
        self._will = will
        self._client: paho.Client | None = None
        self._fd = -1
        self._has_room = asyncio.Event()
        self._fresh_until_s = 0.0
        self._never_retained = never_retained
        self._held_back: dict[int | None, bytes] = {}  # by the id of the request that ends the wait
        self._retained_payload: bytes | None = None
        self._replays = ReplayFilter(on_message)

    def publish(self, topic: str, payload: bytes, *, retain: bool = False, qos: int = 0) -> bool:
        """Send now or not at all. A QoS 0 message is dropped while the socket is backed up."""
        client = self._client
        if client is None or not self.connected or (qos == 0 and client.want_write()):
            self.unsent += 1
            return False
        sent = client.publish(topic, payload, qos, retain).rc == paho.MQTT_ERR_SUCCESS
        self.unsent += not sent
        self._watch_writes(client)
        return sent

    async def make_room(self, until_s: float) -> None:
        """Wait while the socket is backed up, but not past `until_s` on the monotonic clock."""
        left_s = until_s - time.monotonic()
        if self._client and self._client.want_write() and left_s > 0:
            self._has_room.clear()
            with contextlib.suppress(TimeoutError):
                async with asyncio.timeout(left_s):
                    await self._has_room.wait()

    async def disconnect(self, timeout_s: float = 1.0) -> None:
        """Say goodbye after all that was published, so that the will does not fire.

        Cancel `run` next, or it connects again.
        """
        if (client := self._client) is None:
            return
        self.problem = _LOST  # expected, so not worth a warning
        ended = client.user_data_get()
        client.on_unsubscribe = self._leave
        client.unsubscribe(_NO_TOPIC)
        self._watch_writes(client)
        await asyncio.wait([ended], timeout=timeout_s)

    async def run(self) -> None:
        """Keep the connection up until cancelled."""
        loop = asyncio.get_running_loop()
        retry_s = _FIRST_RETRY_S
        while True:
            began_s = loop.time()
            problem = await self._session()
            if problem != self.problem:
                log.warning("%s: broker %s: %s", self._client_id, self._config.url, problem)
            self.problem = problem
            if loop.time() - began_s > _STABLE_S:
                retry_s = _FIRST_RETRY_S
            # Jitter keeps a fleet from storming a broker that has just come back.
            await asyncio.sleep(retry_s * random.uniform(0.5, 1.0))
            retry_s = min(2 * retry_s, _LAST_RETRY_S)

    async def _session(self) -> str:
        """One connection from start to end. Returns why it ended."""
        loop = asyncio.get_running_loop()
        client = self._new_client()
        ended: asyncio.Future[str] = loop.create_future()
        if failure := await self._open(client):
            return failure
        sock = client.socket()
        if not isinstance(sock, socket.socket):
            return _UNANSWERED
        self._client, self._fd = client, sock.fileno()
        try:
            sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _SEND_BUFFER_BYTES)
            # Or the kernel would go on sending a dead connection's backlog after we close it.
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, _DISCARD_UNSENT)
            client.user_data_set(ended)
            client.on_connect = self._acknowledged
            client.on_message = self._received
            client.on_subscribe = self._subscribed
            client.on_unsubscribe = self._caught_up
            client.on_socket_close = self._closed
            loop.add_reader(self._fd, self._read, client, sock, ended)
            keepalive_s = self._config.keepalive_s
            while not ended.done():
                self._fresh_until_s = time.monotonic() + _BROKERS_PATIENCE * keepalive_s
                client.loop_misc()
                self._watch_writes(client)
                await asyncio.wait([ended], timeout=min(1.0, keepalive_s / 4))
                if not ended.done() and time.monotonic() > self._fresh_until_s:
                    return _HELD_UP
            return ended.result()
        except OSError as error:
            return f"lost the connection: {error}"
        finally:
            self._closed(client, ended, None)
            client.on_socket_close = None
            sock.close()

    def _new_client(self) -> paho.Client:
        client = paho.Client(
            CallbackAPIVersion.VERSION2, self._client_id, reconnect_on_failure=False
        )
        client.max_queued_messages_set(_MAX_UNACKNOWLEDGED)
        client.max_inflight_messages_set(_MAX_UNACKNOWLEDGED)
        if self._config.username:
            client.username_pw_set(self._config.username, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        if self._will:
            client.will_set(*self._will, qos=1, retain=True)
        return client

    async def _open(self, client: paho.Client) -> str | None:
        """DNS, TCP and TLS block, so they get a thread: not the executor's, which Modbus shares
        and which would hold up the exit of the process."""
        loop = asyncio.get_running_loop()
        opened = asyncio.Event()
        failure: str | None = None

        def connect() -> None:
            nonlocal failure
            try:
                client.connect(*self._config.address(), round(self._config.keepalive_s))
            except ssl.SSLCertVerificationError as error:
                failure = (
                    f"certificate refused: {error.verify_message}; check ca_file and the clock"
                )
            except (OSError, ValueError) as error:
                failure = f"cannot connect: {getattr(error, 'strerror', None) or error}"
            with contextlib.suppress(RuntimeError):  # the loop has closed
                loop.call_soon_threadsafe(opened.set)

        threading.Thread(target=connect, name="mqtt-connect", daemon=True).start()
        await opened.wait()
        return failure

    def _acknowledged(
        self, client: paho.Client, ended: asyncio.Future[str], _: Any, code: ReasonCode, __: Any
    ) -> None:
        if code.is_failure:
            ended.set_result(f"refused the connection: {code}; check username and password")
            return
        if self._subscriptions:
            client.subscribe([(topic, 0) for topic in self._subscriptions])
        log.info("%s: connected to %s", self._client_id, self._config.url)
        self.connected, self.problem = True, None
        self.connects += 1
        self._replays.start()
        self._on_connect()

    def _subscribed(
        self, _client: paho.Client, _ended: Any, _id: int, codes: list[ReasonCode], _: Any
    ) -> None:
        if len(codes) != len(self._subscriptions):
            return  # the question about `never_retained`
        for topic, code in zip(self._subscriptions, codes, strict=True):
            if code.is_failure:
                log.warning("%s: the broker does not let it read %s", self._client_id, topic)

    def _leave(self, client: paho.Client, *_: Any) -> None:
        if isinstance(sock := client.socket(), socket.socket):  # the goodbye must get out
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, bytes(len(_DISCARD_UNSENT)))
        client.disconnect()

    def _received(self, client: paho.Client, _ended: Any, message: paho.MQTTMessage) -> None:
        topic, payload = message.topic, bytes(message.payload)
        if topic != self._never_retained or (message.retain and not self._held_back):
            self._on_message(Delivery(topic, payload, bool(message.retain)))
        elif message.retain:
            self._retained_payload = payload
        elif len(self._held_back) < _MAX_HELD_BACK and self._replays.is_news(payload):
            client.subscribe(topic)
            self._held_back[client.unsubscribe(_NO_TOPIC)[1]] = payload

    def _caught_up(self, _client: paho.Client, _ended: Any, request_id: int, *_: Any) -> None:
        if (payload := self._held_back.pop(request_id, None)) is not None:
            retained = payload == self._retained_payload
            self._replays.pass_on(Delivery(self._never_retained or "", payload, retained))
        if not self._held_back:
            self._retained_payload = None

    def _closed(self, _client: paho.Client, ended: asyncio.Future[str], _sock: Any) -> None:
        if self._client is not None:
            ended.get_loop().remove_reader(self._fd)
            ended.get_loop().remove_writer(self._fd)
        if not ended.done():
            ended.set_result(_LOST if self.connected else _UNANSWERED)
        self._client, self.connected = None, False
        self._has_room.set()
        self._held_back.clear()
        self._replays.start()

    def _read(self, client: paho.Client, sock: socket.socket, ended: asyncio.Future[str]) -> None:
        if time.monotonic() > self._fresh_until_s:
            return  # `_session` is overdue, and ends the connection next
        try:
            client.loop_read()
            # Bytes that TLS has already decrypted do not make the socket readable again.
            while isinstance(sock, ssl.SSLSocket) and self._client and sock.pending():
                client.loop_read()
        except Exception as error:  # paho lets a garbled packet escape as any kind of error
            if not ended.done():
                ended.set_result(f"could not handle a packet: {error!r}")
        self._watch_writes(client)

    def _watch_writes(self, client: paho.Client) -> None:
        if client is self._client and client.want_write():
            asyncio.get_running_loop().add_writer(self._fd, self._write, client)

    def _write(self, client: paho.Client) -> None:
        client.loop_write()
        if client is self._client and not client.want_write():
            asyncio.get_running_loop().remove_writer(self._fd)
            self._has_room.set()
