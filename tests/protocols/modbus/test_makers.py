"""What makers' devices do differently from the plain standard, with the real driver or daemon."""

import struct

import pytest
from msgspec.structs import replace

from protocols.device import RELEASED, DeviceError, Setpoint
from protocols.modbus import driver as driver_module
from protocols.modbus.maps import q_per_w
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from testkit.support import until
from tests.protocols.modbus.rig import (
    FakeMachine,
    cycles,
    driving,
    running_daemon,
    serving,
    unpaced,
    write_node,
)
from tests.protocols.modbus.test_sunspec import RATINGS, READINGS, chain, common, model

VOLT_WATT = {"kind": "volt-var", "response_s": 0, "volt_watt": True, "volt_watt_response_s": 0}


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(driver_module, "pacing_for", unpaced)


def unit_of(profile="sunspec", family="1xx", **faults):
    machine = FakeMachine()
    return machine, Unit(machine, profile, family, Faults(**faults))


async def test_an_sma_with_model_704_has_each_stored_setting_written_once():
    machine, unit = unit_of("sma", "7xx")
    async with driving(unit, revert_s=1) as driver:
        await driver.read()
        await driver.write(Setpoint(3000, None, -500))
        flash_writes = unit.flash_writes
        for step in range(20):
            await driver.write(Setpoint(3000 + step, None, -500 - step), reassert=step % 5 == 0)
        await driver.write(RELEASED)
        assert (machine.held("p_limit"), machine.held("q")) == (None, None)
    assert unit.flash_writes == flash_writes == 4  # two timers and two switches


async def test_a_kostal_is_read_through_its_integer_model_and_released_by_100_percent():
    machine, unit = unit_of("kostal", swapped_floats=True)
    switch = unit.bank.ways["p_limit"][0].enable
    unit.bank.put(switch, 1)
    async with driving(unit) as driver:
        assert (await driver.read()).phase_voltages_v == (230,) * 3
        assert (113 in driver.info.models, driver.info.standing) == (True, RELEASED)
        await driver.write(Setpoint(3000))
        assert machine.held("p_limit") == 3000
        await driver.release()
    assert (machine.held("p_limit"), unit.bank.get(switch)) == (None, 1)


async def test_model_802_gives_the_battery_s_state_power_and_limits():
    points = {3: 1024, 4: 5000, 5: 4000, 10: 150, 11: 615, 47: -120, 53: 1, 54: 0, 56: -1, 63: 1}
    storage = model(124, 24, {2: 5000, 18: 0, 5: 0, 12: (100, 100), 25: 0})
    image = chain(common("A"), model(103, 50, READINGS), RATINGS, storage, model(802, 62, points))
    async with driving(image) as driver:
        hybrid, seen = (await driver.connect()).hybrid, await driver.read()
    assert (seen.soc_pct, seen.battery_w, driver.info.ratings.capacity_wh) == (61.5, -1200, 10_240)
    assert (hybrid.soc_min_pct, hybrid.discharge_max_w) == (15, 4000)


@pytest.mark.parametrize("profile", ["sunspec", "fronius"])
async def test_every_new_value_of_model_123_counts_and_the_control_stays_on(profile):
    machine, unit = unit_of(profile, needs_enable_repeated=True)
    async with driving(unit) as driver:
        await driver.read()
        for step in range(1, 9):
            await driver.write(Setpoint(500 * step, None, -100 * step))
            assert (machine.held("p_limit"), machine.held("q")) == (500 * step, -100 * step)
    assert None not in [value for _, value, _ in machine.commands]


@pytest.mark.parametrize(("refuses", "ramp"), [(False, -1), (True, 100)])
async def test_a_solaredge_gets_the_fastest_ramp_that_it_takes(refuses, ramp):
    machine, unit = unit_of("solaredge", refuses_negative_settings=refuses)
    async with driving(unit) as driver:
        await driver.read()
        await driver.write(Setpoint(3000))
        flash_writes = unit.flash_writes
        await driver.write(Setpoint(2000), reassert=True)
    words = unit.bank.tables["holding"]
    assert struct.unpack("<f", struct.pack("<2H", words[0xF318], words[0xF319])) == (ramp,)
    assert (machine.held("p_limit"), unit.flash_writes) == (2000, flash_writes)


