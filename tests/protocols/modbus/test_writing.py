"""What is written when, and what is left behind."""

import time
from contextlib import asynccontextmanager

import pytest
from msgspec.structs import replace

from protocols.device import RELEASED, DeviceError, Setpoint
from protocols.modbus import writing
from protocols.modbus.config import DeviceConfig
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool
from protocols.modbus.writing import FlashBudget
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from tests.protocols.modbus.rig import FakeMachine, driving

LAPSING = """\
format: 1
kind: inverter
measurements: {phase_voltages_v: [{address: 0, scale: 0.1}], p_w: {address: 1, type: i16}}
ratings: {rating_va: 10000}
controls:
  q: {value: {address: 37, type: i16%s}%s}
"""


@pytest.fixture
def clocked(monkeypatch):
    """A machine whose `skipped_s` also moves the writer's clock."""
    machine = FakeMachine()

    class Clock:
        @staticmethod
        def monotonic():
            return time.monotonic() + machine.skipped_s

    monkeypatch.setattr(writing, "time", Clock)
    return machine


@pytest.mark.parametrize("family", ["1xx", "7xx"])
async def test_writes_come_on_a_change_or_for_the_timer(family, clocked):
    unit = Unit(clocked, family=family)
    async with driving(unit, revert_s=3000) as driver:
        await driver.read()
        await driver.write(RELEASED)
        assert unit.writes == 0
        await driver.write(Setpoint(q_var=500))
        assert clocked.commands == [("q", 500, 3000)]  # never in force without its timer
        writes = unit.writes
        await driver.write(Setpoint(q_var=500.0001))  # the same word
        assert unit.writes == writes
        await driver.write(Setpoint(q_var=600))
        assert unit.writes == writes + (2 if family == "1xx" else 1)  # 123 wants its switch again
        for _ in range(5):
            clocked.skipped_s += 1100
            assert clocked.held("q") == 600
            await driver.write(Setpoint(q_var=600))
        await driver.abandon()
        clocked.skipped_s += 3001
        assert clocked.held("q") is None


async def test_a_refresh_arms_a_device_that_restarted_unseen(clocked):
    unit = Unit(clocked)
    async with driving(unit) as driver:
        await driver.read()
        await driver.write(Setpoint(q_var=500))
        unit.bank.tables = Unit(clocked).bank.tables
        clocked.skipped_s += 11
        await driver.write(Setpoint(q_var=500))
    assert {revert_s for _, value, revert_s in clocked.commands if value} == {30}
    assert clocked.held("q") == 500


async def test_a_setpoint_that_lapses_is_kept_alive(clocked, tmp_path):
    (path := tmp_path / "lapsing.yaml").write_text(LAPSING % ("", ", lapses_after_s: 60"))
    async with driving(Unit(clocked, str(path)), profile=str(path)) as driver:
        await driver.read()
        for _ in range(6):
            await driver.write(Setpoint(q_var=-700))
            clocked.skipped_s += 25
            assert clocked.held("q") == -700


async def test_a_stored_setpoint_has_a_budget_and_is_always_released(clocked, tmp_path):
    (path := tmp_path / "stored.yaml").write_text(LAPSING % (", flash: true", ""))
    unit = Unit(clocked, str(path))
    async with driving(unit, profile=str(path), flash_writes_per_day=3) as driver:
        await driver.read()
        for q_var in (100, 200, 300):
            await driver.write(Setpoint(q_var=q_var))
        with pytest.raises(DeviceError, match="flash_writes_per_day is used up"):
            await driver.write(Setpoint(q_var=400))
        await driver.release()
    assert (unit.flash_writes, clocked.held("q")) == (4, None)


def test_the_flash_budget_is_earned_back_over_a_day():
    budget = FlashBudget(24, now=0)
    assert sum(budget.spend(0) for _ in range(100)) == 24
    assert sum(budget.spend(second) for second in range(1, 7300)) == 2
    assert sum(budget.spend(1e9) for _ in range(100)) == 24


