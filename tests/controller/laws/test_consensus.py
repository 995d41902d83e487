import math
from functools import cache

import numpy as np
import pytest
from scipy.optimize import minimize, minimize_scalar

from protocols.errors import InputError
from simulator.bench import Bench, simulate
from simulator.plant.events import NodeDown, Partition
from simulator.scenario import load_scenario
from simulator.scenario.feeder import derive_settings
from testkit.scenarios import bench_of, scenario_of, street


class Objective:
    """f of the paper, on the AC power flow, over all buses. The nodes never see it."""

    def __init__(self, scenario, base_va=1e6, weights=(2, 100, 0.1)):
        self.plant = scenario.build_plant()
        for event in scenario.file.events:
            self.plant.apply(event)
        self.plant.advance(0)
        units = self.plant.converters.values()
        self.p_w = np.array([unit.p_w for unit in units])
        self.q_max_var = np.sqrt(np.array([unit.rating_va for unit in units]) ** 2 - self.p_w**2)
        self.base_va, self.weights = base_va, weights

    def state(self, q_var):
        p_scale, q_scale = self.plant.load_scales(0)
        return self.plant.flow.solve(self.p_w, q_var, load_p_scale=p_scale, load_q_scale=q_scale)

    def __call__(self, q_var):
        state = self.state(q_var)
        terms = (
            state.loss_w / self.base_va,
            ((state.bus_voltage_pu - 1) ** 2).sum(),
            ((np.asarray(q_var) / self.base_va) ** 2).sum(),
        )
        return float(np.dot(self.weights, terms))

    def best_equal_share(self):
        best = minimize_scalar(
            lambda a: self(a * self.q_max_var), bounds=(-0.9, 1), method="bounded"
        )
        return best.x, best.fun


@cache
def objective(name):
    return Objective(load_scenario(name))


def final_q(summary):
    return np.array([unit["q_var"] for unit in summary["final"]["inverters"].values()])


@pytest.mark.parametrize(
    ("name", "idle", "volt_var", "alpha", "equal", "free"),
    [
        ("heavy-load", 18.052, 7.569, 0.7515, 1.9979, 1.8671),
        ("sunny", 5.923, 3.299, -0.4647, 1.1228, 1.0329),
    ],
)
def test_the_objective_has_its_reference_values(name, idle, volt_var, alpha, equal, free):
    f = objective(name)
    assert f(0 * f.q_max_var) == pytest.approx(idle, abs=1e-3)
    settled = simulate(load_scenario(name, law="volt-var"))
    assert f(final_q(settled)) == pytest.approx(volt_var, abs=3e-3)
    assert f.best_equal_share() == pytest.approx((alpha, equal), abs=2e-4)
    best = minimize(
        lambda a: f(a * f.q_max_var), [alpha] * 8, bounds=[(-1, 1)] * 8, options={"eps": 1e-5}
    )
    assert best.fun == pytest.approx(free, abs=5e-4)


@pytest.mark.parametrize("name", ["heavy-load", "sunny"])
def test_untuned_it_settles_in_20_cycles_within_1_pct_of_the_best_equal_share(name):
    f, summary = objective(name), simulate(load_scenario(name))
    assert summary["settling_s"] <= 20
    assert f(final_q(summary)) <= 1.01 * f.best_equal_share()[1]
    assert np.ptp(final_q(summary) / f.q_max_var) < 0.002


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["heavy-load", "sunny"])
def test_loss_and_delay_cost_only_time(name, seed):
    network = {"loss": 0.2, "delay_s": 1, "jitter_s": 1}
    clean, lossy = (simulate(load_scenario(name, seed=seed, network=n)) for n in (None, network))
    assert np.abs((final_q(lossy) - final_q(clean)) / objective(name).q_max_var).max() < 0.002
    assert clean["settling_s"] < lossy["settling_s"] < 60


def test_it_works_unchanged_on_a_400_v_street():
    scenario = scenario_of(street(8))
    f, summary = Objective(scenario, base_va=10e3), simulate(scenario)
    assert summary["final"]["voltage_max_pu"] < summary["initial"]["voltage_max_pu"]
    assert summary["settling_s"] <= 20
    assert f(final_q(summary)) <= 1.01 * f.best_equal_share()[1]


