"""Several nodes in one process."""

import asyncio
import socket
import threading
from collections import Counter
from contextlib import AsyncExitStack

import pytest

from simulator.devices.faults import Faults
from simulator.devices.unit import Unit
from testkit.support import Watcher, until
from tests.protocols.modbus.rig import FakeMachine, cycles, running_daemon, serving, write_node
from voltmesh.ports import free_ports

CURVE_VAR = pytest.approx(-2200, abs=20)  # at 1.05 pu


async def test_each_node_has_its_own_cycle_and_status_whatever_the_other_devices_do(
    tmp_path, processes, mosquitto
):
    machine, mqtt = FakeMachine(volts=241.5), {"url": mosquitto.url}
    deaf = Unit(FakeMachine(), faults=Faults(deaf_after_connect_s=86_400))
    async with serving(Unit(machine)) as good, serving(deaf) as silent:
        urls = {"deaf": silent.url, "off": f"tcp://127.0.0.1:{free_ports(1)}", "good": good.url}
        files = [
            write_node(tmp_path, url, name, device={"timeout_s": 60}, mqtt=mqtt)
            for name, url in urls.items()
        ]
        with Watcher(mosquitto.port) as watcher:

            def last(leaf):
                return [watcher.last(f"{name}/{leaf}") for name in urls]

            gateway = processes.voltmesh("run", *files)
            await until(lambda: machine.held("q") == CURVE_VAR)
            modes = ["no-device", "no-device", "active"]
            await until(lambda: [each.get("mode") for each in last("telemetry")] == modes)
            await until(lambda: last("status") == ["online"] * 3)
            assert silent.bus.connections == 1  # all that within the deaf one's first timeout
            assert await asyncio.to_thread(gateway.stop) == 0
            await until(lambda: last("status") == ["offline"] * 3)
    assert machine.held("q") is None


@pytest.fixture
def resolver(monkeypatch):
    """Knows `known`, and leaves any other name waiting until `answers` is set."""
    real = socket.getaddrinfo

    def look_up(host, *arguments, **options):
        look_up.asked[host] += 1
        if host != "known":
            look_up.answers.wait()
        if host.startswith("lost"):
            raise socket.gaierror
        return real("127.0.0.1", *arguments, **options)

    look_up.asked, look_up.answers = Counter(), threading.Event()
    monkeypatch.setattr(socket, "getaddrinfo", look_up)
    yield look_up
    look_up.answers.set()


async def test_names_that_hang_in_the_resolver_do_not_keep_another_node_from_its_device(
    tmp_path, resolver, caplog
):
    machine = FakeMachine(volts=241.5)
    async with serving(Unit(machine)) as server, AsyncExitStack() as stack:
        for number in range(33):  # more than asyncio's own pool has threads
            path = write_node(tmp_path, f"tcp://lost{number}", f"lost{number}", period_s=1)
            await stack.enter_async_context(running_daemon(path))
        await until(lambda: resolver.asked)
        path = write_node(tmp_path, f"tcp://known:{server.port}")
        await stack.enter_async_context(running_daemon(path))
        await until(lambda: machine.held("q") == CURVE_VAR, 30)
        resolver.answers.set()
        await until(lambda: "the name lost0 is not known" in caplog.text)


async def test_a_name_that_takes_longer_than_an_attempt_is_still_found(tmp_path, resolver):
    machine = FakeMachine(volts=241.5)
    async with serving(Unit(machine)) as server:
        path = write_node(tmp_path, f"tcp://slow:{server.port}")
        async with running_daemon(path) as daemon:
            await until(lambda: daemon.events)
            assert "no answer for the name slow" in daemon.events[0].reason
            await cycles(daemon, 15)
            resolver.answers.set()
            await until(lambda: machine.held("q") == CURVE_VAR)
    assert resolver.asked["slow"] == 1
