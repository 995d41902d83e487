"""The real daemon as a process, against the simulated plant's own Modbus devices."""

import asyncio
import signal
from contextlib import asynccontextmanager
from itertools import pairwise

import pytest

from simulator.plant.events import SourceStep
from simulator.plant.live import LivePlant
from testkit.scenarios import scenario_of, street
from testkit.support import until
from tests.protocols.modbus.rig import write_node
from tests.system.test_daemon import stopped
from voltmesh.ports import free_ports

VOLT_WATT = {"kind": "volt-var", "volt_watt": True, "response_s": 0, "volt_watt_response_s": 0}
STEP_W = 1000  # the ramp of 500% a second, over one period


class House:
    """A 10 kVA inverter in 9 kW of sun. `limits_w` has each P limit that was written to it."""

    def __init__(self, plant, processes, path):
        self.plant, self.unit, self.limits_w = plant, plant.device("pv1"), []
        self._processes, self._path, self._command = processes, path, self.unit.command
        self.unit.command = self._note

    def _note(self, control, value, revert_s):
        if control == "p_limit":
            self.limits_w.append(10_000 if value is None else value)
        self._command(control, value, revert_s)

    def start(self):
        self.daemon = self._processes.voltmesh("run", self._path)

    async def stop(self, number=signal.SIGTERM):
        return await stopped(self.daemon, number)

    def set_voltage(self, voltage_pu):
        self.plant.apply(SourceStep(at_s=0, voltage_pu=voltage_pu))

    def largest_rise_w(self):
        return max(after - before for before, after in pairwise(self.limits_w))


@asynccontextmanager
async def curtailed_house(processes, folder, faults=None, **behaviour):
    keys = street(1, available_kw=9, span_km=0.001, lag_s=0, source_voltage_pu=1.105)
    keys["inverters"][0] |= {"behaviour": behaviour, "faults": faults or {}}
    plant, port = scenario_of(keys).build_plant(), free_ports(1)
    node = {"law": VOLT_WATT, "limits": {"ramp_pct_per_s": 500}, "state_dir": "state"}
    path = write_node(folder, f"tcp://127.0.0.1:{port}", **node)
    async with LivePlant(plant, (), 0.1, ("127.0.0.1", port)) as live:
        running, house = asyncio.create_task(live.run()), House(plant, processes, path)
        house.start()
        await until(lambda: house.unit.p_w < 100)
        try:
            yield house
        finally:
            running.cancel()


@pytest.mark.parametrize("timer", ["none", "restarts"])
async def test_a_limit_outlasts_a_stop_and_a_crash_until_the_voltage_is_back(
    processes, tmp_path, timer
):
    async with curtailed_house(processes, tmp_path, timer=timer) as house:
        for number, status in ((signal.SIGTERM, 0), (signal.SIGKILL, -signal.SIGKILL)):
            assert await house.stop(number) == status
            assert house.unit.p_w < 100
            written = len(house.limits_w)
            house.start()
            await until(lambda written=written: len(house.limits_w) > written)
        house.set_voltage(1.0)
        await until(lambda: house.unit.held("p_limit") is None)
        assert await house.stop() == 0
    assert house.largest_rise_w() <= STEP_W + 1
    assert not list((tmp_path / "state").iterdir())


@pytest.mark.parametrize("faults", [None, {"control_scale_factor": 1}])
async def test_a_stop_ramps_up_to_a_standing_limit_and_leaves_it(processes, tmp_path, faults):
    async with curtailed_house(processes, tmp_path, faults, standing_limit_pct=40) as house:
        house.set_voltage(1.089)
        await until(lambda: house.unit.p_w > 900)
        await asyncio.sleep(0.7)  # so that it reads its own limit back
        assert await house.stop() == 0
        assert (house.unit.held("p_limit"), house.unit.remaining_s("p_limit")) == (
            4000,
            float("inf"),
        )
    assert max(house.limits_w) == 4000
    assert house.largest_rise_w() <= STEP_W + 1
