"""A simulated device's shortcomings, in virtual time and behind Modbus."""

from statistics import mean, stdev

import pytest

from protocols.device import DeviceError, Setpoint
from simulator.devices.faults import Faults
from simulator.plant.behaviour import Behaviour
from simulator.plant.events import BehaviourChange, SourceStep
from simulator.plant.served import ServedTerminal
from testkit.scenarios import scenario_of, street
from tests.protocols.modbus.rig import driving


def plant_of(houses=1, **behaviour):
    plant = scenario_of(street(houses, span_km=0.001, lag_s=0, behaviour=behaviour)).build_plant()
    plant.advance(0)
    return plant, plant.device("pv1")


def error_pu(unit):
    return unit.measure().phase_voltages_v[0] / unit.nominal_voltage_v - unit.voltages_pu[0]


def test_each_sensor_keeps_its_own_bias():
    plant, _ = plant_of(100, voltage_bias_pu=0.01, voltage_bias_deviation_pu=0.003)
    errors_pu = [error_pu(unit) for unit in plant.converters.values()]
    assert (mean(errors_pu), stdev(errors_pu)) == pytest.approx((0.01, 0.003), abs=7e-4)
    assert [error_pu(unit) for unit in plant.converters.values()] == errors_pu


@pytest.mark.parametrize(("stuck", "stuck_error_pu"), [(True, -0.05), (1.08, 0.03)])
def test_a_sensor_sticks_for_as_long_as_its_event_lasts(stuck, stuck_error_pu):
    plant, unit = plant_of()
    plant.apply(event := BehaviourChange(at_s=0, behaviour=Behaviour(stuck_voltage_pu=stuck)))
    unit.measure()
    plant.apply(SourceStep(at_s=0, voltage_pu=1.05))
    plant.advance(1)
    assert error_pu(unit) == pytest.approx(stuck_error_pu, abs=1e-3)
    plant.apply(event, begins=False)
    assert error_pu(unit) == pytest.approx(0, abs=1e-4)


def test_a_dead_time_delays_every_setpoint_and_the_release_alike():
    plant, unit = plant_of(dead_time_s=3)
    seen = []
    for second, q_var in enumerate([1000, 2000, None, None, None, None]):
        unit.command("q", q_var, 2)
        plant.advance(second + 1)
        seen.append(unit.q_var)
    assert seen == [0, 0, 0, 1000, 2000, 0]


@pytest.mark.parametrize(("timer", "held"), [("own", None), ("none", 500), ("restarts", 500)])
async def test_polling_keeps_a_setpoint_alive_on_some_devices(timer, held):
    plant, unit = plant_of(timer=timer)
    async with driving(ServedTerminal(unit, "sunspec", "1xx", Faults())) as driver:
        await driver.read()
        await driver.write(Setpoint(q_var=500))
        for time_s in (20, 40):
            plant.advance(time_s)
            await driver.read()
        assert unit.held("q") == held
        plant.advance(100)
        assert (unit.held("q") is None) == (timer != "none")


@pytest.mark.parametrize(("refused", "taken"), [("q", "p_limit"), ("p_limit", "q")])
async def test_a_control_that_is_refused_does_not_block_the_other(refused, taken):
    _, unit = plant_of(refuses=[refused])
    async with driving(ServedTerminal(unit, "sunspec", "1xx", Faults())) as driver:
        await driver.read()
        with pytest.raises(DeviceError):
            await driver.write(asked := Setpoint(p_limit_w=500, q_var=500))
        in_force = driver.correction(asked).by_control()
    assert (
        (unit.held(refused), unit.held(taken))
        == (in_force[refused], in_force[taken])
        == (None, 500)
    )
