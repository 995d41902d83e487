"""feedback-opf on feeders that differ from its model. pandapower judges where it comes to rest."""

import numpy as np
import pytest

from simulator.bench import simulate
from testkit.feedback_opf import LAW, alarms, curtailed_w, overvoltage, placement, report, trace
from testkit.scenarios import bench_of, scenario_of, street
from testkit.whole_feeder import CASES, feeder, outcome, regulated, stuck_sensor, switching


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", CASES)
def test_each_case_meets_its_limits(name, seed):
    case = CASES[name]
    result = outcome(case.keys(seed), case.cycles)
    assert result.misses(case) == [], result


def test_heavy_loads_do_not_hide_a_dead_daemon_s_inverter_on_a_branch_of_its_own():
    case = CASES["a dead daemon, its inverter at full power"]
    assert outcome(case.keys(26), case.cycles).misses(case) == []


def test_one_single_phase_inverter_does_not_lift_another_phase_out_of_the_band():
    line = {"from": "a", "to": "b", "r_ohm": 0.1, "x_ohm": 0.02}
    grid = {"nominal_voltage_v": 400, "source": {"bus": "a", "voltage_pu": 1.045}, "lines": [line]}
    inverter = {"name": "pv", "bus": "b", "phase": "a", "rating_kva": 11, "available_kw": 10}
    keys = {"grid": grid, "inverters": [inverter]}
    assert outcome(keys | {"law": LAW | {"model": "nodes"}}, 30).highest_pu > 1.06
    result = outcome(keys | {"law": LAW}, 30)
    assert result.highest_pu < 1.0505
    assert result.above_optimum_pct < 0.1


@pytest.mark.parametrize(("stuck_pu", "at_s"), [(0.8, 15), (1.0, 0), (1.04, 15), (1.2, 0)])
def test_a_stuck_reading_is_named_and_never_takes_a_bus_out_of_the_band(stuck_pu, at_s):
    bench = bench_of(stuck_sensor(0, stuck_pu, at_s)).run(12)
    highest_pu, _ = trace(bench, 33)
    assert highest_pu.max() < 1.052
    assert "pv33" in alarms(bench)["sensor-distrusted"]
    assert bench.coordinator.core._law.estimate().distrusted == ["pv33"]


@pytest.mark.parametrize("stuck_pu", [0.8, 1.2])
@pytest.mark.parametrize("seed", [0, 8])
def test_a_reading_that_is_stuck_past_a_hard_limit_from_the_start_costs_no_energy(seed, stuck_pu):
    result = outcome(stuck_sensor(seed, stuck_pu, at_s=0), 45)
    assert result.misses(CASES["one voltage reading stuck"]) == [], result


def test_a_sensor_that_recovers_is_believed_again():
    keys = stuck_sensor(0, 1.0)
    keys["events"][0]["for_s"] = 20
    bench = bench_of(keys).run(34)
    assert report(bench)["distrusted"] == 1
    assert report(bench.run(4))["distrusted"] == 0
    assert alarms(bench.run(16)) == {}


@pytest.mark.parametrize("bus", [18, 22, 33])
def test_unknown_solar_that_appears_at_once_is_never_taken_for_a_bad_sensor(bus):
    """Only the unknown solar follows this step of the sun, so nothing that is reported shows it."""
    keys = feeder(0, {"solar": [{"bus": bus, "p_kw": 2500 if bus == 22 else 900}]})
    for inverter in keys["inverters"]:
        inverter["energy"] = "wind"
    keys["events"] = [{"at_s": at_s, "kind": "sun", "scale": at_s / 20} for at_s in (0, 20)]
    bench = bench_of(keys).run(19)
    highest_pu, _ = trace(bench, 30)
    assert highest_pu[0] > 1.06
    assert highest_pu[12:].max() < 1.052
    assert "sensor-distrusted" not in alarms(bench)


def test_a_switching_in_mid_run_ends_at_rest_with_an_alarm():
    changes = (("18-33", True), ("6-26", False))
    events = [{"at_s": 15, "kind": "line", "line": line, "closed": on} for line, on in changes]
    result = outcome(overvoltage(events=events), 75)
    assert result.misses(CASES["a tie closed and a line opened"]) == []
    assert "model-wrong" in result.alarms


def test_a_file_with_sensitivities_alone_slows_down_until_it_is_at_rest():
    result = outcome(switching(0) | {"law": LAW | {"model": "nodes"}}, 110)
    assert result.swing_pu < 0.001
    assert result.highest_pu < 1.053
    assert "slowed down" in result.alarms["model-wrong"]


def test_the_gain_and_the_dead_time_are_reported():
    keys = street(3, available_kw=9, span_km=0.1, law=LAW, source_voltage_pu=1.04)
    bench = bench_of(keys | {"plant": {"impedance_scale": 3}, "behaviour": {"dead_time_s": 12}})
    assert report(bench.run(90))["impedance_factor"] == pytest.approx(3, rel=0.1)
    assert report(bench)["dead_time_s"] == pytest.approx(12, abs=1)
    assert bench.plant.state.voltage_max_pu == pytest.approx(1.05, abs=0.001)


