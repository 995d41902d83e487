"""One daemon, while what it depends on is away, slow or doubled."""

import asyncio
import contextlib
import json
import os
import signal
import socket
import threading
import time

import pytest

from controller.daemon import service
from controller.daemon.ticker import Ticker
from controller.peers import MAX_PAYLOAD_BYTES
from protocols.mqtt.messages import Delivery
from simulator.devices.faults import Faults
from simulator.devices.server import DeviceServer
from simulator.devices.unit import Unit
from testkit.scenarios import saved, street
from testkit.support import Mosquitto, Watcher, until, voltmesh
from tests.protocols.modbus.rig import FakeMachine, cycles, running_daemon, serving, write_node
from tests.system.rig import command
from voltmesh.ports import free_ports

CURVE_VAR = pytest.approx(-2200, abs=20)  # at 1.05 pu
NOWHERE = "tcp://127.0.0.1:1"


@pytest.fixture
async def inverter():
    machine = FakeMachine(volts=241.5)
    async with serving(Unit(machine)) as server:
        machine.url, machine.server = server.url, server
        yield machine


async def keeps_steering(machine):
    for volts, q_var in ((230, pytest.approx(0, abs=20)), (241.5, CURVE_VAR)):
        machine.volts = volts
        await until(lambda q_var=q_var: machine.held("q") == q_var)


async def stopped(process, number=signal.SIGTERM):
    return await asyncio.to_thread(process.stop, number)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
async def test_it_starts_alone_finds_device_and_broker_and_leaves_both_cleanly(
    tmp_path, processes, number
):
    machine, broker = FakeMachine(volts=241.5), Mosquitto(tmp_path)
    unit = Unit(machine, faults=Faults(no_revert_timers=True))
    server = DeviceServer([unit], "127.0.0.1", free_ports(1))
    path = write_node(tmp_path, f"tcp://127.0.0.1:{server.port}", mqtt={"url": broker.url})
    daemon = processes.voltmesh("run", path)
    await until(lambda: daemon.has_logged("mode no-device") and daemon.has_logged("cannot connect"))
    await server.start()
    try:
        await keeps_steering(machine)
        with broker, Watcher(broker.port) as watcher:
            await until(lambda: watcher.last("pv/telemetry").get("mode") == "active")
            await until(lambda: watcher.last("pv/status") == "online")
            assert await stopped(daemon, number) == 0
            assert machine.held("q") is None
            await until(lambda: watcher.last("pv/status") == "offline")
            with Watcher(broker.port) as latecomer:
                assert await until(lambda: latecomer.last("pv/status")) == "offline"
            assert watcher.seen["pv/status"].count("offline") == 1  # its own word, and no will
    finally:
        await server.stop()
    assert daemon.log.count("cannot connect") == 1


async def test_it_stops_cleanly_with_the_device_gone_and_the_broker_frozen(
    tmp_path, processes, mosquitto, inverter
):
    path = write_node(tmp_path, inverter.url, mqtt={"url": mosquitto.url})
    daemon = processes.voltmesh("run", path)
    await until(lambda: daemon.has_logged("connected to"))
    await keeps_steering(inverter)
    mosquitto.process.send_signal(signal.SIGSTOP)
    await keeps_steering(inverter)
    await inverter.server.stop()
    assert await stopped(daemon) == 0
    assert "could not release the device" in daemon.log


async def test_the_cycle_does_not_wait_for_dns(tmp_path, inverter, monkeypatch):
    asked, over = threading.Event(), threading.Event()

    def never_resolves(*_args, **_options):
        asked.set()
        over.wait()
        raise socket.gaierror

    monkeypatch.setattr(socket, "getaddrinfo", never_resolves)
    path = write_node(tmp_path, inverter.url, mqtt={"url": "mqtt://localhost:1"})
    try:
        async with running_daemon(path):
            await until(asked.is_set)
            await keeps_steering(inverter)
        assert inverter.held("q") is None  # nor does the way out
    finally:
        over.set()


@pytest.mark.parametrize("scheme", ["mqtt", "mqtts"])
async def test_the_cycle_does_not_wait_for_a_broker_that_accepts_and_says_nothing(
    tmp_path, inverter, scheme
):
    with socket.create_server(("127.0.0.1", 0)) as mute:
        mqtt = {"url": f"{scheme}://127.0.0.1:{mute.getsockname()[1]}", "keepalive_s": 600}
        async with running_daemon(write_node(tmp_path, inverter.url, mqtt=mqtt)) as daemon:
            await keeps_steering(inverter)
            assert daemon.station.link.unsent > 0


