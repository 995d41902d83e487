import asyncio
import signal
import socket

import pytest

from controller.config import load_node
from controller.daemon import launch, service
from controller.node import NodeCore
from protocols.errors import VoltmeshError
from protocols.modbus.link import LinkPool
from simulator.devices.unit import Unit
from testkit.support import until
from tests.protocols.modbus.rig import FakeMachine, serving, write_node


async def test_a_node_that_fails_starts_again_and_the_others_go_on(tmp_path, monkeypatch, caplog):
    machines, failing, step = [FakeMachine(volts=241.5) for _ in "ab"], {"a"}, NodeCore.step

    def step_or_fail(core, snapshot):
        if core.config.node in failing:
            raise RuntimeError("a bug")
        return step(core, snapshot)

    monkeypatch.setattr(NodeCore, "step", step_or_fail)
    monkeypatch.setattr(launch, "_RESTART_S", 0.01)
    async with serving(Unit(machines[0]), Unit(machines[1], unit=2)) as server:
        files = [write_node(tmp_path, server.url, "ab"[i], {"unit": i + 1}) for i in range(2)]
        pool = LinkPool()
        gateway = asyncio.gather(*(launch.Restarting(load_node(f), pool).run() for f in files))
        await until(lambda: (machines[1].held("q") or 0) < -2000)
        failing.clear()
        await until(lambda: machines[0].held("q"))
        gateway.cancel()
        await asyncio.wait([gateway])
        await until(lambda: not any(machine.held("q") for machine in machines))
        pool.close()
    assert gateway.exception().__class__ is asyncio.CancelledError
    assert caplog.text.count("a: failed, and starts again") == 1


async def test_a_node_that_cannot_start_keeps_trying_and_the_others_go_on(
    tmp_path, monkeypatch, caplog
):
    machines, told = [FakeMachine(volts=241.5) for _ in "ab"], []
    monkeypatch.setattr(launch, "_RESTART_S", 0.05)
    monkeypatch.setattr(service, "_notify", told.append)
    monkeypatch.setenv("WATCHDOG_USEC", "100000")
    async with serving(Unit(machines[0]), Unit(machines[1], unit=2)) as server:
        with socket.create_server(("127.0.0.1", 0)) as taken:
            http = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
            files = [
                write_node(tmp_path, server.url, "a", http=http),
                write_node(tmp_path, server.url, "b", {"unit": 2}),
            ]
            gateway = asyncio.create_task(launch._run([load_node(file) for file in files]))
            await until(lambda: machines[1].held("q") and told.count("WATCHDOG=1") > 5)
            assert (told[0], machines[0].commands) == ("READY=1", [])
        await until(lambda: machines[0].held("q"))
        signal.raise_signal(signal.SIGTERM)
        await gateway
    assert not any(machine.held("q") for machine in machines)
    assert caplog.text.count("a: cannot run, and keeps trying: cannot serve a's http.listen") == 1


async def test_a_gateway_ends_with_the_cause_if_no_node_can_start(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        http = {"listen": f"127.0.0.1:{taken.getsockname()[1]}"}
        files = [write_node(tmp_path, "tcp://127.0.0.1:1", name, http=http) for name in "ab"]
        with pytest.raises(VoltmeshError, match="address already in use"):
            await launch._run([load_node(file) for file in files])
