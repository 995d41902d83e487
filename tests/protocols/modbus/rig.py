"""A small machine, register images, and a driver wired to a server."""

import asyncio
import json
import math
import time
from contextlib import asynccontextmanager, suppress

import pytest
import yaml
from msgspec.structs import replace

from controller.config import load_node
from controller.daemon import Daemon
from protocols.device import DeviceError, DeviceInfo, Measurement, Ratings
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import pacing_for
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
        if q_var and self.info.q_per_w:
            q_var *= p_w / self.info.ratings.rating_va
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


class FakeHybrid(FakeMachine):
    """5 kW of sun, a 1 kW house and a 5 kW battery. `outputs_w` has P after every command."""

    def __init__(self, target="battery", limit="terminal", rating_va=10_000.0):
        super().__init__(rating_va=rating_va, storage=True)
        self.target, self.limit = target, limit
        self.load_w, self.soc_pct, self.outputs_w = 0.1 * rating_va, 61.5, []

    @property
    def own_battery_w(self):
        return self._possible(self.load_w - self.available_w)

    def _possible(self, battery_w):
        most_w = self.info.ratings.charge_max_w
        return min(max(battery_w, -most_w * (self.soc_pct < 100)), most_w * (self.soc_pct > 0))

    def measure(self):
        sun_w, battery_w = self.available_w, self.own_battery_w
        if (target_w := self.held("p_set")) is not None:
            offset_w = {"battery": 0, "terminal": -sun_w, "grid": self.load_w - sun_w}
            battery_w = self._possible(target_w + offset_w[self.target])
        p_w = sun_w + battery_w
        if (limit_w := self.held("p_limit")) is not None:
            p_w = min(p_w, limit_w + self.load_w * (self.limit == "grid"))
        readings = {"battery_w": min(battery_w, p_w), "grid_w": p_w - self.load_w}
        return replace(super().measure(), p_w=p_w, soc_pct=self.soc_pct, **readings)

    def command(self, control, value, revert_s):
        super().command(control, value, revert_s)
        self.outputs_w.append(self.measure().p_w)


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


class MemoryUnit(ImageUnit):
    """Both tables. A register that is not given reads as `fill`, or is refused if that is None."""

    def __init__(self, profile, unit, holding, inputs, fill=None, faults=None):
        super().__init__(dict(holding), unit, faults=faults)
        self.profile, self.inputs, self.fill = load_profile(profile), dict(inputs), fill

    def read(self, table, address, count):
        words = self.words if table == "holding" else self.inputs
        found = [words.get(place, self.fill) for place in range(address, address + count)]
        if None in found:
            raise RequestError(ILLEGAL_ADDRESS)
        return found


@asynccontextmanager
async def serving(*units, framing="tcp"):
    server = DeviceServer(list(units), "127.0.0.1", 0, framing)
    await server.start()
    server.url = f"{'tcp' if framing == 'tcp' else 'rtu+tcp'}://127.0.0.1:{server.port}"
    try:
        yield server
    finally:
        await server.stop()


def unpaced(config, profile):
    """In the place of `pacing_for`, for tests that are not about a device's pauses."""
    return replace(pacing_for(config, profile), request_gap_s=0, after_connect_s=0, after_write_s=0)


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
