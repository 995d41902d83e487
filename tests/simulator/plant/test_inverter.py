import math

import pytest

from tests.simulator.plant.rig import house, plant_of, run_to

BATTERY = {"capacity_kwh": 2, "soc_pct": 50, "power_kw": 4, "efficiency": 0.9}


def inverter_of(inverter=(), **keys):
    plant = plant_of(house(inverter, **keys))
    return plant, plant.converters["pv1"]


def test_a_command_lags_and_lapses():
    plant, unit = inverter_of(lag_s=2)
    unit.command("q", 4000, 10)
    run_to(plant, 2, 0.25)
    assert unit.q_var == pytest.approx(4000 * (1 - math.exp(-1)))
    run_to(plant, 40)
    assert unit.q_var == pytest.approx(0, abs=1)


def test_q_has_priority_and_what_it_displaces_is_curtailed():
    plant, unit = inverter_of()
    unit.command("q", -8000, None)
    run_to(plant, 3660, 60)
    assert (unit.p_w, unit.q_var) == pytest.approx((6000, -8000))
    assert unit.curtailed_wh == pytest.approx(1000)


def test_a_cloud_acts_at_once_and_its_end_is_no_curtailment():
    plant, unit = inverter_of(lag_s=5)
    plant.ambient.sun_factor = 0.2
    plant.advance(1)
    assert unit.p_w == pytest.approx(1400)
    plant.ambient.sun_factor = 1
    run_to(plant, 60)
    assert unit.p_w == pytest.approx(7000, abs=1)
    assert unit.curtailed_wh == 0


def test_sun_above_the_rating_is_not_counted():
    plant, unit = inverter_of({"available_kw": 14})
    run_to(plant, 3600, 60)
    assert (unit.available_wh, unit.curtailed_wh) == pytest.approx((10_000, 0))


@pytest.mark.parametrize(
    ("p_w", "soc_pct"), [(-2000, 50 + 100 * 0.9 * 500 / 2000), (2000, 50 - 100 * 500 / 0.9 / 2000)]
)
def test_a_battery_loses_energy_each_way(p_w, soc_pct):
    plant, unit = inverter_of({"available_kw": 0, "battery": BATTERY})
    unit.command("p_set", p_w, None)
    run_to(plant, 900, 10)
    assert unit.p_w == pytest.approx(p_w)
    assert unit.measure().soc_pct == pytest.approx(soc_pct, abs=0.01)


@pytest.mark.parametrize(("sign", "soc_pct", "energy_wh"), [(1, 0, 900), (-1, 100, -1000 / 0.9)])
def test_a_battery_keeps_to_its_power_and_stops_at_either_end(sign, soc_pct, energy_wh):
    plant, unit = inverter_of({"available_kw": 0, "battery": BATTERY})
    unit.command("p_set", sign * 9000, None)
    powers_w = []
    for minute in range(1, 31):
        plant.advance(60.0 * minute)
        powers_w.append(unit.p_w)
    assert powers_w[0] == pytest.approx(sign * 4000)
    assert (powers_w[-1], unit.soc_pct) == pytest.approx((0, soc_pct), abs=1e-6)
    assert sum(powers_w) / 60 == pytest.approx(energy_wh)


def test_a_hybrid_stores_what_a_limit_holds_back_until_it_is_full():
    plant, unit = inverter_of({"battery": BATTERY})
    unit.command("p_limit", 4000, None)
    run_to(plant, 600, 60)
    assert (unit.p_w, unit.curtailed_wh) == pytest.approx((4000, 0))
    assert unit.soc_pct == pytest.approx(50 + 100 * 0.9 * 500 / 2000)
    run_to(plant, 3660, 60)
    assert unit.curtailed_wh == pytest.approx(3000 - 1000 / 0.9, abs=1)


def test_an_inverter_that_sleeps_gives_no_q_at_night():
    plant, unit = inverter_of({"sleeps_at_night": True}, sun_profile="clear")
    unit.command("q", 2000, None)
    plant.advance(3600)
    assert unit.measure().asleep and unit.q_var == 0
    plant.advance(9 * 3600)
    assert not unit.measure().asleep and unit.q_var == pytest.approx(2000)


def held_at(voltage_pu, **keys):
    return inverter_of({"available_kw": 0.1}, trips=True, source_voltage_pu=voltage_pu, **keys)


# IEEE 1547-2018, the default settings of category III.
@pytest.mark.parametrize(
    ("voltage_pu", "clearing_s"), [(1.11, 13), (1.21, 0.16), (0.87, 21), (0.5, 2)]
)
def test_it_trips_after_the_clearing_time(voltage_pu, clearing_s):
    plant, unit = held_at(voltage_pu)
    run_to(plant, clearing_s - 0.04, 0.04)
    assert unit.p_w > 0
    plant.advance(clearing_s)
    assert (unit.p_w, unit.trips, unit.curtailed_w) == (0, 1, 100)


@pytest.mark.parametrize("keys", [{"trips": False}, {"source_voltage_pu": 1.09}])
def test_it_stays_on_within_the_limits_or_without_protection(keys):
    plant, unit = inverter_of(
        {"available_kw": 0.1}, **{"trips": True, "source_voltage_pu": 1.15, **keys}
    )
    run_to(plant, 60)
    assert (unit.p_w, unit.trips) == (100, 0)


def test_short_excursions_do_not_add_up():
    plant, unit = held_at(1.0)
    for time_s in range(1, 100):
        plant.source_voltage_pu = 1.0 if time_s % 10 == 0 else 1.12
        plant.advance(time_s)
    assert unit.trips == 0


def test_it_returns_after_five_calm_minutes():
    plant, unit = held_at(1.15)
    run_to(plant, 20)
    plant.source_voltage_pu = 1.07  # no trip, but too high to enter service
    run_to(plant, 400)
    plant.source_voltage_pu = 1.0
    run_to(plant, 700)
    assert unit.p_w == 0
    run_to(plant, 702)
    assert (unit.p_w, unit.trips) == (100, 1)
