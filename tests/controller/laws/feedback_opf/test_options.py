"""The options of feedback-opf, its alarms, and a fleet that changes under it."""

import numpy as np
import pytest
from msgspec import structs

from testkit.feedback_opf import (
    LAW,
    SUBSTATION,
    alarms,
    assert_at_the_optimum,
    curtailed_w,
    optimum,
    overvoltage,
    report,
    restart_coordinator,
    trace,
    watched_pu,
)
from testkit.scenarios import bench_of, built_in

OPTIMUM_W = 749e3


def shares(bench):
    return {name: u.curtailed_w / u.available_w for name, u in bench.plant.converters.items()}


def export_w(bench):
    return -bench.plant.state.source_p_w


def with_batteries(options=None, **battery):
    keys = overvoltage(options)
    for at in (1, 2, 7):
        keys["inverters"][at]["battery"] = {"power_kw": 500, **battery}
    return keys


def test_a_model_of_the_nodes_alone_counts_the_other_buses_and_lets_them_leave_the_band():
    bench = bench_of(overvoltage({"model": "nodes"})).run(25)
    assert report(bench)["unwatched_buses"] == 33 - 8 - 1
    assert report(bench)["watched_max_pu"] == pytest.approx(1.05, abs=2e-4)
    assert 1.051 < bench.plant.state.voltage_max_pu < 1.053
    assert curtailed_w(bench) == pytest.approx(733.7e3, abs=8e3)


@pytest.mark.parametrize(("model", "highest_pu"), [("feeder", 1.047), ("nodes", 1.0488)])
def test_a_margin_is_kept_from_the_ceiling(model, highest_pu):
    bench = bench_of(overvoltage({"margin_pu": 0.003, "model": model})).run(25)
    assert max(watched_pu(bench)) == pytest.approx(1.047, abs=2e-4)
    assert bench.plant.state.voltage_max_pu == pytest.approx(highest_pu, abs=3e-4)


def test_a_margin_is_kept_from_the_floor_too():
    bench = bench_of(built_in("heavy-load", law=LAW | {"margin_pu": 0.01})).run(25)
    assert bench.plant.state.voltage_min_pu == pytest.approx(0.96, abs=5e-4)


def test_meters_add_watched_buses_to_a_model_of_the_nodes():
    meters = [{"name": f"m{bus}", "bus": bus} for bus in (11, 12, 13, 16, 17, 31, 32)]
    bench = bench_of(overvoltage({"model": "nodes"}, meters=meters)).run(25)
    assert bench.plant.state.voltage_max_pu < 1.0502
    assert_at_the_optimum(bench)


def test_equal_shares_fall_on_all_who_share_the_line():
    least = shares(bench_of(overvoltage()).run(25))
    assert least["pv18"] > 0.15 > 0.05 > least["pv28"]
    bench = bench_of(overvoltage({"equal_shares": True})).run(30)
    equal = shares(bench)
    assert equal.pop("pv22") == 0  # its branch leaves the feeder at the substation
    assert max(equal.values()) - min(equal.values()) < 0.002
    assert max(equal.values()) < max(least.values())
    assert max(watched_pu(bench)) == pytest.approx(1.05, abs=5e-4)


def test_a_shaded_inverter_gives_all_it_has_and_drags_no_share_down():
    shade = {"at_s": 0, "kind": "sun", "scale": 0.5, "inverters": ["pv25"]}
    bench = bench_of(overvoltage({"equal_shares": True}, events=[shade])).run(30)
    assert shares(bench)["pv25"] == 0
    assert shares(bench)["pv18"] == pytest.approx(shares(bench)["pv28"], abs=0.002)
    assert max(watched_pu(bench)) == pytest.approx(1.05, abs=5e-4)