async def test_one_lost_reply_does_not_fail_a_write():
    unit = Unit(FakeMachine())
    async with driving(unit, timeout_s=0.5) as driver:
        await driver.connect()
        unit.faults = Faults(late_reply_every=driver.server.bus.requests + 3)
        await driver.write(Setpoint(q_var=500))
    assert (driver.errors, unit.machine.held("q")) == (1, 500)


async def test_a_fraction_goes_into_a_scaled_integer():
    unit = Unit(FakeMachine())
    async with driving(unit) as driver:
        await driver.read()
        await driver.write(Setpoint(p_limit_w=6150))
    assert unit.bank.tables["holding"][unit.bank.ways["p_limit"][0].value.address] == 6150


@pytest.mark.parametrize("profile", ["sunspec", "sma", "solaredge"])
async def test_a_release_puts_the_settings_back(profile):
    machine = FakeMachine()
    unit = Unit(machine, profile)
    async with driving(unit) as driver:
        await driver.read()
        before = dict(unit.bank.tables["holding"])
        await driver.write(Setpoint(p_limit_w=1000, q_var=500))
        await driver.release()
    changed = {
        place for place, word in unit.bank.tables["holding"].items() if word != before[place]
    }
    assert changed <= {way.value.address for ways in unit.bank.ways.values() for way in ways}
    assert (machine.held("p_limit"), machine.held("q")) == (None, None)


async def test_a_new_layout_behind_a_new_connection_is_discovered():
    """A Fronius switched to float models moves every address behind the first."""
    machine = FakeMachine()
    async with driving(Unit(machine)) as driver:
        await driver.read()
        await driver.write(Setpoint(q_var=500))
        await driver.server.stop()
        driver.server.bus.units[1] = Unit(machine, faults=Faults(float_models=True))
        await driver.server.start()
        with pytest.raises(DeviceError):
            await driver.write(Setpoint(q_var=600))
        await driver.connect()
        await driver.write(Setpoint(q_var=700))
        assert (driver.info.models[1], machine.held("q")) == (113, 700)
        await driver.release()
    assert machine.held("q") is None


@pytest.mark.parametrize(("sole", "left_var"), [(False, 500), (True, None)])
async def test_a_control_found_in_force_is_released_only_by_a_sole_controller(sole, left_var):
    machine = FakeMachine()
    unit = Unit(machine, faults=Faults(no_revert_timers=True))
    async with driving(unit) as killed:
        await killed.read()
        await killed.write(Setpoint(q_var=500))
    async with driving(unit, sole_controller=sole) as driver:
        await driver.read()
        await driver.write(RELEASED)
    assert machine.held("q") == left_var


def limited_by_another(unit, limit_w):
    """As a grid operator's controller leaves it: switched on, with no timer."""
    way = unit.bank.ways["p_limit"][0]
    if way.enable is not None:
        unit.bank.put(way.enable, way.enable.enabled)
    exponent = way.value.exponent(unit.bank.tables["holding"])
    unit.write(way.value.address, way.value.encode(limit_w / way.unit[0], exponent))


PROFILES = ["sunspec", "sma", "sungrow", "huawei-sun2000"]
QUICK = {"request_gap_s": 0}


@pytest.mark.parametrize("profile", PROFILES)
@pytest.mark.parametrize("standing_w", [4000, 0])
async def test_a_standing_limit_is_a_ceiling_and_comes_back(profile, standing_w, clocked):
    unit = Unit(clocked, profile)
    limited_by_another(unit, standing_w)
    async with driving(unit, profile=profile, **QUICK) as driver:
        driver.channel.pacing = replace(driver.channel.pacing, after_connect_s=0, after_write_s=0)
        await driver.read()
        assert driver.info.standing.p_limit_w == standing_w
        for limit_w in (8700, 2000, 8700, 1000):
            await driver.write(Setpoint(p_limit_w=limit_w))
            assert clocked.held("p_limit") == min(limit_w, standing_w)
        await driver.release()
    assert all(value is not None and value <= standing_w for _, value, _ in clocked.commands)
    clocked.skipped_s += 1e6
    assert clocked.held("p_limit") == standing_w


