"""The broker connection on its own, and its settings."""

import asyncio
import signal
import socket
import time
from contextlib import asynccontextmanager

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.config import load_node
from protocols.errors import FieldError, InputError
from protocols.mqtt.config import MqttConfig
from protocols.mqtt.link import MqttLink
from testkit.support import Watcher, until
from tests.protocols.modbus.rig import write_node

TOPIC = "voltmesh/lab/pv/peer"
CONNACK = bytes([0x20, 2, 0, 0])


@asynccontextmanager
async def linked(url, subscriptions=(), **keys):
    heard = []
    link = MqttLink(MqttConfig(url, **keys), "one-id", subscriptions, heard.append)
    link.heard = heard
    task = asyncio.create_task(link.run())
    try:
        yield link
    finally:
        assert not task.done(), task.result()
        task.cancel()
        await asyncio.wait([task])


@asynccontextmanager
async def played_by_hand(subscriptions=(), **keys):
    """A link, and the broker's end of its first connection, which has been accepted."""
    loop = asyncio.get_running_loop()
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.setblocking(False)
        server.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        url = f"mqtt://127.0.0.1:{server.getsockname()[1]}"
        async with linked(url, subscriptions, **keys) as link:
            with (await loop.sock_accept(server))[0] as broker:
                await loop.sock_recv(broker, 1000)
                broker.send(CONNACK)
                await until(lambda: link.connected)
                yield link, broker


async def hears_itself(link, payload):
    await until(lambda: link.publish(TOPIC, payload) and payload in [m.payload for m in link.heard])


async def test_after_a_restart_it_subscribes_again_and_sends_nothing_old(mosquitto):
    async with linked(mosquitto.url, [TOPIC]) as link:
        await hears_itself(link, b"before")
        mosquitto.process.send_signal(signal.SIGSTOP)
        assert link.publish(TOPIC, b"unacknowledged", qos=1)
        mosquitto.kill()
        await until(lambda: not link.connected)
        assert not link.publish(TOPIC, b"meanwhile", qos=1)
        link.heard.clear()
        mosquitto.start()
        await hears_itself(link, b"after")
    assert {delivery.payload for delivery in link.heard} == {b"after"}


async def test_a_stalled_connection_holds_little_and_its_backlog_dies_with_it():
    async with played_by_hand(keepalive_s=1) as (link, broker):
        for qos, most in ((0, 200), (1, 100)):
            assert 0 < sum(link.publish(TOPIC, bytes(1000), qos=qos) for _ in range(2000)) <= most
        await until(lambda: not link.connected)
        received = 0
        with pytest.raises(ConnectionResetError):
            while data := await asyncio.get_running_loop().sock_recv(broker, 2**20):
                received += len(data)
        assert received < 10_000  # what had reached the broker's side before


async def test_what_arrived_while_the_process_was_frozen_is_not_delivered(mosquitto):
    with Watcher(mosquitto.port) as watcher:
        async with linked(mosquitto.url, [TOPIC], keepalive_s=1) as link:
            await hears_itself(link, b"before")
            watcher.client.publish(TOPIC, "during")
            time.sleep(1.6)  # the freeze itself
            await hears_itself(link, b"after")
    assert b"during" not in [delivery.payload for delivery in link.heard]


async def test_two_clients_with_one_id_evict_each_other_ever_more_slowly(mosquitto):
    """No daemon shares its id. This is the link's own defence."""
    began_s = time.monotonic()
    async with linked(mosquitto.url) as one, linked(mosquitto.url) as other:
        await until(lambda: min(one.connects, other.connects) >= 4)
    assert time.monotonic() - began_s > 2 * (0.05 + 0.1 + 0.2) - 0.2


async def test_a_refused_subscription_is_logged(caplog):
    async with played_by_hand(["a", "b"]) as (_link, broker):
        broker.send(bytes([0x90, 4, 0, 1, 0x00, 0x80]))
        await until(lambda: "does not let it read b" in caplog.text)
    assert "read a" not in caplog.text


@pytest.mark.parametrize(
    "garbage",
    [b"\x30\x01\x00", b"\x30\x04\x00\x02\xff\xfe", b"\xf0\x00", b"\x30" + b"\xff" * 6, b"\x90\x00"],
)
async def test_a_garbled_packet_costs_one_connection(garbage):
    async with played_by_hand() as (link, broker):
        broker.send(garbage)
        await until(lambda: link.problem)
        assert not link.connected


@given(st.text("mqts:/[]@?#%.-_ \n\tä09", max_size=12), st.sampled_from(["", "mqtt://"]))
def test_a_url_is_refused_or_has_a_plain_host(text, start):
    try:
        host, port = MqttConfig(start + text).address()
    except FieldError:
        return
    assert host.isprintable() and not set(host) & set(" #/@") and 0 < port < 65_536


@pytest.mark.parametrize(
    ("url", "address"),
    [
        ("mqtt://Broker.local", ("broker.local", 1883)),
        ("MQTTS://küche/", ("küche", 8883)),
        ("mqtt://[::1]:1884", ("::1", 1884)),
    ],
)
def test_urls(url, address):
    assert MqttConfig(url).address() == address


@pytest.mark.parametrize("saved", [b"pw d", b"pw d \r\n\r\n", "pw d\n".encode("utf-16")])
def test_a_password_file_is_read_however_it_was_saved(tmp_path, saved):
    (tmp_path / "pw").write_bytes(saved)
    assert MqttConfig("mqtt://a", "pv", str(tmp_path / "pw")).password() == "pw d"


@pytest.mark.parametrize(
    ("keys", "cure"),
    [
        ({"url": "mqtt://pv:hunter2@127.0.0.1"}, "keep credentials out of the URL"),
        ({"url": "mqtt://127.0.0.1?password=hunter2"}, "keep credentials out of the URL"),
        ({"password": "hunter2"}, "password_"),
        ({"password_env": "hunter2"}, "not set"),
        ({"password_env": "GARBLED"}, "not one line"),
        ({"password_file": "two-lines"}, "the password alone"),
        ({"password_file": "empty"}, "the password alone"),
        ({"keepalive_s": 100_000}, "keepalive_s"),
        ({"ca_file": "two-lines"}, "use mqtts://"),
        ({"url": "mqtts://127.0.0.1", "ca_file": "two-lines"}, "PEM"),
    ],
)
def test_a_mistake_is_explained_without_repeating_the_password(tmp_path, monkeypatch, keys, cure):
    monkeypatch.setenv("GARBLED", "hunter2\udcff")
    (tmp_path / "two-lines").write_text("pv\nhunter2\n")
    (tmp_path / "empty").touch()
    mqtt = {"url": "mqtt://127.0.0.1", "username": "pv"} | keys
    with pytest.raises(InputError, match=rf"pv.yaml:\d+: mqtt.*{cure}") as refusal:
        load_node(write_node(tmp_path, "tcp://127.0.0.1:1", mqtt=mqtt))
    assert "hunter2" not in str(refusal.value).replace(str(tmp_path), "")
