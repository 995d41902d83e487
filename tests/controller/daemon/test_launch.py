import asyncio

from controller.config import load_node
from controller.daemon import launch
from controller.node import NodeCore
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