@pytest.mark.parametrize("timers", [True, False])
@pytest.mark.parametrize(
    ("before_w", "meanwhile_w", "left_w"),
    [(None, None, None), (7000, None, 7000), (None, 4000, 4000)],
)
async def test_a_restart_tells_its_own_leftover_from_a_standing_limit(
    timers, before_w, meanwhile_w, left_w, tmp_path
):
    machine = FakeMachine()
    unit = Unit(machine, faults=Faults(no_revert_timers=not timers))
    if before_w:
        limited_by_another(unit, before_w)
    async with driving(unit, options={"state_dir": tmp_path}) as killed:
        await killed.read()
        await killed.write(Setpoint(p_limit_w=2000, q_var=-500))
        if meanwhile_w:
            limited_by_another(unit, meanwhile_w)
        async with restarted(killed, tmp_path) as driver:
            await driver.read()
            assert driver.correction(RELEASED) == Setpoint(
                None if meanwhile_w else 2000, None, -500
            )
            await driver.release()
    assert (machine.held("p_limit"), machine.held("q")) == (left_w, None)
    assert not list(tmp_path.iterdir())


@asynccontextmanager
async def restarted(killed, folder, **config):
    pool = LinkPool()
    driver = Driver(DeviceConfig(killed.server.url, **config), pool, 0.02, state_dir=folder)
    try:
        yield driver
    finally:
        driver.close()
        pool.close()


async def test_a_limit_that_is_set_while_ours_holds_is_kept(clocked):
    unit = Unit(clocked, faults=Faults(no_revert_timers=True))
    async with driving(unit) as driver:
        await driver.read()
        await driver.write(Setpoint(p_limit_w=2000))
        limited_by_another(unit, 6000)
        clocked.skipped_s += 11
        await driver.read()
        await driver.write(Setpoint(p_limit_w=2000))
        assert clocked.held("p_limit") == 2000
        await driver.release()
    assert clocked.held("p_limit") == 6000


async def test_a_restart_does_not_renew_the_flash_budget(tmp_path):
    (path := tmp_path / "stored.yaml").write_text(LAPSING % (", flash: true", ""))
    config = {"profile": str(path), "flash_writes_per_day": 2}
    unit = Unit(FakeMachine(), str(path))
    async with driving(unit, options={"state_dir": tmp_path}, **config) as killed:
        await killed.read()
        for q_var in (100, 200):
            await killed.write(Setpoint(q_var=q_var))
        async with restarted(killed, tmp_path, **config) as driver:
            await driver.read()
            with pytest.raises(DeviceError, match="flash_writes_per_day is used up"):
                await driver.write(Setpoint(q_var=300))


async def test_a_driver_that_starts_at_night_knows_that_the_silence_is_sleep(tmp_path):
    machine = FakeMachine()
    machine.asleep = True
    async with driving(Unit(machine), options={"state_dir": tmp_path}) as evening:
        assert (await evening.read()).asleep
    async with restarted(evening, tmp_path) as driver:
        assert (await driver.read()).asleep
    async with restarted(evening, tmp_path / "new") as driver:
        with pytest.raises(DeviceError, match=r"has not answered since .* off for the night"):
            await driver.read()


@pytest.mark.parametrize("content", ["", "{", "[]", '{"format": 1, "claims": 3}', "\0" * 99])
async def test_damaged_state_makes_a_leftover_somebody_else_s(content, tmp_path):
    unit = Unit(FakeMachine(), faults=Faults(no_revert_timers=True))
    async with driving(unit, options={"state_dir": tmp_path}) as killed:
        await killed.read()
        await killed.write(Setpoint(p_limit_w=2000))
        killed.memory.path.write_text(content)
        async with restarted(killed, tmp_path) as driver:
            await driver.read()
            assert driver.info.standing.p_limit_w == 2000


async def test_a_state_folder_that_cannot_be_written_does_not_stop_control(tmp_path):
    (blocked := tmp_path / "file").touch()
    machine = FakeMachine()
    async with driving(Unit(machine), options={"state_dir": blocked}) as driver:
        await driver.read()
        await driver.write(Setpoint(q_var=500))
        assert (machine.held("q"), "set state_dir" in driver.memory.error) == (500, True)
