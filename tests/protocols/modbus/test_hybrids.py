"""The real daemon and driver on hybrids: the terminal follows, and the battery is handed back."""

import itertools

import pytest
from msgspec.structs import replace

from protocols import hybrid
from protocols.device import RELEASED, DeviceError, Ratings, Setpoint
from protocols.modbus import driver as driver_module
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from testkit.support import until
from tests.protocols.modbus.rig import (
    FakeHybrid,
    cycles,
    driving,
    running_daemon,
    unpaced,
    write_node,
)

# What the P target of each acts on.
HYBRIDS = {
    "sunspec": "battery",
    "goodwe-et": "battery",
    "growatt-tlx": "battery",
    "growatt-sph": "battery",
    "huawei-luna": "battery",
    "solis-hybrid": "battery",
    "sungrow-sh": "battery",
    "solax-hybrid": "terminal",
    "victron-gx": "grid",
}
OPTIONS = {"fallback_ratings": Ratings(10_000, charge_max_w=5000)}
WITHIN_W = 110  # a Growatt takes whole percents


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(hybrid, "_WAITS_S", (0.0, 0.0, 0.0))
    monkeypatch.setattr(driver_module, "pacing_for", unpaced)


def hybrid_unit(name, **faults):
    machine = FakeHybrid(HYBRIDS.get(name), "grid" if name.startswith("deye") else "terminal")
    return machine, Unit(machine, name, faults=Faults(**faults))


async def hold(driver, setpoint, count=12):
    for _ in range(count):
        await driver.read()
        await driver.write(setpoint)
    return (await driver.read()).p_w


@pytest.mark.parametrize("name", HYBRIDS)
async def test_the_terminal_follows_and_the_battery_is_handed_back(name):
    machine, unit = hybrid_unit(name)
    async with driving(unit, profile=name, options=OPTIONS, flash_writes_per_day=500) as driver:
        assert (await driver.read()).p_w == pytest.approx(1000, abs=15)
        before = dict(unit.bank.tables["holding"])
        for sun_w, target_w in ((5000, 3000), (5000, 8000), (2000, -1500), (4000, 500)):
            machine.available_w = sun_w
            p_w = await hold(driver, Setpoint(p_set_w=target_w), 20)
            assert p_w == pytest.approx(target_w, abs=310)
            assert machine.measure().battery_w == pytest.approx(target_w - sun_w, abs=310)
        await driver.release()
    assert (machine.held("p_set"), machine.held("p_limit")) == (None, None)
    assert machine.measure().p_w == 1000
    for way in unit.bank.ways["p_set"][:1] if name != "solax-hybrid" else ():
        for register in filter(None, (way.enable, way.direction, way.timer, *way.setup)):
            assert unit.bank.get(register) == register.decode(before)


@pytest.mark.parametrize("name", HYBRIDS)
@pytest.mark.parametrize("load_w", [2000, 8000])  # it is charging, or discharging, by itself
@pytest.mark.parametrize("key", ["p_set_w", "p_limit_w"])
async def test_asking_for_less_never_gives_more(name, load_w, key):
    machine, unit = hybrid_unit(name)
    machine.load_w = load_w
    async with driving(unit, profile=name, options=OPTIONS) as driver:
        p_w = await hold(driver, Setpoint(**{key: 1000}), 20)
    assert max(machine.outputs_w) <= load_w + WITHIN_W
    assert p_w == pytest.approx(1000, abs=WITHIN_W)


async def test_model_124_alone_never_gives_more_either():
    """No limit can guard the terminal, and no reading tells that the battery is charging."""
    machine = FakeHybrid()
    machine.info, machine.load_w = replace(machine.info, controls=("p_set",)), 2000
    async with driving(Unit(machine)) as driver:
        assert await hold(driver, Setpoint(p_set_w=1000), 30) == pytest.approx(1000, abs=50)
    assert max(machine.outputs_w) <= 2000


async def test_a_change_from_discharging_to_charging_passes_through_no_more_power():
    machine, unit = hybrid_unit("goodwe-et")
    async with driving(unit, profile="goodwe-et") as driver:
        await hold(driver, Setpoint(p_set_w=5500), 2)
        await hold(driver, Setpoint(p_set_w=500), 2)
    assert (max(machine.outputs_w), machine.outputs_w[-1]) == (5500, 500)


@pytest.mark.parametrize("name", HYBRIDS)
async def test_the_battery_keeps_to_its_limits_of_charge(name):
    machine, unit = hybrid_unit(name)
    limits = {"soc_min_pct": 30, "soc_max_pct": 80}
    async with driving(unit, profile=name, options=OPTIONS, **limits) as driver:
        machine.soc_pct = 30
        assert await hold(driver, Setpoint(p_set_w=8000), 25) == pytest.approx(5000, abs=WITHIN_W)
        assert (await driver.read()).p_reach_w[1] == pytest.approx(5000, abs=WITHIN_W)
        machine.soc_pct = 80
        await hold(driver, Setpoint(p_set_w=2000))
        assert machine.measure().battery_w == pytest.approx(0, abs=WITHIN_W)