@pytest.mark.parametrize(("limit_kw", "equal_shares"), [(4000, False), (0, False), (4000, True)])
def test_the_export_settles_at_its_limit(limit_kw, equal_shares):
    options = {"export_limit_kw": limit_kw, "equal_shares": equal_shares}
    bench = bench_of(overvoltage(options, meters=[SUBSTATION])).run(35)
    assert export_w(bench) == pytest.approx(1e3 * limit_kw, abs=10e3)
    assert report(bench)["export_w"] == pytest.approx(export_w(bench), abs=10e3)
    assert max(watched_pu(bench)) < 1.0505
    assert alarms(bench) == {}
    if equal_shares:
        assert max(shares(bench).values()) - min(shares(bench).values()) < 0.002


def test_an_export_limit_that_does_not_bind_costs_nothing():
    bench = bench_of(overvoltage({"export_limit_kw": 7000}, meters=[SUBSTATION])).run(25)
    assert_at_the_optimum(bench)


def test_without_its_meter_the_export_limit_errs_on_the_safe_side():
    outage = {"at_s": 5, "kind": "node-down", "node": "substation", "for_s": 35}
    keys = overvoltage({"export_limit_kw": 4000}, meters=[SUBSTATION], events=[outage])
    bench = bench_of(keys).run(39)
    assert sum(u.p_w for u in bench.plant.converters.values()) == pytest.approx(4e6, abs=10e3)
    assert list(alarms(bench)) == ["export-unmeasured"]
    assert export_w(bench.run(30)) == pytest.approx(4e6, abs=10e3)
    assert alarms(bench) == {}


def test_export_from_those_who_do_not_follow_raises_an_alarm():
    keys = overvoltage({"export_limit_kw": 0}, meters=[SUBSTATION])
    keys["inverters"][4]["node"] = {"read_only": True}
    bench = bench_of(keys).run(30)
    assert list(alarms(bench)) == ["export-unreachable"]
    assert export_w(bench) > 100e3
    assert sorted(shares(bench).values()) == pytest.approx([0] + [1] * 7, abs=0.001)


def test_batteries_charge_before_solar_is_curtailed():
    bench = bench_of(with_batteries(capacity_kwh=500)).run(25)
    assert curtailed_w(bench) == 0
    assert report(bench)["charging_w"] > OPTIMUM_W
    assert max(watched_pu(bench)) < 1.0505


def test_full_batteries_hand_over_to_curtailment_within_the_band():
    bench = bench_of(with_batteries(capacity_kwh=5)).run(10)
    highest_pu, lost_w = trace(bench, 45)
    assert lost_w[0] == 0
    assert highest_pu.max() < 1.0505
    assert [unit.soc_pct for unit in bench.plant.converters.values() if unit.soc_pct] == [100] * 3
    assert_at_the_optimum(bench)


@pytest.mark.parametrize("charges", [True, False])
def test_a_battery_without_solar_charges_from_the_grid_only_while_that_saves_sun(charges):
    cloud = {"at_s": 30, "kind": "sun", "scale": 0.2}
    keys = overvoltage({"charge_batteries": charges}, events=[cloud])
    battery = {"name": "store", "bus": 17, "rating_kva": 600, "battery": {"capacity_kwh": 1000}}
    keys["inverters"].append(battery)
    bench = bench_of(keys).run(29)
    store = bench.plant.converters["store"]
    if charges:
        assert store.p_w < -300e3
        assert curtailed_w(bench) < optimum(bench).curtailed_w  # which has only its Q
    else:
        assert store.p_w == 0
        assert_at_the_optimum(bench)
    bench.run(15)
    assert store.p_w == pytest.approx(0, abs=1e3)


def test_an_unreachable_ceiling_gives_the_least_violation_and_an_alarm_that_clears():
    mended = {"at_s": 30, "kind": "source", "voltage_pu": 1.03}
    bench = bench_of(overvoltage(source_voltage_pu=1.09, events=[mended])).run(29)
    best = optimum(bench)
    assert not best.feasible
    least = bench.plant.flow.solve(
        best.p_w, best.q_var, load_p_scale=0.3, load_q_scale=0.3, source_voltage_pu=1.09
    )
    assert min(watched_pu(bench)) > 0.949
    assert max(watched_pu(bench)) < np.max(least.connection_voltages_pu) + 0.001
    assert report(bench)["violation_pu"] == pytest.approx(0.04, abs=3e-4)
    assert "bus 1 stays 0.040" in alarms(bench)["band-unreachable"]
    assert_at_the_optimum(bench.run(35))
    assert alarms(bench) == {}