def test_each_node_stands_for_the_buses_nearest_to_it_on_a_tree():
    settings = derive_settings(load_scenario("heavy-load")).nodes
    assert [own.buses for own in settings.values()] == [5, 4, 2, 3, 2, 5, 2, 3]
    assert sum(len(own.neighbours) for own in settings.values()) == 2 * 7


@pytest.mark.parametrize(("step", "spread"), [(0.1, 0.12), (0.01, 0.022)])
def test_the_papers_iteration_leaves_a_spread_that_shrinks_with_its_step(step, spread):
    scenario = load_scenario("heavy-load")
    keys = {**scenario.document.data, "duration_s": 700}
    keys["law"] = {"kind": "consensus", "method": "weights", "step": step}
    alphas = final_q(simulate(scenario_of(keys))) / objective("heavy-load").q_max_var
    assert np.ptp(alphas) == pytest.approx(spread, rel=0.1)
    assert alphas.mean() == pytest.approx(0.7515, abs=0.03)


def test_weights_that_favour_loss_lower_it_below_no_control():
    keys = {**load_scenario("heavy-load").document.data}
    keys["law"] = {"kind": "consensus", "loss_weight": 20, "voltage_weight": 1}
    summary = simulate(scenario_of(keys))
    assert summary["final"]["loss_w"] < 0.75 * summary["initial"]["loss_w"]


def test_the_34_bus_network_has_the_voltages_that_its_assumed_loads_give():
    scenario = load_scenario("consensus-34")
    f = Objective(scenario)
    assert f.state(0 * f.q_max_var).voltage_min_pu == pytest.approx(0.870, abs=5e-4)
    assert f.state(0.85 * f.q_max_var).voltage_min_pu == pytest.approx(0.969, abs=5e-4)
    assert f(final_q(simulate(scenario))) <= 1.01 * f.best_equal_share()[1]


def test_the_6_bus_network_agrees_again_after_each_load_event():
    q_max_var, alphas = np.array([560e3, 750e3, 600e3]), []
    with Bench(load_scenario("consensus-6")) as bench:
        for steps in (24, 25, 25, 25, 25):
            shares = final_q(bench.run(steps).summary()) / q_max_var
            assert np.ptp(shares) < 0.002
            alphas.append(shares.mean())
    assert np.sign(np.diff(alphas)).tolist() == [1, 1, -1, -1]


def test_each_side_of_a_partition_carries_on_and_a_lone_node_falls_back():
    with bench_of(street(5)) as bench:
        bench.run(20).apply(NodeDown(at_s=0, node="pv2"))
        bench.apply(Partition(at_s=0, nodes=("pv1",)))
        modes = bench.run(12).modes()
    assert list(modes.values()) == ["fallback", "offline", "active", "active", "active"]


def test_sun_that_rises_is_not_shut_out_by_full_utilisation():
    keys = street(4, available_kw=9.5, source_voltage_pu=0.92, span_km=0.04)
    keys["law"] = {"kind": "consensus", "voltage_weight": 2000}
    keys["events"] = [
        {"at_s": 0, "kind": "sun", "scale": 0},
        {"at_s": 30, "kind": "sun", "scale": 1},
    ]
    with bench_of(keys) as bench:
        assert min(final_q(bench.run(29).summary())) > 9_900
        units = bench.run(30).plant.converters.values()
    assert all(unit.p_w > 9_400 and math.hypot(unit.p_w, unit.q_var) <= 10_000.01 for unit in units)


def test_a_cycle_among_the_links_is_refused_for_the_tree_but_not_for_weights():
    links = [["pv1", "pv2"], ["pv2", "pv3"], ["pv3", "pv1"]]
    with pytest.raises(InputError, match=r"law\.links: the links form a cycle"):
        bench_of(street(3, law={"kind": "consensus", "links": links}))
    law = {"kind": "consensus", "links": links, "method": "weights"}
    assert set(bench_of(street(3, law=law)).run(20).modes().values()) == {"active"}
