import asyncio
import signal

from msgspec.structs import replace

from controller.config import load_coordinator
from controller.daemon.coordinator import CoordinatorDaemon
from simulator.scenario.fleet import plan_fleet
from testkit.fleet import sunny_street
from testkit.scenarios import saved, scenario_of
from testkit.support import Watcher, until

ORDERS = tuple((f"peer/pv{number}", b"x" * 700) for number in range(1000))


async def test_every_order_gets_out_though_the_socket_fills(mosquitto, tmp_path):
    keys = plan_fleet(scenario_of(sunny_street(period_s=20)), mosquitto.url, ("127.0.0.1", 1))
    daemon = CoordinatorDaemon(load_coordinator(saved(keys.coordinator, tmp_path / "c.yaml")))
    step = daemon.core.step
    daemon.core.step = lambda *arguments: replace(step(*arguments), messages=ORDERS)
    link = daemon.station.link
    with Watcher(mosquitto.port) as watcher:
        async with daemon.station.online():
            await until(lambda: link.connected)
            mosquitto.process.send_signal(signal.SIGSTOP)
            cycle = asyncio.create_task(daemon._cycle())
            await until(lambda: cycle.done() or link._client.want_write())
            mosquitto.process.send_signal(signal.SIGCONT)
            await cycle
            assert link.unsent == 0
            await until(lambda: all(watcher.seen[f"coordinator/{leaf}"] for leaf, _ in ORDERS))