@pytest.mark.parametrize("name", HYBRIDS)
async def test_less_is_not_more_when_the_battery_charges_by_itself_above_our_limit(name):
    machine, unit = hybrid_unit(name)
    async with driving(unit, profile=name, options=OPTIONS, soc_max_pct=50) as driver:
        await hold(driver, Setpoint(p_set_w=500))
    assert max(machine.outputs_w, default=0) <= 1000


@pytest.mark.parametrize("name", ["sunspec", "sungrow-sh", "huawei-luna"])
async def test_with_a_full_battery_the_panels_are_curtailed(name):
    machine, unit = hybrid_unit(name)
    machine.soc_pct = 100
    async with driving(unit, profile=name) as driver:
        assert await hold(driver, Setpoint(p_set_w=3000)) == pytest.approx(3000, abs=15)


@pytest.mark.parametrize("name", ["goodwe-et", "solis-hybrid", "solax-hybrid", "victron-gx"])
async def test_a_limit_takes_the_battery_only_while_it_binds(name):
    machine, unit = hybrid_unit(name)
    machine.load_w = 4000
    async with driving(unit, profile=name, options=OPTIONS) as driver:
        for limit_w, p_w in ((6000, 4000), (2500, 2500), (6000, 4000)):
            assert await hold(driver, Setpoint(limit_w), 3) == pytest.approx(p_w, abs=30)
            assert (machine.held("p_set") is None) == (limit_w == 6000)
            assert driver.correction(Setpoint(limit_w)) is None


@pytest.mark.parametrize("name", ["deye", "deye-1p"])
async def test_an_export_limit_allows_for_the_house_and_for_the_site_s_own_limit(name):
    address = 143 if name == "deye" else 245
    machine, unit = hybrid_unit(name, preset_registers={address: 12_000})
    machine.soc_pct = 100
    async with driving(unit, profile=name) as driver:
        assert await hold(driver, Setpoint(3000), 3) == 3000
        assert (unit.bank.tables["holding"][address], driver.info.standing) == (2000, RELEASED)
        await driver.release()
    assert unit.bank.tables["holding"][address] == 12_000


@pytest.mark.parametrize("name", ["goodwe-et", "sungrow-sh", "victron-gx", "sunspec"])
@pytest.mark.parametrize("target_w", [8000, 500])
async def test_a_restart_after_a_crash_ends_the_forced_mode(name, target_w, tmp_path):
    machine, unit = hybrid_unit(name, no_revert_timers=True)
    async with driving(unit, profile=name, options=OPTIONS | {"state_dir": tmp_path}) as killed:
        await hold(killed, Setpoint(p_set_w=target_w), 6)
        killed.channel.link.close()
        assert machine.held("p_set") is not None
        keys = {"law": {"kind": "none"}, "state_dir": str(tmp_path)}
        keys["limits"] = {"rating_kva": 10, "ramp_pct_per_s": 1000}
        machine.outputs_w = [machine.measure().p_w]
        node = write_node(tmp_path, killed.server.url, device={"profile": name}, **keys)
        async with running_daemon(node) as daemon:
            await cycles(daemon, 2)
            await until(lambda: not daemon.device.taken, 20)
            assert (machine.held("p_set"), machine.held("p_limit")) == (None, None)
    steps_w = [after - before for before, after in itertools.pairwise(machine.outputs_w)]
    assert max(steps_w) <= 2000 + 210  # the ramp


async def test_a_forced_battery_is_handed_back_when_the_flash_budget_ends():
    machine, unit = hybrid_unit("goodwe-et")
    async with driving(unit, profile="goodwe-et", flash_writes_per_day=4) as driver:
        with pytest.raises(DeviceError, match="flash_writes_per_day is used up"):
            for target_w in itertools.count(9000, -500):
                await hold(driver, Setpoint(p_set_w=target_w), 1)
    assert (machine.held("p_set"), unit.flash_writes) == (None, 6)


async def test_a_steady_target_under_a_flickering_sun_spares_the_flash():
    machine, unit = hybrid_unit("goodwe-et")
    async with driving(unit, profile="goodwe-et") as driver:
        for cycle in range(100):
            machine.available_w = 5000 + 37 * (cycle % 7)
            await hold(driver, Setpoint(p_set_w=3000), 1)
    assert unit.flash_writes <= 12


async def test_q_that_needs_a_target_leaves_p_where_it_is():
    machine, unit = hybrid_unit("solax-hybrid")
    async with driving(unit, profile="solax-hybrid", options=OPTIONS) as driver:
        assert await hold(driver, Setpoint(q_var=-2000), 3) == pytest.approx(1000, abs=5)
        assert machine.held("q") == -2000
        await hold(driver, Setpoint(q_var=0), 1)
        assert (machine.held("q"), machine.held("p_set")) == (None, None)
