"""With the coordinator or the broker gone for good, judged on the plant."""

import pytest

from simulator.plant.events import NodeDown
from testkit.feedback_opf import LAW, above_optimum_pct, curtailed_w, overvoltage
from testkit.fleet import (
    SUBSTATION,
    export_w,
    generation_w,
    limited_feeder,
    lost_for_good,
    share_of_sun_pct,
    sunny_street,
    under_clouds,
    watch_limits,
    with_law,
)
from testkit.scenarios import bench_of, built_in


@pytest.mark.parametrize("what", ["coordinator", "broker"])
def test_overvoltage_stays_in_the_band_under_the_last_rule_and_then_the_fixed_one(what):
    keys = lost_for_good(overvoltage({"rule_lifetime_s": 50}), 25, what)
    with bench_of(keys) as bench:
        bench.run(25)
        for cycles, allowed_pct in ((45, 1), (60, 3)):
            assert watch_limits(bench, cycles) == (0, 0)
            assert above_optimum_pct(bench, curtailed_w(bench)) < allowed_pct
        assert set(bench.modes().values()) == {"fallback"}


def test_a_fleet_that_never_hears_its_coordinator_reaches_the_band():
    with bench_of(lost_for_good(overvoltage(), 0)) as bench:
        assert watch_limits(bench.run(20), 30) == (0, 0)


def test_the_lower_limit_holds_too():
    with bench_of(lost_for_good(built_in("heavy-load", law=LAW), 25)) as bench:
        assert watch_limits(bench.run(25), 40) == (0, 0)


@pytest.mark.parametrize("keys", [limited_feeder(0), limited_feeder(2, export=False)])
def test_ratings_and_the_export_limit_hold_at_little_cost(keys):
    with bench_of(lost_for_good(keys, 25)) as bench:
        before_pct = share_of_sun_pct(bench.run(25))
        assert watch_limits(bench, 50) == (0, 0)
        assert share_of_sun_pct(bench) - before_pct < 3


@pytest.mark.parametrize("keys", [overvoltage(), limited_feeder(0)])
def test_clouds_that_began_before_the_loss_push_nothing_past_its_limit(keys):
    def under(**options):
        cloudy = under_clouds(lost_for_good(with_law(keys, **options), 22), 1, 10, 160)
        with bench_of(cloudy) as bench:
            return watch_limits(bench.run(30), 130)

    (out_s, over_s), (curves_out_s, _) = under(rule_lifetime_s=60), under(local_rule=False)
    assert out_s < curves_out_s / 10
    assert over_s == 0


def test_shares_that_count_on_the_load_shrink_when_it_goes():
    keys = sunny_street(6, {"export_limit_kw": 15}, meters=[SUBSTATION], load_scale=3)
    keys["events"] = [{"kind": "load", "at_s": 50, "scale": 0}]
    with bench_of(lost_for_good(keys, 25)) as bench:
        assert generation_w(bench.run(50)) > 30_000
        assert export_w(bench.run(1)) > 28_000
        assert export_w(bench.run(60)) < 16_000


def test_a_peak_that_no_inverter_sees_stays_in_the_band():
    keys = sunny_street(3, solar_scale=1.2, events=[{"kind": "sun", "at_s": 0, "scale": 1}])
    keys["grid"]["lines"].append({"from": "3", "to": "far", "r_ohm": 0.3, "x_ohm": 0.1})
    keys["grid"]["loads"].append({"bus": "far", "p_kw": -8})
    with bench_of(lost_for_good(keys, 30)) as bench:
        assert bench.run(30).plant.device("pv3").voltages_pu[0] < 1.04
        assert max(bench.run(1).plant.state.voltage_max_pu for _ in range(50)) < 1.053


def test_an_operators_cap_outlasts_the_rule_and_gives_way_to_the_default_on_time():
    keys = sunny_street(law={"rule_lifetime_s": 15})
    keys["coordinator"] = {"default_limits": {"generation_kw": 8}}
    keys["events"] = [{"kind": "limit", "at_s": 5, "for_s": 65, "generation_kw": 16}]
    with bench_of(lost_for_good(keys, 25)) as bench:
        assert generation_w(bench.run(68)) == pytest.approx(16_000, abs=400)
        assert generation_w(bench.run(12)) == pytest.approx(8000, abs=400)


def test_a_node_that_restarts_alone_has_its_fixed_share():
    keys = sunny_street(law={"export_limit_kw": 12}, meters=[SUBSTATION])
    with bench_of(lost_for_good(keys, 20)) as bench:
        bench.run(30)
        for begins in (True, False):
            bench.apply(NodeDown(at_s=0, node="pv1"), begins)
        assert bench.run(15).plant.converters["pv1"].p_w == pytest.approx(3000, abs=30)


@pytest.mark.parametrize("behaviour", [{"dead_time_s": 5}, {"refresh_s": 5}])
def test_slow_devices_do_not_oscillate(behaviour):
    keys = lost_for_good(sunny_street(law={"rule_lifetime_s": 0}, behaviour=behaviour), 60)
    keys["grid"]["source"]["voltage_pu"] = 1.04
    with bench_of(keys) as bench:
        highest_pu = [bench.run(1).plant.state.voltage_max_pu for _ in range(260)][-60:]
        assert 1.046 < min(highest_pu) <= max(highest_pu) < 1.0505


def test_a_users_own_fallback_wins():
    keys = overvoltage(node={"fallback": {"volt_watt": True}})
    with bench_of(lost_for_good(keys, 15)) as bench:
        assert bench.run(70).plant.state.voltage_max_pu == pytest.approx(1.076, abs=0.001)
