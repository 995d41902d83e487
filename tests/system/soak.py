"""Do two daemons grow, cycle after cycle and reconnect after reconnect?

    python -m tests.system.soak --cycles 100000 --reconnects 1000

They run consensus over TLS, with their status ports on. Each reconnect cuts both daemons off from
the broker and from their devices; for every tenth, broker and devices are away altogether. The
devices are served from this process, so a leak of theirs would count too.
"""

import argparse
import asyncio
import gc
import json
import os
import socket
import sys
import tempfile
import threading
from contextlib import AsyncExitStack
from pathlib import Path

import aiohttp
import psutil

from controller.config import load_node
from controller.daemon import Daemon
from controller.daemon.service import service_log
from protocols.modbus.link import LinkPool
from protocols.mqtt import link
from simulator.devices.unit import Unit
from testkit.scenarios import saved
from testkit.support import until
from tests.protocols.modbus.rig import FakeMachine, serving
from tests.system.rig import Processes, Site, command, small_street
from voltmesh.ports import free_ports

WARM_UP_ROUNDS = 10
# The same for any length of run. Messages under way, and cancelled timers that asyncio has yet to
# sweep, move the count of blocks by a few hundred either way.
ALLOWED_GROWTH = {"python_blocks": 900, "resident_kb": 1500, "files": 0, "threads": 0, "tasks": 0}


class Soak:
    def __init__(self, site, broker, servers, daemons):
        self.broker, self.servers, self.daemons = broker, servers, daemons
        self.operator = site.watch("operator")
        self.rounds = 0

    async def round(self, cycles):
        self.rounds += 1
        enough = [daemon.ticker.cycles + cycles for daemon in self.daemons]
        connects = [daemon.station.link.connects for daemon in self.daemons]
        await (self._take_all_away() if self.rounds % 10 == 0 else self._cut_connections())
        for daemon, before in zip(self.daemons, connects, strict=True):
            await until(lambda daemon=daemon, before=before: daemon.station.link.connects > before)
        await until(self._is_whole)
        self.operator.client.publish("voltmesh/street/pv1/command", command("resume", id="a"))
        url = f"http://{self.daemons[0].config.http.listen}/metrics"
        async with aiohttp.ClientSession() as session, session.get(url) as reply:
            assert reply.status == 200
        for server in self.servers:
            machine = server.bus.host_unit.machine
            machine.volts = 229 + self.rounds % 3
            machine.commands.clear()
        for daemon, count in zip(self.daemons, enough, strict=True):
            await until(lambda daemon=daemon, count=count: daemon.ticker.cycles >= count)
        self.operator.seen.clear()

    async def _cut_connections(self):
        for daemon, server in zip(self.daemons, self.servers, strict=True):
            with socket.socket(fileno=os.dup(daemon.station.link._fd)) as sock:
                sock.shutdown(socket.SHUT_RDWR)
            server.bus.drop_sessions()

    async def _take_all_away(self):
        self.broker.kill()
        for server in self.servers:
            await server.stop()
        links = [daemon.station.link for daemon in self.daemons]
        await until(lambda: all("cannot connect" in (each.problem or "") for each in links))
        self.broker.start()
        for server in self.servers:
            await server.start()

    def _is_whole(self):
        return all(
            daemon.station.link.connected
            and daemon.telemetry.mode == "active"
            and daemon.telemetry.q_var is not None
            for daemon in self.daemons
        )

    async def size(self):
        await until(lambda: self._is_whole() and self.operator.client.is_connected())
        process = psutil.Process()
        files = process.num_fds()  # first: a socket must not wait for the garbage collector
        self.operator.seen.clear()
        gc.collect()
        return {
            "python_blocks": sys.getallocatedblocks(),
            "resident_kb": process.memory_info().rss // 1024,
            "files": files,
            "threads": threading.active_count(),
            "tasks": len(asyncio.all_tasks()),
        }


async def measure(site, broker, cycles, reconnects):
    async with AsyncExitStack() as stack:
        pool, servers, daemons = LinkPool(), [], []
        stack.callback(pool.close)
        for name in site.names:
            servers.append(await stack.enter_async_context(serving(Unit(FakeMachine(ohms=0.3)))))
            http = {"listen": f"127.0.0.1:{free_ports(1)}"}
            path = site.edit(name, device={"url": servers[-1].url}, http=http)
            saved(site.file_of(name) | {"period_s": 0.005}, path)
            daemons.append(Daemon(load_node(path), pool))
            task = asyncio.create_task(daemons[-1].run())
            stack.push_async_callback(asyncio.wait, [task])
            stack.callback(task.cancel)
        soak = Soak(site, broker, servers, daemons)
        await until(lambda: all(daemon.telemetry for daemon in daemons))
        await soak.size()
        for _ in range(WARM_UP_ROUNDS):
            await soak.round(10)
        first = daemons[0]
        before, counts = await soak.size(), (first.ticker.cycles, first.station.link.connects)
        for _ in range(reconnects):
            await soak.round(-(-cycles // reconnects))
        after = await soak.size()
        return {
            "cycles": first.ticker.cycles - counts[0],
            "reconnects": first.station.link.connects - counts[1],
            "before": before,
            "growth": {key: after[key] - before[key] for key in before},
        }


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.system.soak")
    parser.add_argument("--cycles", type=int, default=100_000)
    parser.add_argument("--reconnects", type=int, default=1000)
    arguments = parser.parse_args()
    link._FIRST_RETRY_S = link._LAST_RETRY_S = 0.02  # or each reconnect would wait for 5 s
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder)) as processes:
        site = Site(processes, small_street(2), "--tls")
        with service_log():
            found = asyncio.run(
                measure(site, site.start_broker(), arguments.cycles, arguments.reconnects)
            )
    print(json.dumps(found))
    return any(found["growth"][key] > most for key, most in ALLOWED_GROWTH.items())


if __name__ == "__main__":
    sys.exit(main())
