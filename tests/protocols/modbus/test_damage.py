"""Replies that gateways and adapters damage, and units that are dead on a shared line."""

import asyncio
import random
import time

import pytest
from pymodbus.pdu.register_message import ReadHoldingRegistersRequest

from protocols.device import DeviceError
from protocols.modbus import connection
from protocols.modbus.channel import Channel
from protocols.modbus.link import LinkPool, MalformedError, RefusedError, SilenceError
from protocols.modbus.patience import Patience
from protocols.modbus.profile import Pacing
from protocols.modbus.replies import describe_damage, find_rtu_reply, find_tcp_reply
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from testkit.support import until
from tests.protocols.modbus.rig import FakeMachine, ImageUnit, running_daemon, serving, write_node


@pytest.fixture(autouse=True)
def short_quiet(monkeypatch):
    monkeypatch.setattr(connection, "_QUIET_S", 0.01)


@pytest.fixture
async def channel_to():
    pool = LinkPool()

    async def connect(url, unit=1, timeout_s=0.3):
        channel = Channel(pool.get(url), unit, Pacing(timeout_s=timeout_s))
        await channel.open()
        return channel

    yield connect
    pool.close()


HARMLESS = ["noise-around", "wrong-length", "zero-unit", "zero-transaction", "twice"]
IN_RECEIPTS = ["cut-short", "last-byte", "wrong-function"]


@pytest.mark.parametrize(
    ("framing", "faults"),
    [
        ("rtu", Faults(echoes_requests=True)),
        ("rtu", Faults(echoes_requests=True, damage="noise-around")),
        ("rtu", Faults(damage="last-byte", damage_every=5)),
        *(("tcp", Faults(damage=damage)) for damage in HARMLESS),
        *(
            (framing, Faults(damage=damage, damages_only_writes=True))
            for framing in ("tcp", "rtu")
            for damage in IN_RECEIPTS
        ),
    ],
)
async def test_the_daemon_steers_through_damage(framing, faults, tmp_path):
    machine = FakeMachine(volts=230)
    machine.volts = 241.5
    async with serving(Unit(machine, faults=faults), framing=framing) as server:
        async with running_daemon(write_node(tmp_path, server.url)) as daemon:
            await until(lambda: machine.held("q") == pytest.approx(-2200, abs=15))
            assert daemon.device.errors == 0
            assert {r.voltage_v for r in daemon.readings} <= {None, 241.5}
        assert machine.held("q") is None


@pytest.mark.parametrize(
    ("framing", "damage", "cause"),
    [
        ("tcp", "cut-short", r"2 bytes of data and not 4.*\(11 bytes: 00 0\d 00 00 00 07 01 03"),
        ("tcp", "wrong-function", "answers function 4 and not 3"),
        ("rtu", "last-byte", "checksum is wrong; check the baud rate"),
        ("rtu", "cut-short", "cut short"),
    ],
)
async def test_a_damaged_read_says_what_arrived(framing, damage, cause, channel_to):
    unit = ImageUnit({0: 1, 1: 2}, faults=Faults(damage=damage))
    async with serving(unit, framing=framing) as server:
        with pytest.raises(MalformedError, match=cause):
            await (await channel_to(server.url)).read("holding", 0, 2)


async def test_a_damaged_receipt_of_a_write_that_failed_is_an_error(channel_to):
    unit = ImageUnit({0: 1}, faults=Faults(damage="last-byte", damages_only_writes=True))
    unit.write = lambda address, words: None
    async with serving(unit) as server:
        with pytest.raises(MalformedError, match="register 0 does not hold the new value"):
            await (await channel_to(server.url)).write(0, [5])


async def test_an_echo_hides_neither_a_refusal_nor_silence(channel_to):
    async with serving(
        Unit(FakeMachine(), faults=Faults(echoes_requests=True)), framing="rtu"
    ) as s:
        channel = await channel_to(s.url, timeout_s=5)
        await channel.read("holding", 40_000, 2)
        with pytest.raises(RefusedError, match="refused a write"):
            await channel.write(40_000, [5])
        with pytest.raises(SilenceError):
            await (await channel_to(s.url, 9, 0.05)).write(40_000, [5])


def test_no_change_to_an_rtu_reply_gives_other_data():
    request = ReadHoldingRegistersRequest(address=0x6B, count=3, dev_id=0x11)
    frame = bytes.fromhex("11 03 06 AE41 5652 4340 49AD")
    assert find_rtu_reply(frame, request) == frame[1:-2]
    chance = random.Random(2)
    for _ in range(3000):
        data = bytearray(frame)
        at = chance.randrange(len(data))
        data[at : at + chance.randrange(3)] = chance.randbytes(chance.randrange(3))
        assert find_rtu_reply(bytes(data), request) in (None, frame[1:-2])
        assert find_tcp_reply(bytes(data), request, 1) is None
        for is_tcp in (False, True):
            assert f"{len(data)} bytes" in describe_damage(bytes(data), request, is_tcp)


async def test_a_dead_unit_gives_up_a_shared_line_long_before_its_timeout(channel_to):
    async with serving(ImageUnit({0: 7}), framing="rtu") as server:
        alive, dead = await channel_to(server.url, 1, 50), await channel_to(server.url, 2, 50)
        began_s = time.monotonic()
        lost, found = await asyncio.gather(
            dead.read("holding", 0, 1), alive.read("holding", 0, 1), return_exceptions=True
        )
    assert (type(lost), found) == (SilenceError, [7])
    assert time.monotonic() - began_s < 25


async def test_a_slow_unit_on_a_shared_line_is_learned_from_its_late_reply(channel_to):
    slow = ImageUnit({0: 7, 1: 8}, faults=Faults(stall_every=1, stall_s=0.4))
    async with serving(slow, framing="rtu") as server:
        channel = await channel_to(server.url, 1, 50)
        await channel_to(server.url, 2)
        with pytest.raises(DeviceError):
            await channel.read("holding", 0, 1)
        await until(lambda: not channel.link.is_silent(1))
        assert await channel.read("holding", 0, 2) == [7, 8]


def test_a_silent_unit_gets_its_whole_timeout_now_and_then():
    patience, full_waits_s = Patience(), []
    for now_s in range(0, 1300, 10):
        if patience.ask(now_s) > 1:
            full_waits_s.append(now_s)
        patience.missed(now_s)
    assert full_waits_s == [60, 660, 1260]