async def test_the_cycle_does_not_wait_for_a_log_that_nobody_reads(
    tmp_path, processes, mosquitto, inverter
):
    reader, writer = os.pipe()
    processes.callback(os.close, reader)
    processes.callback(os.close, writer)
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, b"\n")
    os.set_blocking(writer, True)
    path = write_node(tmp_path, inverter.url, mqtt={"url": mosquitto.url})
    with Watcher(mosquitto.port) as watcher:
        daemon = processes.voltmesh("run", path, stderr=writer)
        await until(lambda: watcher.last("pv/status") == "online")
        answers = watcher.seen["pv/command/result"]
        while (count := len(answers)) < 1100:  # each is logged, and the queue holds 1,000 lines
            for _ in range(25):
                watcher.client.publish("voltmesh/lab/pv/command", "{}")
            await until(lambda count=count: len(answers) >= count + 25)
    await keeps_steering(inverter)
    assert await stopped(daemon) == 0
    assert inverter.held("q") is None


@pytest.mark.parametrize("during", ["read", "write"])
async def test_a_reading_and_a_command_from_before_a_freeze_are_not_used(
    tmp_path, mosquitto, inverter, during
):
    keys = {"mqtt": {"url": mosquitto.url}, "commands": True, "device": {"revert_s": 1}}
    with Watcher(mosquitto.port) as watcher:
        async with running_daemon(write_node(tmp_path, inverter.url, **keys)) as daemon:
            await until(lambda: watcher.last("pv/status") == "online")
            await keeps_steering(inverter)
            request, thawed = getattr(daemon.device, during), asyncio.Event()

            async def request_and_freeze(*arguments, **options):
                setattr(daemon.device, during, request)
                answer = await request(*arguments, **options)
                frozen_s = time.monotonic()
                watcher.client.publish("voltmesh/lab/pv/command", command(id="a", q_var=900))
                await until(lambda: daemon.station._mail and inverter.held("q") is None)
                await until(lambda: time.monotonic() - frozen_s > 1.1)
                daemon.readings.clear()
                thawed.set()
                return answer

            setattr(daemon.device, during, request_and_freeze)
            await thawed.wait()
            await cycles(daemon, 5)
    first, second = daemon.readings[:2]
    assert (first.mode, first.q_var) == ("no-device", None)
    assert (second.mode, second.q_var) == ("active", 0)
    assert not watcher.seen["pv/command/result"]


async def test_a_flood_between_two_cycles_is_cut_to_its_newest_messages_and_counted(
    tmp_path, mosquitto, inverter
):
    keys = {"mqtt": {"url": mosquitto.url}, "period_s": 3600, "device": {"revert_s": 7200}}
    with Watcher(mosquitto.port) as watcher:
        async with running_daemon(write_node(tmp_path, inverter.url, **keys)) as daemon:
            await until(lambda: daemon.readings and watcher.last("pv/status") == "online")
            station = daemon.station
            for number in range(100):
                station._receive(Delivery("voltmesh/lab/next/peer", b"%d" % number))
            watcher.client.publish("voltmesh/lab/pv/command", bytes(500_000))
            await until(lambda: len(station._mail) == 2)
            *flood, oversized = (delivery.payload for delivery in station.collect())
    assert (flood, station.overflows) == ([b"%d" % number for number in range(68, 100)], 68)
    assert len(oversized) == MAX_PAYLOAD_BYTES + 1


def alarms_of(daemon):
    return set(daemon.core.standing.alarms) - {"slow-cycle"}


async def test_two_daemons_with_one_name_both_say_so_and_neither_is_evicted(
    tmp_path, mosquitto, inverter
):
    path = write_node(tmp_path, inverter.url, mqtt={"url": mosquitto.url}, read_only=True)
    with Watcher(mosquitto.port) as watcher:
        async with running_daemon(path) as first:
            await until(lambda: watcher.last("pv/status") == "online")
            async with running_daemon(path) as second:
                await until(lambda: alarms_of(first) == alarms_of(second) == {"duplicate-name"})
                await cycles(first, 20)
                assert (first.station.link.connects, second.station.link.connects) == (1, 1)
                assert len(watcher.seen["pv/info"]) < 12  # they do not answer each other for ever
            await until(lambda: not alarms_of(first))
            await until(lambda: watcher.seen["pv/status"][-2:] == ["offline", "online"])
    assert any(event["name"] == "duplicate-name" for event in watcher.seen["pv/event"])


