"""The optimum over time. tests/grid judges the solver itself."""

import pytest

from testkit.scenarios import scenario_of, street
from voltmesh.study.optimum import OptimumBench


def optimum(keys):
    with OptimumBench(scenario_of(keys)) as bench:
        while not bench.is_done:
            bench.step()
        return bench.summary()


def weak_street(**keys):
    return street(3, **{"span_km": 0.3, "available_kw": 9.5, "source_voltage_pu": 1.04} | keys)


def test_it_is_in_band_from_the_first_moment_whatever_fails():
    events = [
        {"at_s": 0, "kind": "broker-down"},
        {"at_s": 0, "kind": "device-down", "node": "pv3", "fault": "ignoring"},
        {"at_s": 3, "kind": "load", "scale": 0},
        {"at_s": 5, "kind": "source", "voltage_pu": 1.048},
        {"at_s": 7, "kind": "line", "line": "2-3", "closed": False},
    ]
    summary = optimum(weak_street(events=events, duration_s=10, lag_s=30))
    assert summary["voltage_max_pu"] == pytest.approx(1.05, abs=2e-5)
    assert summary["initial"]["curtailed_w"] > 100


def test_it_keeps_to_the_limits_that_the_nodes_have():
    keys = weak_street(duration_s=1, node={"limits": {"q_absorb_max_kvar": 1}})
    final = optimum(keys)["final"]
    assert [unit["q_var"] for unit in final["inverters"].values()] == pytest.approx([-1000] * 3)
    assert final["voltage_max_pu"] == pytest.approx(1.05, abs=2e-5)


def test_a_sleeping_inverter_is_not_counted_on():
    keys = street(3, span_km=0.3, load_scale=9, sun_profile="clear", duration_s=1)
    keys["inverters"][2]["sleeps_at_night"] = True
    final = optimum(keys)["final"]
    assert final["inverters"]["pv3"]["q_var"] == 0 < final["inverters"]["pv2"]["q_var"]
    assert final["voltage_min_pu"] == pytest.approx(0.95, abs=2e-4)


def test_a_long_run_skips_steps_but_no_event():
    shade = [
        {"at_s": 50_003, "kind": "sun", "scale": 0},
        {"at_s": 50_010, "kind": "sun", "scale": 1},
    ]
    summary = optimum(weak_street(duration_s=86_400, events=shade))
    expected_wh = summary["final"]["curtailed_w"] * (86_400 - 7) / 3600
    assert summary["curtailed_wh"] == pytest.approx(expected_wh, rel=2e-5)
    assert summary["available_wh"] == pytest.approx(3 * 9500 * (86_400 - 7) / 3600)


@pytest.mark.parametrize(("respect", "loading_pct"), [(True, 100), (False, 150)])
def test_it_holds_a_cable_against_solar_that_no_law_knows_of(respect, loading_pct):
    solar = [{"bus": "2", "p_kw": 8}]
    keys = street(3, duration_s=1, respect_ratings=respect, plant={"solar": solar})
    keys["grid"]["lines"][0]["max_current_a"] = 25
    summary = optimum(keys)
    assert summary["loading_max_pct"] == pytest.approx(loading_pct, abs=0.1 if respect else 2)


def test_it_answers_a_tap_in_the_same_moment():
    wound = {"from": "mv", "to": "0", "rating_kva": 250, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4}
    keys = weak_street(duration_s=30, events=[{"at_s": 2, "kind": "source", "voltage_pu": 1.01}])
    keys["grid"] |= {"source": "mv", "transformers": [wound | {"setpoint_pu": 1.04, "delay_s": 5}]}
    summary = optimum(keys)
    assert summary["tap_operations"] == 2
    assert summary["voltage_max_pu"] == pytest.approx(1.05, abs=2e-5)