def test_an_unreachable_floor_takes_all_the_reactive_power():
    bench = bench_of(built_in("heavy-load", law=LAW, load_scale=2.2)).run(25)
    assert all(unit.q_var > 0.999 * unit.rating_va for unit in bench.plant.converters.values())
    assert "bus 31 stays" in alarms(bench)["band-unreachable"]


@pytest.mark.parametrize(
    "trouble",
    [
        {"kind": "command", "action": "pause"},
        {"kind": "device-down", "fault": "ignoring"},
    ],
    ids=["paused", "ignoring"],
)
def test_the_others_make_up_for_an_inverter_that_does_not_follow(trouble):
    events = [{"at_s": 0, "node": "pv14", **trouble}]
    bench = bench_of(overvoltage(events=events, node={"commands": True})).run(35)
    assert shares(bench)["pv14"] == 0
    assert max(watched_pu(bench)) == pytest.approx(1.05, abs=5e-4)


@pytest.mark.parametrize(("control", "unused"), [("q", "curtailed_w"), ("p_limit", "q_var")])
def test_a_device_with_one_control_is_asked_for_that_one_alone(control, unused):
    bench = bench_of(overvoltage())
    node = bench.nodes["pv18"]
    node.device.info = structs.replace(node.device.info, controls=(control,))
    assert max(watched_pu(bench.run(25))) == pytest.approx(1.05, abs=5e-4)
    assert (report(bench)["steered"], node.core.standing.alarms) == (8, {})
    assert getattr(node.device, unused) == 0


def test_a_node_leaves_and_comes_back():
    outage = {"at_s": 15, "kind": "node-down", "node": "pv14", "for_s": 50}
    bench = bench_of(overvoltage({"local_rule": False}, events=[outage])).run(64)
    assert report(bench)["steered"] == 7
    assert shares(bench)["pv14"] == 0  # its device has reverted
    assert report(bench)["watched_max_pu"] == pytest.approx(1.05, abs=5e-4)
    assert_at_the_optimum(bench.run(25))
    assert report(bench)["steered"] == 8


def test_a_new_node_falls_back_until_the_coordinators_file_lists_it():
    earlier = overvoltage()
    del earlier["inverters"][1]
    bench = restart_coordinator(bench_of(overvoltage()), earlier).run(25)
    assert [name for name, mode in bench.modes().items() if mode != "active"] == ["pv14"]
    assert bench.modes()["pv14"] == "fallback"
    assert "no orders for pv14" in alarms(bench)["unplanned-node"]
    assert_at_the_optimum(restart_coordinator(bench, overvoltage()).run(25))
    assert set(bench.modes().values()) == {"active"}


def test_a_quick_restart_of_the_coordinator_makes_no_bump():
    outage = {"at_s": 25, "kind": "node-down", "node": "coordinator", "for_s": 3}
    highest_pu, lost_w = trace(bench_of(overvoltage(events=[outage])).run(24), 15)
    assert highest_pu.max() < 1.0502
    assert lost_w == pytest.approx(OPTIMUM_W, abs=8e3)


def test_without_the_coordinator_or_a_local_rule_nodes_run_volt_var_with_volt_watt():
    outage = {"at_s": 15, "kind": "node-down", "node": "coordinator", "for_s": 50}
    bench = bench_of(overvoltage({"local_rule": False}, events=[outage])).run(64)
    assert set(bench.modes().values()) == {"fallback"}
    local = bench_of(overvoltage(), "volt-watt").run(64)
    assert curtailed_w(bench) == pytest.approx(curtailed_w(local), rel=0.01)
    assert watched_pu(bench) == pytest.approx(watched_pu(local), abs=5e-4)
    assert_at_the_optimum(bench.run(30))
    assert set(bench.modes().values()) == {"active"}
