"""feedback-opf in the closed loop, judged by the optimum on the AC equations."""

import numpy as np
import pytest

from simulator.bench import simulate
from simulator.scenario import load_scenario
from testkit.feedback_opf import (
    LAW,
    above_optimum_pct,
    alarms,
    assert_at_the_optimum,
    curtailed_w,
    cycles_until_below,
    meshed,
    misinformed,
    optimum,
    overvoltage,
    placement,
    report,
    restart_coordinator,
    trace,
    village,
    watched_pu,
)
from testkit.scenarios import bench_of, built_in, street

STORMY = {"loss": 0.2, "delay_s": 2}


def assert_holds_the_band_from_a_cold_start(bench):
    highest_pu, _ = trace(bench, 25)
    assert highest_pu[0] > 1.055
    assert cycles_until_below(highest_pu, 1.052) <= 15
    assert highest_pu[-5:].max() < 1.0505
    assert_at_the_optimum(bench)


def test_overvoltage_from_a_cold_start():
    assert_holds_the_band_from_a_cold_start(bench_of(built_in("overvoltage")))


def test_overvoltage_loses_less_than_the_local_curves_which_miss_the_band():
    def end(law):
        units = simulate(load_scenario("overvoltage", law=law))["final"]["inverters"].values()
        return sum(u["curtailed_w"] for u in units), max(u["voltage_pu"] for u in units)

    (lost_w, highest_pu), (local_w, local_pu) = end(None), end("volt-watt")
    assert lost_w == pytest.approx(749e3, abs=0.001 * 8100e3)
    assert highest_pu < 1.0505
    assert local_w == pytest.approx(1128e3, rel=0.005)
    assert local_pu == pytest.approx(1.076, abs=0.001)


@pytest.mark.parametrize("seed", range(4))
def test_random_placements(seed):
    assert_holds_the_band_from_a_cold_start(bench_of(placement(seed)))


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("single_phase", [False, True], ids=["balanced", "unbalanced"])
def test_villages_behind_a_transformer(seed, single_phase):
    assert_holds_the_band_from_a_cold_start(bench_of(village(seed, single_phase)))


def test_a_meshed_grid():
    assert_holds_the_band_from_a_cold_start(bench_of(meshed()))


def test_ties_that_close_without_the_coordinators_knowledge():
    bench = restart_coordinator(bench_of(meshed()), overvoltage()).run(40)
    assert_at_the_optimum(bench)


@pytest.mark.parametrize("seed", range(4))
def test_impedances_wrong_by_30_percent(seed):
    bench = misinformed(overvoltage(), seed)
    highest_pu, lost_w = trace(bench, 25)
    assert cycles_until_below(highest_pu, 1.052) <= 15
    assert max(watched_pu(bench)) < 1.0505
    assert highest_pu[-1] < 1.052  # between the nodes, the model is all there is
    assert abs(above_optimum_pct(bench, lost_w[-1])) < 0.5


@pytest.mark.parametrize(
    "make",
    [
        lambda: bench_of(overvoltage(network=STORMY)),
        lambda: bench_of(placement(1) | {"network": STORMY | {"jitter_s": 1}}),
        lambda: misinformed(overvoltage(network=STORMY), 0),  # the highest loop gain
    ],
    ids=["overvoltage", "reordered", "impedances-too-low"],
)
def test_loss_and_delay_leave_no_oscillation(make):
    bench = make()
    highest_pu, lost_w = trace(bench, 80)
    assert max(watched_pu(bench)) < 1.0505
    assert highest_pu[45:].max() < 1.051  # between the nodes, the model is all there is
    assert np.ptp(highest_pu[60:]) < 0.0003
    assert abs(above_optimum_pct(bench, lost_w[60:].max())) < 0.5
    assert set(bench.modes().values()) == {"active"}


@pytest.mark.parametrize(
    ("noise", "highest_pu"),
    [({"voltage_pu": 0.0005}, 1.051), ({"voltage_pu": 0.002, "power_pct": 0.5}, 1.053)],
)
def test_noise_costs_little_and_raises_no_alarm(noise, highest_pu):
    bench = bench_of(overvoltage(noise=noise)).run(20)
    seen_pu, lost_w = trace(bench, 60)
    assert seen_pu.max() < highest_pu
    assert seen_pu.mean() < 1.0505
    assert abs(above_optimum_pct(bench, lost_w.mean())) < 0.5
    assert alarms(bench) == {}


