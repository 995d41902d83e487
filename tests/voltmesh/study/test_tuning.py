from unittest import mock

import pytest
import yaml

from simulator.bench import simulate
from simulator.scenario import load_scenario
from testkit.scenarios import scenario_of, street
from voltmesh.study.run import Job, carry_out
from voltmesh.study.tuning import search, tune, with_curves
from voltmesh.study.tuning.curves import Curves, Shape
from voltmesh.study.tuning.named import load_under


def weak_street(**keys):
    own = {"span_km": 0.4, "available_kw": 9, "source_voltage_pu": 1.03, "duration_s": 80}
    return street(3, **own | keys)


def tuned_run(keys):
    scenario = scenario_of(keys)
    tuned = tune(scenario)
    return tuned, simulate(with_curves(scenario, tuned.law))


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"voltage_band_pu": [0.9, 1.1], "span_km": 0.9},
        {"node": {"limits": {"q_max_kvar": 0}}},
        {"noise": {"voltage_pu": 0.0001}, "trips": True},
    ],
)
def test_the_curves_end_at_the_edge_of_the_band(keys):
    tuned, run = tuned_run(weak_street(**keys))
    high_pu = keys.get("voltage_band_pu", (0.95, 1.05))[1]
    assert tuned.holds_band and run["initial"]["voltage_max_pu"] > high_pu + 0.02
    assert run["final"]["voltage_max_pu"] == pytest.approx(high_pu, abs=0.0007)


def test_no_curve_of_a_coarse_grid_holds_the_band_and_delivers_more():
    scenario = load_scenario("overvoltage", duration_s=40)
    best_w = simulate(with_curves(scenario, tune(scenario).law))["final"]["delivered_w"]
    holding_w = []
    for q_share in (0.3, 0.6, 0.9):
        for corner_pu in (1.03, 1.04, 1.05):
            law = Curves(Shape(q_share, 0.02, 0.015), None, corner_pu).as_law()
            final = simulate(with_curves(scenario, law))["final"]
            holding_w += [final["delivered_w"]] * (final["voltage_max_pu"] <= 1.0505)
    assert len(holding_w) >= 4 and best_w >= max(holding_w)


def test_one_pair_of_curves_serves_a_sunny_noon_and_a_loaded_evening():
    evening = [{"at_s": 40, "kind": "sun", "scale": 0}, {"at_s": 40, "kind": "load", "scale": 7}]
    keys = weak_street(source_voltage_pu=1.0, span_km=0.5, events=evening)
    uncontrolled = simulate(scenario_of(keys, "none"))
    assert uncontrolled["voltage_min_pu"] < 0.94 and uncontrolled["voltage_max_pu"] > 1.055
    tuned, run = tuned_run(keys)
    assert tuned.holds_band and tuned.moments_s == [0, 40]
    assert run["final"]["voltage_min_pu"] == pytest.approx(0.95, abs=0.0007)
    assert run["seconds_out_of_band"] < 25


def test_under_clouds_the_curves_get_a_margin():
    keys = weak_street(sun_profile="cloudy", period_s=10, start_s=36_000, duration_s=7200)
    _, run = tuned_run(keys)
    with mock.patch.object(search, "with_margin", lambda _, curves, *rest: curves):
        _, at_the_edge = tuned_run(keys)
    assert run["seconds_out_of_band"] < 0.6 * at_the_edge["seconds_out_of_band"]
    assert run["delivered_wh"] > 0.97 * at_the_edge["delivered_wh"]


def test_a_study_that_is_stopped_during_the_tuning_reports_no_run():
    answers = iter([True])
    job = Job(index=0, law="tuned-curves", scenario=scenario_of(weak_street(duration_s=2)))
    assert carry_out(job, lambda _: next(answers, False)) is None


def test_a_feeder_in_band_is_left_alone(command, sunny):
    ended = command("sim", sunny(span_km=0.01), "--law", "tuned-curves", "--json")
    assert [unit["q_var"] for unit in ended.document["final"]["inverters"].values()] == [0] * 3
    assert ended.document["curtailed_wh"] == 0


def test_it_says_so_when_no_curve_holds_the_band(command, sunny):
    ended = command("sim", sunny(source_voltage_pu=1.07), "--law", "tuned-curves")
    assert "none of which held the band" in ended.stdout


def test_the_printed_law_gives_the_same_run_when_it_is_pasted_into_the_scenario(command, sunny):
    printed = command("compare", sunny(), "--laws", "tuned-curves").stdout
    law = yaml.safe_load(printed.splitlines()[-1])["law"]
    tuned = command("sim", sunny(), "--law", "tuned-curves", "--json").document
    assert (tuned["law"], tuned["tuning"]["law"]) == ("tuned-curves", law)
    assert load_under(str(sunny()), "tuned-curves", None).law.settings.curve == tuple(
        map(tuple, law["curve"])
    )
    assert command("sim", sunny(law=law), "--json").document["final"] == tuned["final"]


def test_a_scenario_that_has_a_law_of_that_name_keeps_it(command, sunny):
    path = sunny(laws={"tuned-curves": {"kind": "consensus"}})
    assert command("sim", path, "--law", "tuned-curves", "--json").document["law"] == "consensus"


def test_a_dc_grid_and_a_misspelling_are_refused(command, sunny):
    assert "is for AC grids" in command("sim", "dc-380", "--law", "tuned-curves").stderr
    assert "did you mean 'tuned-curves'" in command("sim", sunny(), "--law", "tuned-curve").stderr
