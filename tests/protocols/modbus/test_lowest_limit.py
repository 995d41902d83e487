"""A device that raises a P limit to the lowest one that it accepts."""

import pytest

from protocols.device import RELEASED, Setpoint
from protocols.own_limits import OwnLimits
from simulator.devices.server import Unit
from tests.protocols.modbus.rig import driving
from tests.protocols.modbus.test_writing import clocked, limited_by_another, restarted

__all__ = ["clocked"]

FLOOR_W = 1000


class Clamping(Unit):
    def write(self, address, words):
        super().write(address, words)
        if (limit_w := self.machine.held("p_limit")) is not None and limit_w < FLOOR_W:
            limited_by_another(self, FLOOR_W)


async def steer(driver, machine, limits_w):
    for limit_w in limits_w:
        machine.skipped_s += 1
        await driver.read()
        await driver.write(Setpoint(p_limit_w=limit_w))


@pytest.mark.parametrize("standing_w", [None, 6000])
@pytest.mark.parametrize(
    "limits_w", [[0], [2500, *[0] * 25], [*range(1500, 500, -50), *[500] * 25]]
)
async def test_the_device_s_lowest_limit_is_no_standing_limit(clocked, limits_w, standing_w):
    unit = Clamping(clocked)
    if standing_w:
        limited_by_another(unit, standing_w)
    async with driving(unit) as driver:
        await steer(driver, clocked, limits_w)
        assert clocked.held("p_limit") == FLOOR_W
        await steer(driver, clocked, [2500, 5000])
        assert (clocked.held("p_limit"), driver.standing.p_limit_w) == (5000, standing_w)
        await driver.release()
    assert clocked.held("p_limit") == standing_w


async def test_it_is_still_ours_after_a_crash(clocked, tmp_path):
    async with driving(Clamping(clocked), options={"state_dir": tmp_path}) as killed:
        await steer(killed, clocked, [2500, 0])
        async with restarted(killed, tmp_path) as driver:
            await driver.read()
            assert driver.standing == RELEASED
            await driver.release()
    assert clocked.held("p_limit") is None


async def test_the_same_value_from_another_party_is_a_standing_limit(clocked):
    unit = Unit(clocked)
    async with driving(unit) as driver:
        await steer(driver, clocked, [2500, 0])
        limited_by_another(unit, FLOOR_W)
        await steer(driver, clocked, [2500, 5000])
        await driver.release()
    assert clocked.held("p_limit") == FLOOR_W


@pytest.mark.parametrize("late_by", [1, 2, 5])
def test_a_device_that_shows_each_write_late_has_no_limit_of_another(late_by):
    limits, written = OwnLimits(), [3000, 2500, 2000, 1500, 1000, 500, 0, 0, 900, 2000, 0, 0]
    limits.rating_va = 10_000
    for now_s, limit_w in enumerate(written):
        shown_w = written[max(now_s - late_by, 0)]
        assert not now_s or limits.recognises(shown_w, 1, limits.last_w, now_s)
        limits.note(limit_w, now_s)
        limits.note_read_back(shown_w, 1)
