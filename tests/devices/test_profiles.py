"""Every profile, served by the plant and driven by the driver."""

import pytest

from protocols.device import RELEASED, Setpoint
from protocols.modbus.profile import built_in_profiles, load_profile
from simulator.devices.faults import Faults
from simulator.devices.server import Unit
from tests.devices.rig import FakeMachine, driving


@pytest.mark.parametrize("name", built_in_profiles())
async def test_profile_round_trip(name):
    profile = load_profile(name)
    assert profile.source
    assert profile.unconfirmed
    machine = FakeMachine(profile.kind)
    machine.idle_var = 120.0
    unit = Unit(machine, name, faults=Faults(refuses_partial_writes=True))
    async with driving(unit, profile=name) as driver:
        await driver.connect()
        seen = await driver.read()
        assert driver.info.kind == profile.kind
        assert driver.info.controls == machine.info.controls
        assert seen.phase_voltages_v[0] == pytest.approx(230, abs=0.05)
        assert seen.p_w == 5000
        assert seen.q_var == (None if name.startswith("dc-") else 120)
        if profile.kind == "meter":
            return
        assert driver.info.ratings.rating_va == 10_000
        asked = (
            Setpoint(voltage_v=231.25) if name == "dc-converter" else Setpoint(3000, None, -1500)
        )
        await driver.write(asked)
        for control, value in asked.by_control().items():
            assert machine.held(control) == (value and pytest.approx(value))
        await driver.release()
        assert all(machine.held(control) is None for control in RELEASED.by_control())


@pytest.mark.parametrize("family", ["1xx", "7xx"])
@pytest.mark.parametrize("rating_va", [2e3, 3680, 33e3, 9e5, 1e7])
async def test_scale_factors_fit_the_size(family, rating_va):
    machine = FakeMachine(rating_va=rating_va, storage=True)
    machine.volts = 231.27
    async with driving(Unit(machine, family=family)) as driver:
        await driver.read()
        assert driver.info.ratings == machine.info.ratings
        assert driver.info.timed_controls == ("p_limit", "p_set", "q")
        await driver.write(Setpoint(p_set_w=-0.4321 * rating_va, q_var=0.1234 * rating_va))
        seen = await driver.read()
    assert seen.phase_voltages_v == (231.27,) * 3
    assert seen.p_w == pytest.approx(-0.4321 * rating_va, abs=2e-4 * rating_va)
    assert seen.q_var == pytest.approx(0.1234 * rating_va, abs=2e-4 * rating_va)
    assert seen.soc_pct == 61.5