def test_it_lifts_an_undervoltage_to_the_band_and_no_further():
    assert min(watched_pu(bench_of(built_in("heavy-load", law="none")))) < 0.9
    bench = bench_of(built_in("heavy-load", law=LAW)).run(25)
    assert bench.plant.state.voltage_min_pu == pytest.approx(0.95, abs=0.0005)
    assert alarms(bench) == {}


def test_curtailment_is_given_back_under_a_cloud_and_the_sun_is_found_again():
    cloud = [{"at_s": 25, "kind": "sun", "scale": 0.3}, {"at_s": 50, "kind": "sun", "scale": 1}]
    bench = bench_of(overvoltage(events=cloud)).run(49)
    assert curtailed_w(bench) == 0
    assert report(bench)["curtailing"] == 0
    highest_pu, _ = trace(bench, 25)
    assert highest_pu.max() < 1.07  # the step would take it to 1.16
    assert cycles_until_below(highest_pu, 1.052) <= 8
    assert_at_the_optimum(bench)


def test_curtailment_is_given_back_when_the_load_rises():
    bench = bench_of(overvoltage(events=[{"at_s": 25, "kind": "load", "scale": 1}])).run(24)
    assert curtailed_w(bench) > 700e3
    assert curtailed_w(bench.run(10)) == 0


def test_within_the_band_it_lets_go_of_p_and_q():
    bench = bench_of(overvoltage(events=[{"at_s": 15, "kind": "sun", "scale": 0.1}])).run(70)
    assert curtailed_w(bench) == 0
    assert all(abs(u.q_var) < 0.001 * u.rating_va for u in bench.plant.converters.values())


def test_sun_that_rises_behind_a_limit_is_used():
    """Nobody can measure it, and the inverter has to probe for it."""
    rise = {"at_s": 25, "kind": "sun", "scale": 1.1}
    more_load = {"at_s": 35, "kind": "load", "scale": 1.3}
    bench = bench_of(overvoltage(events=[rise, more_load])).run(70)
    assert_at_the_optimum(bench)


def test_sun_that_has_risen_behind_a_limit_does_not_take_the_voltage_out_of_the_band():
    """The source falls until the band has room for a little more than the last known sun."""
    sun = [{"at_s": 0, "kind": "sun", "scale": 0.5}, {"at_s": 30, "kind": "sun", "scale": 1}]
    fall = {"at_s": 40, "kind": "source", "voltage_pu": 1.0325}
    keys = street(1, available_kw=9, span_km=2, law=LAW, source_voltage_pu=1.04)
    keys["inverters"][0]["q_max_kvar"] = 0
    bench = bench_of(keys | {"events": [*sun, fall]}).run(40)
    highest_pu, _ = trace(bench, 30)
    assert bench.plant.device("pv1").p_w == pytest.approx(4550, abs=50)
    assert highest_pu.max() < 1.0505


def test_a_whole_day_with_inverters_that_sleep_at_night():
    day = {"period_s": 240, "sun_profile": "clear", "load_profile": "household"}
    keys = street(4, available_kw=9.5, span_km=0.5, law=LAW, source_voltage_pu=1.03, **day)
    for inverter in keys["inverters"]:
        inverter["sleeps_at_night"] = True
    bench, samples = bench_of(keys), []
    for _ in range(24):
        highest_pu, _ = trace(bench, 15)
        assert highest_pu.max() < 1.052
        assert alarms(bench) == {}
        available_w = sum(unit.available_w for unit in bench.plant.converters.values())
        samples.append((curtailed_w(bench), optimum(bench).curtailed_w, available_w))
    lost_w, least_w, available_w = np.sum(samples, axis=0)
    assert least_w > 0.05 * available_w
    assert lost_w - least_w < 0.01 * available_w
    assert set(bench.modes().values()) == {"asleep"}