async def test_a_predecessor_s_info_replayed_by_a_bridge_is_no_twin(tmp_path, mosquitto, inverter):
    path = write_node(tmp_path, inverter.url, mqtt={"url": mosquitto.url})
    with Watcher(mosquitto.port) as watcher:
        async with running_daemon(path) as daemon:
            await until(lambda: watcher.last("pv/info").get("device"))
            infos = watcher.seen["pv/info"]
            old = json.dumps(infos[-1] | {"boot": "old"})
            watcher.client.publish("voltmesh/lab/pv/info", old, retain=True)
            await until(lambda: [info["boot"] for info in infos[-2:]] == ["old", daemon.core.boot])
            await cycles(daemon, 5)
    assert all(event.name != "duplicate-name" for event in daemon.events)


@pytest.fixture
def systemd(monkeypatch):
    """Stands where systemd listens. Calling it gives all that it has been told."""
    name, told = f"voltmesh-test-{os.getpid()}", []
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
        sock.bind(f"\0{name}")
        monkeypatch.setenv("NOTIFY_SOCKET", f"@{name}")
        monkeypatch.setenv("WATCHDOG_USEC", "200000")

        def drain():
            with contextlib.suppress(BlockingIOError):
                while True:
                    told.append(sock.recv(100).decode())
            return told

        yield drain


async def test_systemd_hears_ready_watchdog_and_stopping_without_a_device(
    tmp_path, processes, systemd
):
    daemon = processes.voltmesh("run", write_node(tmp_path, NOWHERE))
    await until(lambda: systemd().count("WATCHDOG=1") >= 3)
    assert await stopped(daemon) == 0
    assert (systemd()[0], systemd()[-1]) == ("READY=1", "STOPPING=1")


async def test_a_daemon_that_cannot_start_is_never_ready(tmp_path, processes, systemd):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
        daemon = processes.voltmesh("run", write_node(tmp_path, NOWHERE, http=http))
        assert await asyncio.to_thread(daemon.popen.wait) == 1
    assert systemd() == ["STOPPING=1"]


async def test_one_hung_cycle_starves_the_watchdog_though_the_loop_lives(systemd, monkeypatch):
    class Turning:
        def __init__(self):
            self.ticker, self.may_turn = Ticker(0.01), asyncio.Event()

        async def run(self):
            while True:
                await self.ticker.next()
                await self.may_turn.wait()

    async def told_during(cycle_count):
        systemd().clear()
        enough = healthy.ticker.cycles + cycle_count
        await until(lambda: systemd() is not None and healthy.ticker.cycles >= enough)
        return set(systemd())

    monkeypatch.setattr(service, "_STALL_S", 0.1)
    healthy, hanging = Turning(), Turning()
    healthy.may_turn.set()
    serving_both = asyncio.create_task(service.serve([healthy, hanging]))
    assert await told_during(15) == set()
    hanging.may_turn.set()
    await until(lambda: {"READY=1", "WATCHDOG=1"} <= set(systemd()))
    hanging.may_turn.clear()
    await told_during(15)
    assert await told_during(20) == set()
    hanging.may_turn.set()
    await until(lambda: "WATCHDOG=1" in systemd())
    signal.raise_signal(signal.SIGTERM)
    await serving_both


def test_a_file_of_another_kind_is_answered_with_its_command(tmp_path):
    keys = {"site": "lab", "mqtt": {"url": "mqtt://127.0.0.1:1"}, "law": {"kind": "none"}}
    coordinator = saved(keys, tmp_path / "coordinator.yaml")
    scenario, node = saved(street(), tmp_path / "street.yaml"), write_node(tmp_path, NOWHERE)
    for used, path, right in (
        ("run", coordinator, "coordinator"),
        ("run", scenario, "provision"),
        ("coordinator", node, "run"),
    ):
        result = voltmesh(used, path)
        assert result.returncode == 2
        assert result.stderr.endswith(f"with: voltmesh {right} {path}\n")


def test_one_process_refuses_two_files_with_one_name_or_one_device(tmp_path):
    first, second = (write_node(tmp_path, NOWHERE, name) for name in ("a", "b"))
    for files, why in (((first, first), "also names node 'a'"), ((first, second), "also controls")):
        result = voltmesh("run", *files)
        assert result.returncode == 2
        assert why in result.stderr