async def test_silence_on_a_maker_s_register_leaves_the_readings():
    missing = (0xF304, 0xF306, 0xF322, 0xF324)
    _, unit = unit_of("solaredge", missing_registers=missing, silent_on_gaps=True)
    async with driving(unit, timeout_s=0.3) as driver:
        await driver.connect()
        assert (await driver.read()).p_w == 5000
        assert (driver.info.controls, driver.channel.learned_gap_s) == ((), 0)


async def test_a_sungrow_behind_a_winet_is_steered(tmp_path):
    machine, unit = unit_of("sungrow", tenfold_frequency=True, missing_registers=(5025, 5037))
    machine.volts = 241.5
    async with serving(unit) as server:
        node = write_node(tmp_path, server.url, device={"profile": "sungrow"})
        async with running_daemon(node) as daemon:
            await until(lambda: machine.held("q") == pytest.approx(-2200, abs=15))
            assert daemon.readings[-1].frequency_hz == 50


@pytest.mark.parametrize(
    ("profile", "code", "asleep", "tripped"),
    [
        *(("huawei-sun2000", code, False, True) for code in (0x0300, 0x0301, 0x0308)),
        *(("huawei-sun2000", code, True, False) for code in (0, 3, 0xA000)),
        ("huawei-sun2000", 0x0201, False, False),
        *(("sungrow", code, False, True) for code in (0x5500, 0x8000)),
        ("sungrow", 0x1400, True, False),
        ("sungrow", 0x8100, False, False),
    ],
)
async def test_states(profile, code, asleep, tripped):
    machine, unit = unit_of(profile)
    machine.available_w = 0
    unit.bank.sensors = replace(
        unit.bank.sensors, state=replace(unit.bank.sensors.state, running=code)
    )
    async with driving(unit, profile=profile) as driver:
        seen = await driver.read()
    assert (seen.asleep, seen.tripped) == (asleep, tripped)


@pytest.mark.parametrize(
    ("registers", "cause"), [({35_304: 3}, "curve"), ({35_304: 0, 40_122: 950}, "power factor")]
)
async def test_a_huawei_keeps_its_grid_code_mode(registers, cause):
    _, unit = unit_of("huawei-sun2000", preset_registers=registers)
    async with driving(unit, profile="huawei-sun2000") as driver:
        device = await driver.connect()
    assert driver.info.controls == ("p_limit",)
    assert cause in device.notes[0]


@pytest.mark.parametrize("validity_s", [0, 1])
async def test_a_huawei_is_refreshed_only_where_the_site_has_set_a_validity_time(validity_s):
    _, unit = unit_of("huawei-sun2000", preset_registers={42_019: 0, 42_020: validity_s})
    async with driving(unit, profile="huawei-sun2000", flash_writes_per_day=20) as driver:
        await driver.read()
        for step in range(40):
            await driver.write(Setpoint(3000 + 10 * (step % 2)))
        assert unit.writes == (40 if validity_s else 11)
        assert driver.info.timed_controls == (("p_limit", "q") if validity_s else ())


@pytest.mark.parametrize(
    "profile", ["sunspec", "fronius", "sma", "kostal", "sungrow", "huawei-sun2000", "growatt-tlx"]
)
async def test_a_standing_limit_is_a_ceiling_and_comes_back(profile, tmp_path):
    machine, unit = unit_of(profile)
    way = unit.bank.ways["p_limit"][0]
    for register, value in ((way.value, 40), (way.enable, way.enable and way.enable.enabled)):
        if register:
            exponent = register.exponent(unit.bank.tables["holding"])
            unit.write(register.address, register.encode(value, exponent))
    machine.commands.clear()
    async with serving(unit) as server:
        node = write_node(tmp_path, server.url, device={"profile": profile}, law=VOLT_WATT)
        async with running_daemon(node) as daemon:
            for volts in (246, 251):
                machine.volts = volts
                await cycles(daemon, 8)
            assert machine.held("p_limit") < 3000
    assert all(0 <= (w or -1) <= 4000 for control, w, _ in machine.commands if control == "p_limit")
    assert (machine.held("p_limit"), machine.remaining_s("p_limit")) == (4000, float("inf"))


async def test_a_fronius_whose_timer_never_fires_is_released_after_a_restart(tmp_path):
    machine, unit = unit_of("fronius")
    async with driving(unit, options={"state_dir": tmp_path}, revert_s=60_000) as killed:
        await killed.read()
        await killed.write(Setpoint(2215, None, -4000))
        node = write_node(
            tmp_path, killed.server.url, law={"kind": "none"}, state_dir=str(tmp_path)
        )
        async with running_daemon(node):
            await until(lambda: (machine.held("p_limit"), machine.held("q")) == (None, None))


