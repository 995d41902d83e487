"""The real daemon rides out each way in which devices are reported to misbehave."""

import logging
from contextlib import asynccontextmanager

import pytest

from controller.node import tracking as following
from protocols.modbus import channel
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from testkit.support import until
from tests.protocols.modbus.rig import (
    FakeMachine,
    cycles,
    driving,
    running_daemon,
    serving,
    write_node,
)

# At 1.05 p.u. the default curve asks for -22 % of 10 kVA; at 1.065 p.u., for -33 %.
HIGH_V, HIGHER_V = 241.5, 244.95
VOLT_WATT = {"kind": "volt-var", "response_s": 0, "volt_watt": True, "volt_watt_response_s": 0}


@pytest.fixture(autouse=True)
def short_windows(monkeypatch):
    monkeypatch.setattr(following, "_WINDOW_S", 0.3)


@pytest.fixture
def site(tmp_path):
    @asynccontextmanager
    async def start(
        *, profile="sunspec", family="1xx", framing="tcp", device=(), node=(), **faults
    ):
        machine = FakeMachine()
        machine.volts = HIGH_V
        unit = Unit(machine, profile, family, Faults(**faults))
        async with serving(unit, framing=framing) as server:
            path = write_node(tmp_path, server.url, device=dict(device), **dict(node))
            async with running_daemon(path) as daemon:
                daemon.unit, daemon.server = unit, server
                yield daemon, machine

    return start


async def reaches(machine, control, value, within=15):
    await until(lambda: machine.held(control) == pytest.approx(value, abs=within))


async def steers(machine):
    await reaches(machine, "q", -2200)
    machine.volts = HIGHER_V
    await reaches(machine, "q", -3300)


def names(daemon, kind):
    return [event.name for event in daemon.events if event.kind == kind]


def assert_readings_are_true(daemon):
    seen = [reading for reading in daemon.readings if reading.voltage_v is not None]
    assert {reading.p_w for reading in seen} == {5000}
    assert all(min(abs(r.voltage_v - v) for v in (HIGH_V, HIGHER_V)) < 0.06 for r in seen)


QUICK = {"timeout_s": 0.1}
CASES = {
    "zero frames": {"profile": "fronius", "zero_frame_every": 4},
    "one-word function 16 refused": {"profile": "kostal", "refuses_one_word_fc16": True},
    "control scale factor -2": {"control_scale_factor": -2},
    "control scale factor -1": {"control_scale_factor": -1},
    "absent phases": {"absent_phases": True},
    "moving scale factors": {"moving_scale_factors": True},
    "float models": {"float_models": True},
    "no end marker": {"no_end_marker": True},
    "123 only, behind 701": {"family": "7xx", "control_model": "123"},
    "704 only, behind 103": {"control_model": "704"},
    "whole low-word-first floats": {"profile": "solaredge", "refuses_partial_writes": True},
    "busy after a write": {"busy_after_write_s": 0.06},
    "late replies": {"late_reply_every": 7, "device": QUICK},
    "late replies on RTU": {"late_reply_every": 7, "framing": "rtu", "device": QUICK},
    "stalls": {"stall_every": 9, "stall_s": 0.15, "device": QUICK},
    "stalls on RTU": {"stall_every": 9, "stall_s": 0.15, "framing": "rtu", "device": QUICK},
}


@pytest.mark.parametrize("case", CASES)
async def test_control_goes_on(site, case):
    async with site(**CASES[case]) as (daemon, machine):
        await steers(machine)
        assert_readings_are_true(daemon)
        if "device" not in CASES[case]:
            assert set(names(daemon, "alarm")) <= {"slow-cycle"}
    assert machine.held("q") is None


async def test_a_stray_zero_frame_changes_nothing(site):
    async with site(zero_frame_every=3) as (daemon, machine):
        await steers(machine)
        assert daemon.device.errors
        assert names(daemon, "mode") == ["active"]
        assert None not in [value for _, value, _ in machine.commands]


@pytest.mark.parametrize("profile", ["fronius", "sunspec"])
async def test_a_limit_that_latches_only_when_switched_on(site, profile):
    options = {"profile": profile, "limit_latches_on_enable": True, "node": {"law": VOLT_WATT}}
    async with site(**options) as (_, machine):
        machine.volts = 230 * 1.09
        await reaches(machine, "p_limit", 2500, within=15 if profile == "fronius" else 400)


async def test_a_profile_that_names_the_wrong_write_function_still_works(site):
    async with site(profile="solaredge", refuses_one_word_fc16=True) as (_, machine):
        await steers(machine)


async def test_the_gap_that_a_device_needs_is_learned(site, caplog):
    async with site(min_request_gap_s=0.03, device={"timeout_s": 0.06}) as (daemon, machine):
        await until(lambda: (machine.held("q") or 0) < -1500)
        assert daemon.device.channel.learned_gap_s > 0.03
    assert "request_gap_s" in caplog.text


async def test_a_learned_gap_is_given_up_in_time(monkeypatch):
    monkeypatch.setattr(channel, "_ANSWERS_UNTIL_FASTER", 2)
    async with driving(Unit(FakeMachine())) as driver:
        driver.channel.learned_gap_s = 0.07
        await driver.read()
        assert driver.channel.learned_gap_s == 0


