"""A broker that sends the last command again after every subscription, without the retain flag."""

import asyncio
from contextlib import asynccontextmanager, suppress

import pytest

from protocols.mqtt.config import MqttConfig
from protocols.mqtt.link import MqttLink
from testkit.support import until

TOPIC = "voltmesh/lab/pv/command"
CONNECT, SUBSCRIBE, UNSUBSCRIBE = 1, 8, 10


class Broker:
    """Just enough of MQTT 3.1.1, for packets of under 128 bytes."""

    def __init__(self, replays, last):
        self.replays, self.last, self.subscriptions = replays, last, 0

    def publish(self, payload):
        self.last = payload
        body = len(TOPIC).to_bytes(2) + TOPIC.encode() + payload
        self._writer.write(bytes([0x30, len(body)]) + body)

    async def serve(self, reader, writer):
        self._writer = writer
        with suppress(asyncio.IncompleteReadError, ConnectionError):
            while True:
                first, length = await reader.readexactly(2)
                packet_id = (await reader.readexactly(length))[:2]
                if first >> 4 == CONNECT:
                    writer.write(bytes([0x20, 2, 0, 0]))
                elif first >> 4 == UNSUBSCRIBE:
                    writer.write(bytes([0xB0, 2]) + packet_id)
                elif first >> 4 == SUBSCRIBE:
                    writer.write(bytes([0x90, 3]) + packet_id + bytes(1))
                    self.subscriptions += 1
                    if self.replays and self.last:
                        asyncio.get_running_loop().call_later(0.2, lambda: self.publish(self.last))
        writer.close()


@asynccontextmanager
async def listening(broker):
    heard = []
    async with await asyncio.start_server(broker.serve, "127.0.0.1") as server:
        config = MqttConfig(f"mqtt://127.0.0.1:{server.sockets[0].getsockname()[1]}")
        link = MqttLink(config, "id", [TOPIC], heard.append, never_retained=TOPIC)
        task = asyncio.create_task(link.run())
        await until(lambda: broker.subscriptions)
        try:
            yield heard
        finally:
            task.cancel()
            await asyncio.wait([task])


async def test_an_old_command_counts_as_retained_and_a_new_one_arrives_once():
    broker = Broker(replays=True, last=b"old")
    async with listening(broker) as heard:
        await until(lambda: heard)
        broker.publish(b"new")
        await asyncio.sleep(0.7)  # long enough for three more copies
    assert [(each.payload, each.retained) for each in heard] == [(b"old", True), (b"new", False)]


@pytest.mark.parametrize("second", [b"a", b"b"])
async def test_an_honest_broker_s_first_commands_all_arrive_in_order(second):
    broker = Broker(replays=False, last=None)
    async with listening(broker) as heard:
        broker.publish(b"a")
        broker.publish(second)
        await until(lambda: len(heard) == 2)
    assert [(each.payload, each.retained) for each in heard] == [(b"a", False), (second, False)]


async def test_a_sender_who_repeats_a_command_until_it_is_answered_is_heard():
    broker = Broker(replays=False, last=None)
    async with listening(broker) as heard:
        while not heard:
            broker.publish(b"again")
            await asyncio.sleep(0.1)
    assert not any(each.retained for each in heard)