def test_a_gain_that_a_fault_has_faked_is_dropped_at_rest():
    bench = bench_of(feeder(0)).run(20)
    law = bench.coordinator.core._law
    law._planner.model._gain.factor = 3.0
    assert report(bench.run(25))["impedance_factor"] == 1
    assert bench.coordinator.core._law is law  # and not by failing and starting again
    assert bench.plant.state.voltage_max_pu == pytest.approx(1.05, abs=0.001)


def test_the_law_recovers_from_a_source_that_the_model_cannot_explain():
    dip = [(15, 0.6), (25, 1.03)]
    events = [{"at_s": at_s, "kind": "source", "voltage_pu": pu} for at_s, pu in dip]
    result = outcome(overvoltage(load_scale=0.1, events=events), 80)
    assert result.highest_pu < 1.051
    assert result.above_optimum_pct < 0.5


def test_the_estimate_is_that_of_the_plant_at_buses_without_a_node():
    bench = bench_of(feeder(0)).run(20)
    law = bench.coordinator.core._law
    assert law.feeder_map().buses == [bus.name for bus in bench.scenario.grid.buses]
    assert law.estimate().voltage_max_pu == pytest.approx(
        bench.plant.state.bus_voltage_pu, abs=0.002
    )


def evening(options, **keys):
    keys = street(4, available_kw=1, span_km=0.2, law=LAW | options, **{"load_scale": 10, **keys})
    for inverter in keys["inverters"]:
        inverter |= {"battery": {"capacity_kwh": 20}, "q_max_kvar": 2}
    return keys


def discharged_w(bench):
    return sum(unit.p_w - unit.available_w for unit in bench.plant.converters.values())


def test_batteries_hold_the_lower_limit_only_if_allowed_and_only_while_q_cannot():
    unallowed = bench_of(evening({})).run(20)
    assert unallowed.plant.state.voltage_min_pu < 0.946
    assert discharged_w(unallowed) == pytest.approx(0, abs=1)
    lighter = [{"at_s": 25, "kind": "load", "scale": 8}]
    bench = bench_of(evening({"discharge_batteries": True}, events=lighter)).run(24)
    assert bench.plant.state.voltage_min_pu == pytest.approx(0.95, abs=0.0005)
    assert discharged_w(bench) == pytest.approx(report(bench)["discharging_w"], rel=0.05)
    assert discharged_w(bench.run(20)) == pytest.approx(0, abs=1)
    assert curtailed_w(bench) == 0


@pytest.mark.parametrize(("reserve_pct", "alarm"), [(10, []), (50, ["rating-unreachable"])])
def test_batteries_above_their_reserve_relieve_a_cable(reserve_pct, alarm):
    keys = evening({"discharge_batteries": True, "battery_reserve_pct": reserve_pct}, load_scale=5)
    keys["grid"]["lines"][0]["max_current_a"] = 18
    keys["meters"] = [{"name": "substation", "bus": "0", "source": True}]
    bench = bench_of(keys).run(25)
    assert list(alarms(bench)) == alarm
    assert (bench.plant.state.loading_max_pct < 101) == (not alarm)


def test_a_rating_is_not_met_by_heating_the_cables_with_opposing_q():
    keys = street(4, available_kw=9, span_km=0.02, law=LAW)
    keys["grid"]["lines"][0]["max_current_a"] = 25
    bench = bench_of(keys).run(25)
    assert curtailed_w(bench) > 10e3
    assert np.ptp([unit.q_var for unit in bench.plant.converters.values()]) < 100


def test_it_taps_no_more_than_the_standard_curves_and_leaves_the_band_far_less():
    keys = regulated(1)
    ours = simulate(scenario_of(keys))
    curves = simulate(scenario_of(keys | {"law": {"kind": "volt-var", "volt_watt": True}}))
    assert ours["tap_operations"] <= curves["tap_operations"] > 0
    assert ours["seconds_out_of_band"] < curves["seconds_out_of_band"] / 4
    assert not ours["alarms"].get("coordinator")


@pytest.mark.parametrize(("scale", "least", "most"), [(1, 1, 1), (4, 3, 6)])
def test_lost_reports_neither_fake_wrong_impedances_nor_hide_them(scale, least, most):
    network = {"loss": 0.2, "delay_s": 2, "jitter_s": 1}
    keys = placement(5) | {"network": network, "plant": {"impedance_scale": scale}}
    for line in keys["grid"]["lines"]:
        line |= {key: line[key] / scale for key in ("r_ohm", "x_ohm")}
    bench = bench_of(keys)
    factors = [report(bench.run(1))["impedance_factor"] for _ in range(70)]
    assert least <= factors[-1] <= max(factors) <= most
    assert bench.plant.state.voltage_max_pu < 1.052
