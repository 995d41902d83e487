"""The "real" converter here is pymodbus's own server, with a register map of its own."""

import asyncio
import json
import subprocess

import pytest
from pymodbus.server import ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from simulator.bench import simulate
from testkit.scenarios import hurried, saved, scenario_of, street
from testkit.support import Watcher, running, until, voltmesh, wait_for
from voltmesh.ports import free_ports

PROFILE = """
format: 1
kind: inverter
measurements:
  phase_voltages_v: [{address: 0, scale: 0.1}]
  p_w: {address: 1, type: i16}
  q_var: {address: 2, type: i16}
ratings: {rating_va: 1000}
controls:
  q:
    value: {address: 3, type: i16}
"""
DECIVOLTS, WATTS = 1200, 700  # a 1 kVA converter on a stiff 120 V bench supply


class LabConverter:
    def __init__(self):
        self.port = free_ports(1)
        self.q_var = 0
        self.setpoints = []
        registers = SimData(0, values=[DECIVOLTS, WATTS, 0, 0], datatype=DataType.REGISTERS)
        device = SimDevice(1, [registers], action=self._follow)
        self.server = ModbusTcpServer(device, address=("127.0.0.1", self.port))

    async def _follow(self, _function, _start, _address, _count, registers, written):
        if written:
            registers[2] = written[0]
            self.q_var = written[0] - 65536 * (written[0] > 32767)
            self.setpoints.append(self.q_var)


@pytest.fixture
async def converter():
    made = LabConverter()
    await made.server.serve_forever(background=True)
    yield made
    await made.server.shutdown()


def in_the_loop(converter, folder, **keys):
    (folder / "lab.yaml").write_text(PROFILE)
    device = {"url": f"tcp://127.0.0.1:{converter.port}", "profile": str(folder / "lab.yaml")}
    keys = hurried(street(3, span_km=0.25, **keys), 0.2)
    keys["inverters"][2] |= {
        "in_the_loop": True,
        "power_scale": 10,
        "device": {**device, "nominal_voltage_v": 120},
    }
    return keys


@pytest.mark.parametrize("law", ["consensus", {"kind": "volt-var", "response_s": 1}])
async def test_a_small_real_converter_plays_a_large_one_on_a_simulated_bus(
    converter, tmp_path, law
):
    keys = in_the_loop(converter, tmp_path, law=law, duration_s=10, source_voltage_pu=1.03)
    result = await asyncio.to_thread(voltmesh, "demo", saved(keys, tmp_path / "hil.yaml"), "--json")
    assert result.returncode == 0, result.stderr
    real, virtual = json.loads(result.stdout)["final"], simulate(scenario_of(keys))["final"]
    assert virtual["inverters"]["pv3"]["q_var"] < -1000  # its own 1.0 p.u. would ask for none
    for name, unit in virtual["inverters"].items():
        assert real["inverters"][name]["mode"] == "active"
        assert real["inverters"][name]["q_var"] == pytest.approx(unit["q_var"], abs=100)
    assert real["inverters"]["pv3"]["p_w"] == 10 * WATTS
    assert real["voltage_pu"]["3"] == pytest.approx(virtual["voltage_pu"]["3"], abs=5e-4)
    assert min(converter.setpoints) >= -1000
    assert converter.q_var == 0  # released on the way out


async def test_the_plant_takes_a_converter_that_falls_silent_off_the_bus(converter, tmp_path):
    path, port = saved(in_the_loop(converter, tmp_path), tmp_path / "hil.yaml"), free_ports(3)

    def bus_voltage_v():
        found = voltmesh("probe", f"tcp://127.0.0.1:{port + 2}", "--unit", 2, "--json")
        return json.loads(found.stdout)["phase_voltages_v"][0] if found.returncode == 0 else 0

    log = tmp_path / "plant.log"
    with log.open("w") as file, running("plant", path, "--port", port, stdout=file, stderr=file):
        await until(lambda: "running" in log.read_text())
        fed_v = await asyncio.to_thread(wait_for, bus_voltage_v)
        await converter.server.shutdown()
        await until(lambda: "pv3: taken off the simulated bus" in log.read_text())
        await asyncio.to_thread(wait_for, lambda: 0 < bus_voltage_v() < fed_v - 2)


def test_a_node_left_to_another_machine_joins_from_its_file(mosquitto, tmp_path):
    keys = hurried(street(2, duration_s=600))
    keys["inverters"][1]["external"] = True
    path, out = saved(keys, tmp_path / "street.yaml"), tmp_path / "run"
    arguments = ("demo", path, "--mqtt", mosquitto.url, "--out", out, "--json")
    pipes = dict.fromkeys(("stdout", "stderr"), subprocess.PIPE)
    with Watcher(mosquitto.port) as watcher, running(*arguments, text=True, **pipes) as demo:
        wait_for(lambda: watcher.last("pv1/telemetry").get("mode") == "fallback")
        assert not watcher.seen["pv2/status"]
        with running("run", out / "pv2.yaml", stderr=subprocess.DEVNULL):
            wait_for(lambda: watcher.last("pv1/telemetry")["mode"] == "active")
            wait_for(lambda: watcher.last("pv2/telemetry").get("q_var", 0) < -20)
        demo.terminate()
        assert f"voltmesh run {out / 'pv2.yaml'}" in demo.communicate()[1]
