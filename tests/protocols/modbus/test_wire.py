"""Transports, late replies and noise."""

import asyncio
import random
import signal
import subprocess

import pytest
from pymodbus.client import AsyncModbusSerialClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from protocols.device import DeviceError, Setpoint
from protocols.errors import FieldError, InputError
from protocols.modbus.channel import Channel
from protocols.modbus.config import DeviceConfig
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool, RefusedError, SilenceError
from protocols.modbus.profile import Pacing
from protocols.modbus.url import Endpoint, parse_url
from simulator.devices.faults import Faults
from simulator.devices.server import SerialServer, Unit
from testkit.support import need_program, running, until, wait_for
from tests.protocols.modbus.rig import FakeMachine, ImageUnit, running_daemon, serving, write_node
from voltmesh.ports import free_ports


@pytest.fixture
def line(tmp_path):
    """The two ends of a pseudo-terminal pair."""
    ends = tmp_path / "a", tmp_path / "b"
    socat = subprocess.Popen([need_program("socat"), *(f"pty,raw,echo=0,link={e}" for e in ends)])
    try:
        wait_for(lambda: all(end.exists() for end in ends))
        yield ends
    finally:
        socat.terminate()
        socat.wait()


@pytest.fixture
async def pool():
    pool = LinkPool()
    yield pool
    pool.close()


async def test_an_inverter_and_its_meter_share_a_serial_line(line, tmp_path):
    machine, load = FakeMachine(), FakeMachine("meter")
    machine.volts, load.available_w = 241.5, 1234.5
    server = SerialServer([Unit(machine), Unit(load, "eastron-sdm630", unit=2)], f"rtu://{line[0]}")
    await server.start()
    url = f"rtu://{line[1]}?baud=115200"
    node = write_node(tmp_path, url, meter={"url": url, "unit": 2, "profile": "eastron-sdm630"})
    async with running_daemon(node) as daemon:
        await until(lambda: machine.held("q") == pytest.approx(-2200, abs=15))
        assert (await daemon.meter.channel.read("input", 52, 2)) == [0x449A, 0x5000]
        assert (daemon.meter.errors, daemon.meter.info.manufacturer) == (0, "Eastron")
    assert machine.held("q") is None
    await server.stop()


async def test_pymodbus_reads_the_serial_server(line):
    server = SerialServer([Unit(FakeMachine())], f"rtu://{line[0]}")
    await server.start()
    async with AsyncModbusSerialClient(str(line[1]), baudrate=9600) as client:
        assert (await client.read_holding_registers(40000, count=2)).registers == [0x5375, 0x6E53]
    await server.stop()


@pytest.mark.parametrize("scheme", ["tcp", "rtu+tcp", "rtu"])
async def test_the_link_against_a_pymodbus_server(scheme, line, pool):
    device = SimDevice(7, [SimData(100, values=[1, 2, 3, 4], datatype=DataType.REGISTERS)])
    if scheme == "rtu":
        server, url = ModbusSerialServer(device, port=str(line[0])), f"rtu://{line[1]}"
    else:
        port, framer = free_ports(1), "socket" if scheme == "tcp" else "rtu"
        server = ModbusTcpServer(device, framer=framer, address=("127.0.0.1", port))
        url = f"{scheme}://127.0.0.1:{port}"
    await server.serve_forever(background=True)
    channel = Channel(pool.get(url), 7, Pacing(timeout_s=20))
    await channel.open()
    await channel.write(100, [0xFFFE])
    await channel.write(102, [30, 40])
    assert await channel.read("holding", 100, 4) == [0xFFFE, 2, 30, 40]
    assert await channel.read_if_there("holding", 300, 1) is None
    await server.shutdown()


@pytest.mark.parametrize("framing", ["tcp", "rtu"])
@pytest.mark.parametrize("every", [2, 3, 5])
async def test_a_late_reply_never_answers_another_request(framing, every, pool):
    """Each word holds its address. Two channels share the unit, and some reads are refused."""
    unit = ImageUnit({n: n for n in range(100)}, faults=Faults(late_reply_every=every))
    chance, answered = random.Random(every), 0
    async with serving(unit, framing=framing) as server:
        channels = [Channel(pool.get(server.url), 1, Pacing(timeout_s=0.02)) for _ in range(2)]
        await channels[0].open()
        while answered < 12:
            address = chance.randrange(0, 130, 10)
            try:
                words = await chance.choice(channels).read("holding", address, 4)
                assert words == list(range(address, address + 4))
            except RefusedError:
                assert address >= 100
            except SilenceError:
                if (framing, every) != ("rtu", 2):  # there, no reply can ever be trusted
                    continue
            answered += 1


