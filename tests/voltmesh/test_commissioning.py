"""`voltmesh probe` when things are wrong, and `voltmesh commission`."""

import asyncio
import json
import math
import random
import signal
import subprocess

import pytest
from msgspec.structs import replace

from controller.config import load_node
from protocols.device import DeviceError, Setpoint
from protocols.errors import VoltmeshError
from protocols.modbus.config import DeviceConfig
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from testkit.support import running, until, voltmesh
from tests.protocols.modbus.rig import FakeMachine, ImageUnit, cli, driving, serving, write_node
from voltmesh.commissioning.q_check import Level, check_q, judge
from voltmesh.commissioning.survey import survey
from voltmesh.commissioning.timing import timing_of
from voltmesh.ports import free_ports


@pytest.mark.parametrize(
    ("unit", "framing", "cause"),
    [
        (Unit(FakeMachine(), unit=126), "tcp", r"check the unit id\n.*SMA 126"),
        (Unit(FakeMachine(), unit=126), "rtu", "check the unit id, and the baud rate"),
        (Unit(FakeMachine(), faults=Faults(deaf_after_connect_s=999)), "tcp", "that Modbus is on"),
        (ImageUnit({0: 1, 1: 2}), "tcp", "no SunSpec marker at 0, 40000, 50000"),
    ],
)
async def test_probe_names_the_cause(unit, framing, cause):
    async with serving(unit, framing=framing) as server:
        with pytest.raises(DeviceError, match=cause):
            await survey(DeviceConfig(server.url, timeout_s=0.1))


@pytest.mark.parametrize(
    ("args", "status", "cause"),
    [
        ([f"tcp://127.0.0.1:{free_ports(1)}"], 1, "check the port, and that Modbus TCP is on"),
        (["rtu:///nowhere/ttyUSB0"], 1, "does not exist"),
        (["127.0.0.1"], 2, "URL: '127.0.0.1' is not a device URL"),
        (["tcp://127.0.0.1:1", "--profile", "froniu"], 2, "did you mean 'fronius'?"),
    ],
)
def test_probe_fails_plainly(args, status, cause):
    result = voltmesh("probe", *args, "--json")
    assert (result.returncode, result.stdout) == (status, "")
    assert cause in result.stderr


async def test_probe_learns_the_pace_and_suggests_it():
    unit = Unit(FakeMachine(), "solaredge", faults=Faults(min_request_gap_s=0.04))
    async with serving(unit) as server:
        found = await survey(DeviceConfig(server.url, timeout_s=0.1))
    assert (found.profile, found.timed_controls, unit.writes) == ("solaredge", ("p_limit",), 0)
    assert "request_gap_s: 0." in found.node_file
    assert any("No revert timer for q" in note for note in found.notes)


async def commission(folder, unit, device=None, **node):
    async with serving(unit) as server:
        path = write_node(folder, server.url, device=device, period_s=0.005, **node)
        try:
            return await check_q(load_node(path), 10, 0, lambda _: None)
        finally:
            assert unit.machine.held("q") is None


@pytest.mark.parametrize("setpoint", [False, True])
@pytest.mark.parametrize("reading", [False, True])
async def test_each_wrong_sign_is_found_and_its_correction_passes(setpoint, reading, tmp_path):
    machine = FakeMachine(ohms=0.1)
    unit = Unit(machine, faults=Faults(inverted_q_setpoint=setpoint, inverted_q_reading=reading))
    before = {place: unit.bank.tables["holding"][place] for place in unit.bank.writable}
    found = await commission(tmp_path, unit)
    wrong = {"invert_q_setpoint": setpoint, "invert_q_reading": reading}
    assert found.corrections == {key: True for key in wrong if wrong[key]}
    assert found.outcome == ("wrong-sign" if setpoint or reading else "passed")
    assert before.items() <= unit.bank.tables["holding"].items()
    assert max(abs(value or 0) for _, value, _ in machine.commands) == 1000
    again = await commission(tmp_path, unit, found.corrections)
    assert (again.outcome, again.q_gain) == ("passed", 1)
    assert again.volts_per_kvar == pytest.approx(100 / 230, abs=0.01)


@pytest.mark.parametrize(("factor", "most_var"), [(10, 2000), (0.5, 500)])
async def test_a_wrong_scale_is_found_before_it_does_harm(factor, most_var, tmp_path):
    machine = FakeMachine(ohms=0.1)
    obey = machine.command
    machine.command = lambda control, value, s: obey(control, value and factor * value, s)
    found = await commission(tmp_path, Unit(machine))
    assert (found.outcome, found.q_gain) == ("wrong-scale", factor)
    assert max(abs(value or 0) for _, value, _ in machine.commands) == most_var


async def test_no_answer_is_no_pass(tmp_path):
    deaf = Unit(FakeMachine(ohms=0.1), faults=Faults(ignores_q=True))
    assert (await commission(tmp_path, deaf)).outcome == "not-followed"
    stiff = Unit(FakeMachine(ohms=0))
    assert (await commission(tmp_path, stiff)).outcome == "inconclusive"


