"""A small machine, register images, and a driver wired to a server."""

import asyncio
import json
import math
import time
from contextlib import asynccontextmanager, suppress

import pytest
import yaml

from controller.config import load_node
from controller.daemon import Daemon
from protocols.device import DeviceError, DeviceInfo, Measurement, Ratings
from protocols.modbus.config import DeviceConfig
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool
from protocols.modbus.profile import load_profile
from simulator.devices.faults import Faults
from simulator.devices.server import DeviceServer
from simulator.devices.unit import ILLEGAL_ADDRESS, RequestError
from testkit.support import SHARED, until, voltmesh

IMAGES = SHARED / "devices" / "images"


class FakeMachine:
    """Follows its setpoints at once. Each var raises the voltage by `ohms` / 230 V."""

    def __init__(self, kind="inverter", rating_va=10_000.0, storage=False, volts=230.0, ohms=0.0):
        controls = {"inverter": ("p_limit", "q"), "meter": (), "dc-converter": ("voltage",)}[kind]
        ratings = Ratings(rating_va, rating_va, 0.6 * rating_va, 0.6 * rating_va)
        if storage:
            controls = ("p_limit", "p_set", "q")
            ratings = Ratings(*[rating_va] * 4, rating_va / 2, 2 * rating_va)
        self.info = DeviceInfo(
            kind, "voltmesh", "fake", "S1", "1.0", ratings=ratings, controls=controls
        )
        self.nominal_voltage_v = self.volts = volts
        self.ohms = ohms
        self.available_w = 0.5 * rating_va
        self.idle_var = 0.0
        self.asleep = self.tripped = self.broken = False
        self.commands = []
        self.skipped_s = 0.0
        self._held = {}

    def held(self, control):
        return None if self.remaining_s(control) is None else self._held[control][0]

    def measure(self):
        if self.broken:
            raise DeviceError("no solution")
        p_w, limit_w, q_var = self.held("p_set"), self.held("p_limit"), self.held("q")
        if p_w is None:
            p_w = self.available_w if limit_w is None else min(self.available_w, limit_w)
        q_var = self.idle_var if q_var is None else q_var
        volts = self.held("voltage") or self.volts + q_var * self.ohms / 230
        soc_pct = 61.5 if self.info.ratings.capacity_wh else None
        return Measurement((volts,), p_w, q_var, 50.0, soc_pct, self.asleep, self.tripped)

    def command(self, control, value, revert_s):
        self.commands.append((control, value, revert_s))
        self._held[control] = value, self._now() + (revert_s or math.inf)

    def remaining_s(self, control):
        value, until = self._held.get(control, (None, 0))
        return None if value is None or until <= self._now() else until - self._now()

    def _now(self):
        return time.monotonic() + self.skipped_s


class ImageUnit:
    """Plain memory behind Modbus, which shares no meaning with the driver."""

    def __init__(self, words, unit=1, table="holding", faults=None):
        self.words, self.unit, self.table = words, unit, table
        self.faults = faults or Faults()
        self.profile = load_profile("sunspec")
        self.unreadable = set()
        self.reads = []
        self.written = []

    @classmethod
    def load(cls, name):
        if not IMAGES.is_dir():
            pytest.skip("needs the third-party register images")
        image = json.loads((IMAGES / f"{name}.json").read_text())
        words = {
            address: word
            for start, block in image["registers"].items()
            for address, word in enumerate(block, int(start))
        }
        unit = cls(words, image["unit_id"], "holding" if image["function_code"] == 3 else "input")
        unit.expected = image["expected"]
        return unit

    def read(self, table, address, count):
        span = range(address, address + count)
        if table != self.table or any(a not in self.words or a in self.unreadable for a in span):
            raise RequestError(ILLEGAL_ADDRESS)
        self.reads.append((address, count))
        return [self.words[a] for a in span]

    def write(self, address, words):
        self.written.append((address, list(words)))
        self.words.update(enumerate(words, address))


@asynccontextmanager
async def serving(*units, framing="tcp"):
    server = DeviceServer(list(units), "127.0.0.1", 0, framing)
    await server.start()
    server.url = f"{'tcp' if framing == 'tcp' else 'rtu+tcp'}://127.0.0.1:{server.port}"
    try:
        yield server
    finally:
        await server.stop()


def write_node(folder, url, name="pv", device=None, **node):
    """A node file with a quick cycle, and a curve that follows the voltage at once."""
    content = {"site": "lab", "node": name, "period_s": 0.02, "limits": {"ramp_pct_per_s": 2000}}
    content["device"] = {"url": url, "nominal_voltage_v": 230, **(device or {})}
    content["law"] = {"kind": "volt-var", "response_s": 0}
    path = folder / f"{name}.yaml"
    path.write_text(yaml.safe_dump(content | node))
    return path


@asynccontextmanager
async def running_daemon(node_file):
    """The real daemon. `daemon.events` and `daemon.readings` hold all that it reported."""
    pool = LinkPool()
    daemon = Daemon(load_node(node_file), pool)
    daemon.events, daemon.readings, daemon.actions = [], [], set()
    step = daemon.core.step

    def recording_step(snapshot):
        decision = step(snapshot)
        daemon.events += decision.events
        daemon.readings.append(decision.telemetry)
        daemon.actions.add(decision.action)
        return decision

    daemon.core.step = recording_step
    task = asyncio.create_task(daemon.run())
    try:
        yield daemon
    finally:
        task.cancel()
        try:
            with suppress(asyncio.CancelledError):
                await task
        finally:
            pool.close()


async def cycles(daemon, count):
    enough = len(daemon.readings) + count
    await until(lambda: len(daemon.readings) >= enough)


async def cli(*args):
    """A command in its own process, while this loop goes on serving."""
    return await asyncio.to_thread(voltmesh, *args)


@asynccontextmanager
async def driving(unit, *others, framing="tcp", period_s=0.02, options=None, **config):
    """A driver on `unit`. Its server is `driver.server`."""
    async with serving(unit, *others, framing=framing) as server:
        pool = LinkPool()
        config = DeviceConfig(server.url, unit.unit, **config)
        driver = Driver(config, pool, period_s, **(options or {}))
        driver.server = server
        try:
            yield driver
        finally:
            driver.close()
            pool.close()