def two_wire(line_v, stated_v=None):
    readings = model(102, 50, {7: 10 * line_v, 13: -1, 14: (1234, 0), 16: (6000, -2), 38: 4})
    return chain(common("A"), readings, model(121, 30, {3: stated_v or 0xFFFF, 23: 0}))


@pytest.mark.parametrize(
    ("line_v", "stated_v", "nominal_v", "expected_pu"),
    [
        (208, None, 120, 1.0),
        (240, None, 120, 1.0),
        (254, None, 120, 254 / 240),
        (222, 208, 120, 222 / 208),
        (222, 240, 120, 222 / 240),
        (222, None, 208, 222 / 208),
        (222, None, 240, 222 / 240),
        (420, None, 230, 420 / 398.4),
    ],
)
async def test_a_lone_line_voltage_is_read_for_the_supply_that_it_is_on(
    line_v, stated_v, nominal_v, expected_pu
):
    async with driving(two_wire(line_v, stated_v), nominal_voltage_v=nominal_v) as driver:
        (volts,) = (await driver.read()).phase_voltages_v
    assert volts / nominal_v == pytest.approx(expected_pu, abs=0.002)


async def test_a_line_voltage_that_could_be_high_or_low_is_refused():
    async with driving(two_wire(222), nominal_voltage_v=120) as driver:
        with pytest.raises(DeviceError, match="set nominal_voltage_v to 208 or 240"):
            await driver.read()


async def test_an_overvoltage_on_a_208_v_supply_is_met_by_absorbing(tmp_path):
    machine = FakeMachine(volts=120)
    machine.volts = 126
    async with serving(Unit(machine, faults=Faults(only_line_voltage=True))) as server:
        node = write_node(tmp_path, server.url, device={"nominal_voltage_v": 120})
        async with running_daemon(node):
            await until(lambda: machine.held("q") == pytest.approx(-2200, abs=20))


@pytest.mark.parametrize(
    ("q_var", "words_123", "words_704"),
    [
        (-1000, 894, (894, 1)),
        (500, 0x10000 - 970, (970, 0)),
        (-9000, 800, (800, 1)),
        (0, 1000, (1000, 1)),
    ],
)
async def test_q_goes_into_a_power_factor(q_var, words_123, words_704):
    """At 2 kW. Model 123 counts a generator that absorbs as positive; 704 has a point for it."""
    inverter = model(103, 50, READINGS | {14: (2000, 0)})
    old = chain(model(123, 24, {10: 1000, 14: 0, 24: -3}), inverter, RATINGS)
    new = chain(model(704, 65, {2: 0, 53: -3, 59: (1000, 0)}), inverter, RATINGS)
    for image in (old, new):
        async with driving(image) as driver:
            await driver.read()
            await driver.write(Setpoint(q_var=q_var))
        assert driver.info.q_per_w == pytest.approx(0.75)
    assert old.written == [(40_012, [words_123]), (40_016, [1])]
    assert new.written == [(40_061, [words_704[0]]), (40_062, [words_704[1]]), (40_004, [1])]


@pytest.mark.parametrize("family", ["1xx", "7xx"])
async def test_the_daemon_keeps_q_through_a_power_factor_as_p_moves(family, tmp_path):
    machine = FakeMachine()
    machine.info, machine.volts = replace(machine.info, q_per_w=q_per_w(0.9)), 241.5
    async with serving(Unit(machine, family=family)) as server:
        node = write_node(tmp_path, server.url)
        async with running_daemon(node) as daemon:
            for p_w, q_var in ((5000, -2200), (9000, -2200), (2000, -969), (0, 0)):
                machine.available_w = p_w
                await until(lambda q=q_var: machine.measure().q_var == pytest.approx(q, abs=25), 10)
            await cycles(daemon, 2)
            assert "power-factor" in daemon.readings[-1].limited
    assert machine.held("q") is None


async def test_a_device_without_a_q_reading_takes_q(tmp_path):
    machine, unit = unit_of("growatt-sph")
    machine.volts = 241.5
    async with serving(unit) as server:
        node = write_node(tmp_path, server.url, device={"profile": "growatt-sph"})
        async with running_daemon(node) as daemon:
            await until(lambda: machine.held("q") == -2200)
            assert (daemon.readings[-1].q_var, daemon.core.standing.mode) == (None, "active")