async def test_the_steps_keep_to_the_limits(tmp_path):
    machine = FakeMachine(ohms=0.1)
    limits = {"q_max_kvar": 0.6, "q_absorb_max_kvar": 0, "ramp_pct_per_s": 400}
    assert (await commission(tmp_path, Unit(machine), limits=limits)).outcome == "passed"
    assert {value for _, value, _ in machine.commands} == {0, 200, 400, 600, None}


@pytest.mark.parametrize(
    ("state", "cause"),
    [
        ({"asleep": True}, "asleep"),
        ({"idle_var": 3000}, "already gives 3,000 var"),
        ({"volts": 256}, "outside the node's limits"),
        ({"volts": 120}, "does not fit nominal_voltage_v"),
    ],
)
async def test_it_refuses_before_any_write(state, cause, tmp_path):
    unit = Unit(FakeMachine())
    vars(unit.machine).update(state)
    with pytest.raises(VoltmeshError, match=cause):
        await commission(tmp_path, unit)
    assert unit.writes == 0


async def test_it_leaves_a_running_daemon_alone(tmp_path):
    async with driving(Unit(FakeMachine())) as driver:
        await driver.read()
        await driver.write(Setpoint(q_var=10))
        with pytest.raises(VoltmeshError, match="stop the daemon"):
            await check_q(load_node(write_node(tmp_path, driver.server.url)), 10, 0, print)


def test_noise_and_drift_seldom_pass_for_a_sign():
    def outcome(chance, volts):
        pairs, device = [], DeviceConfig("tcp://inverter")
        while (found := judge(pairs, device)) is None:
            drift_v = 0.1 * (-1) ** len(pairs)
            pairs.append(Level(2000, 2000, volts + drift_v + chance.gauss(0, 0.15)))
        return found.outcome

    chance = random.Random(3)
    assert [outcome(chance, 0) for _ in range(400)].count("inconclusive") >= 396
    assert {outcome(chance, 0.6) for _ in range(100)} == {"passed"}


async def test_the_command(tmp_path):
    machine = FakeMachine(ohms=0.1)
    async with serving(Unit(machine, faults=Faults(inverted_q_setpoint=True))) as server:
        refused = await cli("commission", write_node(tmp_path, server.url, read_only=True))
        assert (refused.returncode, machine.commands) == (2, [])
        node = write_node(tmp_path, server.url)
        result = await cli("commission", node, "--settle", 0, "--json")
        assert result.returncode == 1
        assert json.loads(result.stdout)["corrections"] == {"invert_q_setpoint": True}
        with running("commission", node, "--settle", 100, stderr=subprocess.PIPE) as process:
            await until(lambda: machine.held("q"))
            process.send_signal(signal.SIGINT)
            assert await asyncio.to_thread(process.wait) == 1
            assert b"the device is restored" in process.stderr.read()
        assert machine.held("q") is None


@pytest.mark.parametrize(("dead_time_s", "lag_s"), [(0, 1), (2, 0.5), (27, 3)])
def test_dead_time_and_lag_come_out_of_a_noisy_step(dead_time_s, lag_s):
    noise, times_s = random.Random(1), [0.1 * tick for tick in range(1, 600)]
    shares = [1 - math.exp(min(dead_time_s - time_s, 0) / lag_s) for time_s in times_s]
    trace = [
        (t, 1000 - 2000 * s + noise.gauss(0, 20)) for t, s in zip(times_s, shares, strict=True)
    ]
    assert timing_of(trace, 1000, -1000) == pytest.approx((dead_time_s, lag_s), abs=0.25)


async def test_a_device_that_answers_after_the_settling_time_is_waited_for_and_timed(tmp_path):
    machine = FakeMachine(ohms=0.1)
    obey, loop = machine.command, asyncio.get_running_loop()
    machine.command = lambda *command: loop.call_later(0.3, obey, *command)
    async with serving(Unit(machine, faults=Faults(no_revert_timers=True))) as server:
        machine.remaining_s = lambda control: math.inf
        machine._held = dict.fromkeys(("p_set", "p_limit", "q", "voltage"), (None, 0))
        node = load_node(write_node(tmp_path, server.url))
        found = await check_q(node, 10, 0, lambda _: None)
    assert (found.outcome, found.q_gain) == ("passed", 1)
    assert found.dead_time_s == pytest.approx(0.3, abs=0.12)


async def test_without_a_q_reading_the_sign_is_still_checked(tmp_path):
    unit = Unit(FakeMachine(ohms=0.1), "growatt-sph", faults=Faults(inverted_q_setpoint=True))
    found = await commission(tmp_path, unit, {"profile": "growatt-sph"})
    assert (found.corrections, found.q_gain) == ({"invert_q_setpoint": True}, None)


@pytest.mark.parametrize("family", ["1xx", "7xx"])
async def test_the_sign_of_a_power_factor_is_found_and_corrected(family, tmp_path):
    machine = FakeMachine(ohms=0.1)
    machine.info = replace(machine.info, q_per_w=0.75)
    unit = Unit(machine, family=family, faults=Faults(inverted_q_setpoint=True))
    found = await commission(tmp_path, unit)
    assert (await commission(tmp_path, unit, found.corrections)).outcome == "passed"
    assert found.corrections == {"invert_q_setpoint": True}
