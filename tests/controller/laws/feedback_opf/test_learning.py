"""`model: learn`, judged on a plant that the law is never shown."""

import json

import numpy as np
import pytest

from controller.laws.feedback_opf.learning.store import FILE_NAME
from protocols.errors import InputError
from simulator.bench import Bench
from simulator.grid.model import Connection
from simulator.grid.sensitivity import sensitivities
from testkit.feedback_opf import LAW, above_optimum_pct, alarms, curtailed_w, report, trace
from testkit.fleet import generation_w, sunny_street
from testkit.scenarios import bench_of, built_in, scenario_of

LEARN = {"model": "learn"}


def until_learned(bench, most_cycles=240):
    """The highest and the lowest voltage of each cycle."""
    states = [bench.run(1).plant.state]
    while report(bench)["learning"]:
        states.append(bench.run(1).plant.state)
        assert len(states) < most_cycles
    return np.array([(state.voltage_max_pu, state.voltage_min_pu) for state in states]).T


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"noise": {"voltage_pu": 0.0005}, "load_variation_pct": 30},
        {"network": {"loss": 0.1, "delay_s": 1}},
    ],
)
def test_six_inverters_reach_the_optimum_and_learning_never_adds_to_the_overvoltage(keys):
    with bench_of(sunny_street(6, LEARN, source_voltage_pu=1.035, **keys)) as bench:
        assert bench.coordinator.config.law["learn"]
        assert "network" not in bench.coordinator.config.law
        start_pu = bench.plant.state.voltage_max_pu
        highest_pu, lowest_pu = until_learned(bench)
        assert highest_pu.max() <= start_pu + 1e-4 > 1.08
        assert highest_pu[20:].max() < 1.05
        assert lowest_pu.min() > 1
        highest_pu, lost_w = trace(bench.run(20), 20)
        assert highest_pu.max() < 1.052
        assert above_optimum_pct(bench, lost_w.mean()) < 1


def test_what_it_learns_is_the_grid_and_a_restart_goes_on_from_it(tmp_path):
    scenario = scenario_of(sunny_street(4, LEARN))
    with Bench(scenario, tmp_path) as bench:
        until_learned(bench)
    nodes = json.loads((tmp_path / FILE_NAME).read_text())["nodes"].values()
    truth = sensitivities(scenario.grid, [Connection(node.bus) for node in scenario.nodes])
    for key, true in (("r_pu_per_mw", truth.r_nodes), ("x_pu_per_mvar", truth.x_nodes)):
        assert np.array([node[key][0] for node in nodes]) == pytest.approx(1e6 * true, rel=0.15)
    with Bench(scenario, tmp_path) as bench:
        assert not report(bench.run(1))["learning"]
        assert bench.run(20).plant.state.voltage_max_pu == pytest.approx(1.05, abs=5e-4)


def test_an_inverter_that_comes_later_is_learned_and_the_rest_are_kept(tmp_path):
    late = {"kind": "node-down", "node": "pv4", "at_s": 0, "for_s": 100}
    with Bench(scenario_of(sunny_street(4, LEARN, events=[late])), tmp_path) as bench:

        def is_known():
            return json.loads((tmp_path / FILE_NAME).read_text())["inverters"]["pv4"]["has_q"]

        bench.run(100)
        assert not is_known()
        bench.run(140)
        assert is_known()
        assert abs(above_optimum_pct(bench, curtailed_w(bench))) < 0.5


def test_it_goes_on_refining_from_the_clouds():
    clouds = [{"kind": "sun", "at_s": 80 + 12 * n, "scale": 0.2 + 0.3 * (n % 2)} for n in range(12)]
    with bench_of(sunny_street(4, LEARN, events=clouds)) as bench:
        model = bench.run(80).coordinator.core.law._learner.sensitivities
        right = model.slopes[:, :, :4].sum()
        model.slopes *= 1.4
        bench.run(150)
        assert model.slopes[:, :, :4].sum() == pytest.approx(right, rel=0.15)


def test_in_undervoltage_it_only_steps_upward():
    with bench_of(built_in("heavy-load", law=LAW | LEARN)) as bench:
        assert until_learned(bench)[1][18:].min() > 0.9495
        assert min(bench.run(20).plant.device(name).voltages_pu[0] for name in bench.nodes) > 0.9495


def test_a_device_with_little_q_is_still_learned():
    keys = sunny_street(4, LEARN)
    for inverter in keys["inverters"]:
        inverter["q_max_kvar"] = 3
    with bench_of(keys) as bench:
        until_learned(bench)
        assert bench.coordinator.core.law._learner.sensitivities.measured.all()


def test_a_cap_is_met_while_it_learns():
    cap = {"kind": "limit", "at_s": 25, "generation_kw": 12}
    with bench_of(sunny_street(4, LEARN, events=[cap])) as bench:
        assert generation_w(bench.run(40)) < 12_400
        assert report(bench)["learning"]


def test_a_new_limit_ends_a_later_round_at_once():
    late = {"kind": "node-down", "node": "pv4", "at_s": 0, "for_s": 100}
    target = {"kind": "limit", "at_s": 160, "generation_kw": 12}
    with bench_of(sunny_street(4, LEARN, events=[late, target])) as bench:
        assert report(bench.run(159))["learning"]
        assert generation_w(bench.run(16)) == pytest.approx(12_000, abs=400)
        assert not report(bench)["learning"]


def test_it_says_when_it_cannot_learn():
    with bench_of(sunny_street(2, LEARN, node={"read_only": True})) as bench:
        assert "cannot-learn" in alarms(bench.run(60))


def test_a_standby_learns_for_itself_while_the_nodes_stay_active_and_in_the_band():
    death = {"kind": "node-down", "node": "coordinator", "at_s": 90}
    with bench_of(sunny_street(4, LEARN, standby=True, events=[death])) as bench:
        bench.run(90)
        for _ in range(90):
            assert set(bench.run(1).modes().values()) == {"active"}
            assert bench.plant.state.voltage_max_pu < 1.051
        assert bench.summary()["report"]["learning"] is False


@pytest.mark.parametrize(
    "text", ["", '{"format": 2}', '{"format":1,"inverters":{},"nodes":{"a":1}}']
)
def test_a_damaged_file_is_named(tmp_path, text):
    (tmp_path / FILE_NAME).write_text(text)
    with pytest.raises(InputError, match=f"{FILE_NAME}: cannot be read.*delete it"):
        Bench(scenario_of(sunny_street(2, LEARN)), tmp_path)
