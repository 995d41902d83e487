import asyncio
import json
import os
import re
import signal
from contextlib import AsyncExitStack

import aiohttp
import pytest
from prometheus_client.parser import text_string_to_metric_families

from simulator.devices.unit import Unit
from testkit.support import ROOT, VOLTMESH, until
from tests.protocols.modbus.rig import FakeMachine, serving


class Service:
    """A real `voltmesh run` or `coordinator`, with its log."""

    def __init__(self, process, log_file):
        self.process = process
        self._log_file = log_file

    @property
    def log(self):
        return self._log_file.read_text()

    async def logged(self, pattern):
        await until(lambda: re.search(pattern, self.log) or self.process.returncode is not None)
        found = re.search(pattern, self.log)
        assert found, self.log
        return found

    async def get(self, path, node="pv1"):
        address = (await self.logged(rf"{node}: started.* (http://\S+)/status"))[1]
        async with aiohttp.ClientSession() as session, session.get(address + path) as response:
            return response.status, await response.text()

    async def metrics(self, node="pv1"):
        """By name, and the values of the labels other than site and node."""
        found = {}
        for family in text_string_to_metric_families((await self.get("/metrics", node))[1]):
            for sample in family.samples:
                labels = dict(sample.labels)
                assert (labels.pop("site"), labels.pop("node")) == ("elm-street", node)
                found[sample.name, *labels.values()] = sample.value
        return found

    async def metric_reaches(self, key, least, node="pv1"):
        async with asyncio.timeout(60):
            while (found := await self.metrics(node)).get(key, 0) < least:
                await asyncio.sleep(0.05)
        return found

    async def stop(self):
        if self.process.returncode is None:
            self.process.send_signal(signal.SIGTERM)
        return await asyncio.wait_for(self.process.wait(), 30)


@pytest.fixture
async def inverter():
    machine = FakeMachine(volts=241.5)
    async with serving(Unit(machine)) as server:
        machine.url = server.url
        yield machine


@pytest.fixture
def node_file(tmp_path, inverter):
    def write(node="pv1", **keys):
        device = {"url": inverter.url, "nominal_voltage_v": 230}
        fixed = {"site": "elm-street", "node": node, "period_s": 0.05, "device": device}
        path = tmp_path / f"{node}.yaml"
        path.write_text(json.dumps(fixed | {"law": {"kind": "volt-var"}} | keys))
        return path

    return write


@pytest.fixture
async def start(tmp_path, inverter):
    services = []

    async def start_one(*args, journal=False, **options):
        log_file = tmp_path / f"{len(services)}.log"
        with log_file.open("w") as log:
            stream = os.fstat(log.fileno())
            env = os.environ | {"PYTHONPATH": str(ROOT)} | options.pop("env", {})
            env["JOURNAL_STREAM"] = f"{stream.st_dev}:{stream.st_ino}" if journal else "1:2"
            process = await asyncio.create_subprocess_exec(
                *VOLTMESH, *args, stderr=log, env=env, **options
            )
        services.append(Service(process, log_file))
        running.push_async_callback(services[-1].stop)
        return services[-1]

    async with AsyncExitStack() as running:
        yield start_one
    assert not any("Traceback" in service.log for service in services)