async def test_a_device_that_starts_deaf_keeps_its_connection(site):
    async with site(deaf_after_connect_s=0.6, device=QUICK) as (daemon, machine):
        await steers(machine)
        assert daemon.server.bus.connections == 1


async def test_a_single_connection_is_shared_with_the_meter_and_waited_for(tmp_path):
    machine, load = FakeMachine(), FakeMachine("meter")
    machine.volts = HIGH_V
    inverter = Unit(machine, faults=Faults(single_connection=True))
    async with driving(inverter, Unit(load, unit=2)) as rival:
        await rival.read()
        url = rival.server.url
        path = write_node(tmp_path, url, meter={"url": url, "unit": 2})
        async with running_daemon(path) as daemon:
            await until(lambda: "only one client" in (daemon.core.standing.reason or ""))
            rival.channel.link.close()
            await steers(machine)
            await until(lambda: daemon.meter.info and "no-meter" not in daemon.core.standing.alarms)


async def test_an_inverter_that_goes_dark_at_dusk_is_asleep_and_quiet(site, caplog):
    async with site(offline_at_night=True) as (daemon, machine):
        await reaches(machine, "q", -2200)
        machine.available_w = 30
        await cycles(daemon, 2)
        machine.asleep = True
        await until(lambda: daemon.core.standing.mode == "asleep")
        caplog.set_level(logging.DEBUG, "voltmesh")
        caplog.clear()
        connections = daemon.server.bus.connections
        await until(lambda: daemon.server.bus.connections > connections + 1)
        assert not [record for record in caplog.records if record.name != "asyncio"]
        machine.asleep, machine.available_w, machine.volts = False, 5000, HIGHER_V
        await reaches(machine, "q", -3300)
        assert names(daemon, "mode") == ["active", "asleep", "active"]


async def test_an_inverter_that_vanishes_in_full_sun_is_not_asleep(site):
    async with site() as (daemon, machine):
        await reaches(machine, "q", -2200)
        await daemon.server.stop()
        await until(lambda: daemon.core.standing.mode == "no-device")
        await daemon.server.start()
        machine.volts = HIGHER_V
        await reaches(machine, "q", -3300)
        assert names(daemon, "mode") == ["active", "no-device", "active"]


async def test_a_start_in_the_dark(site):
    async with site(offline_at_night=True) as (daemon, machine):
        machine.asleep = True
        await until(lambda: daemon.server.bus.connections >= 3)
        assert names(daemon, "mode") == ["no-device"]
        assert "night" in daemon.core.standing.reason
        machine.asleep = False
        await steers(machine)


async def test_a_dropped_setpoint_is_asserted_again(site):
    async with site(no_revert_timers=True, drops_setpoint_after_s=60) as (daemon, machine):
        await reaches(machine, "q", -2200, within=0.1)
        await cycles(daemon, 5)
        machine.skipped_s += 61
        assert machine.held("q") is None
        await reaches(machine, "q", -2200)


async def test_flash_is_written_once_each_way(site):
    async with site(profile="sma", no_revert_timers=True, flash_life_writes=4) as (daemon, machine):
        await steers(machine)
        for _ in range(2):
            machine.asleep = True
            await until(lambda: machine.held("q") is None)
            machine.asleep = False
            await reaches(machine, "q", -3300)
        assert daemon.unit.flash_writes == 2  # the mode and the switch
    assert daemon.unit.flash_writes == 4


async def test_a_device_without_controls_is_still_watched(site):
    async with site(control_model="none") as (daemon, _):
        await until(lambda: "no-control" in names(daemon, "alarm"))
        assert daemon.readings[-1].voltage_v == HIGH_V
        assert daemon.unit.writes == 0


async def test_ignored_q_is_asserted_again_and_then_alarmed(site):
    async with site(ignores_q=True) as (daemon, machine):

        def is_alarmed():
            machine.available_w = 5000 + len(daemon.readings) % 7  # live readings move
            return "not-followed" in names(daemon, "alarm")

        await until(is_alarmed)
        assert "reassert" in daemon.actions


async def test_a_slow_device_stretches_the_cycle_and_says_so(site):
    async with site(stall_every=1, stall_s=0.03) as (daemon, machine):
        await until(lambda: "slow-cycle" in names(daemon, "alarm") and machine.held("q"))
        assert "stretched" in daemon.core.standing.alarms["slow-cycle"]
        assert daemon.device.errors == 0


async def test_read_only_decides_and_writes_nothing(site):
    options = {"node": {"read_only": True}, "device": {"sole_controller": True}}
    async with site(**options) as (daemon, _):
        await until(lambda: daemon.readings and (daemon.readings[-1].q_setpoint_var or 0) < -2000)
    assert daemon.unit.writes == 0


async def test_a_line_to_line_nominal_voltage_stops_control(site):
    async with site(device={"nominal_voltage_v": 400}) as (daemon, _):
        await until(lambda: "bad-readings" in names(daemon, "alarm"))
        assert "242 V does not fit nominal_voltage_v: 400" in daemon.core.standing.reason
    assert daemon.unit.writes == 0