async def test_a_late_refusal_is_not_taken_for_the_next_read(pool):
    unit = ImageUnit({0: 7}, faults=Faults(late_reply_every=1))
    async with serving(unit, framing="rtu") as server:
        channel = Channel(pool.get(server.url), 1, Pacing(timeout_s=0.1))
        await channel.open()
        with pytest.raises(SilenceError):
            await channel.read("holding", 50, 2)
        await until(lambda: server.bus.requests)
        unit.faults, channel.pacing = Faults(), Pacing(timeout_s=20)
        assert await channel.read("holding", 0, 1) == [7]


@pytest.mark.parametrize("scheme", ["tcp", "rtu+tcp"])
async def test_noise_is_a_device_error(scheme, pool):
    chance = random.Random(1)

    class Babbler(asyncio.Protocol):
        def connection_made(self, transport):
            self.transport = transport

        def data_received(self, data):
            self.transport.write(
                data[: chance.randrange(8)] + chance.randbytes(chance.randrange(40))
            )

    loop, crashes = asyncio.get_running_loop(), []
    loop.set_exception_handler(lambda _, context: crashes.append(context))
    server = await loop.create_server(Babbler, "127.0.0.1", 0)
    url = f"{scheme}://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    channel = Channel(pool.get(url), 1, Pacing(timeout_s=0.002))
    for _ in range(150):
        await channel.open()
        with pytest.raises(DeviceError):
            await channel.read("holding", 0, 50)
    server.close()
    assert not crashes


async def test_a_dead_device_does_not_delay_another_node(tmp_path):
    machine = FakeMachine()
    machine.volts = 241.5
    dead = Unit(FakeMachine(), faults=Faults(deaf_after_connect_s=86_400))
    async with serving(Unit(machine)) as good, serving(dead) as silent:
        stuck = write_node(tmp_path, silent.url, "a", device={"timeout_s": 60})
        with running("run", stuck, write_node(tmp_path, good.url, "b")) as process:
            # Had they taken turns, b would get one cycle for each of a's timeouts.
            await until(lambda: machine.held("q") == pytest.approx(-2200, abs=15), 50)
            await until(lambda: good.bus.requests > 100, 50)
            assert (silent.bus.connections, silent.bus.requests) == (1, 0)
            process.send_signal(signal.SIGTERM)
            assert await asyncio.to_thread(process.wait) == 0
    assert machine.held("q") is None


async def test_a_silent_meter_leaves_the_shared_line_to_the_inverter(pool):
    machine = FakeMachine()
    async with serving(Unit(machine), framing="rtu") as server:
        inverter = Driver(DeviceConfig(server.url), pool, 0.02)
        meter = Driver(DeviceConfig(server.url, 2, timeout_s=0.02), pool, 0.02, meter=True)
        for q_var in (100, 200, 300):
            with pytest.raises(DeviceError, match="unit 2"):
                await meter.read()
            await inverter.read()
            await inverter.write(Setpoint(q_var=q_var))
            assert machine.held("q") == q_var
        meter.close()
        assert (inverter.errors, server.bus.connections) == (0, 1)


def test_urls():
    assert parse_url(" tcp://Inverter.local/ ") == Endpoint("tcp", "inverter.local", 502)
    assert parse_url("rtu+tcp://[::1]:4196") == Endpoint("rtu+tcp", "::1", 4196)
    serial = parse_url("rtu:///dev/ttyUSB0?baud=19200&parity=e&stopbits=2")
    assert serial == Endpoint("rtu", "/dev/ttyUSB0", 0, 19200, "E", 2)


@pytest.mark.parametrize(
    ("url", "cure"),
    [
        ("inverter.local:502", "write tcp://HOST:502"),
        ("tcp://inverter:99999", "write tcp://HOST:502"),
        ("rtu://dev/ttyUSB0", "three slashes"),
        ("rtu:///dev/ttyUSB0?baudrate=9600", "did you mean 'baud'"),
        ("rtu:///dev/ttyUSB0?parity=none", "N, E, O"),
        ("rtu:///dev/ttyUSB0?baud=fast", "such as 9600"),
    ],
)
def test_a_wrong_url_gets_its_cure(url, cure):
    with pytest.raises(FieldError, match=cure):
        parse_url(url)


async def test_one_line_cannot_have_two_speeds(pool):
    pool.get("rtu:///dev/ttyUSB0?baud=9600")
    with pytest.raises(InputError, match="different settings"):
        pool.get("rtu:///dev/ttyUSB0?baud=19200")
