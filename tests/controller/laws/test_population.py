import json
from random import Random
from statistics import median

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.optimize import minimize

from controller.laws import CoordinatorContext, CoordinatorView, Heard
from controller.laws.population import game
from controller.laws.population.methods import GameMethod
from controller.laws.population.operator import Operator
from controller.laws.population.settings import Bid, Costs, SiteReport
from controller.laws.population.voltage import fill, rise_matrix
from controller.node.oscillation import OscillationGuard
from protocols.errors import InputError
from simulator.bench import Bench
from simulator.plant.events import LoadStep, NodeDown, SunStep
from simulator.scenario import load_scenario
from simulator.scenario.feeder import derive_settings, describe_feeder
from testkit.scenarios import bench_of, forked_street, hurried, saved, scenario_of, street
from testkit.support import voltmesh

LEVELS_W, COSTS = (10.0, 20.0), (2.0, 3.0)
BARE = {"kind": "population", "voltage_check": False, "integrator_gain": 0}
CHAIN_1 = tuple(f"c1b{place}" for place in range(1, 8))


@pytest.mark.parametrize(
    ("demand_kw", "shares", "multiplier"),
    [
        (30, (0.84, 0.12, 0.04), -72),
        (112.5, (0.40, 0.45, 0.15), -270),
        (187.5, (0, 0.75, 0.25), -450),
        (240, (0, 0.40, 0.60), -1920),
    ],
)
def test_the_master_problem_has_its_reference_solutions(demand_kw, shares, multiplier):
    found, each = game.solve_master(demand_kw / 15_000, (0.01, 0.02), COSTS)
    assert (*found, 15_000 * each) == pytest.approx((*shares, multiplier), abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_the_master_problem_agrees_with_a_numerical_solver(seed):
    draw = Random(seed)
    levels, costs = (draw.uniform(0.2, 0.9), 1.0), (draw.uniform(1, 3), draw.uniform(1, 3))
    mean, y, c = draw.random(), np.array([0, *levels]), np.array([1, *costs])
    best = minimize(
        lambda x: c @ (y * x) ** 2,
        [1 / 3] * 3,
        bounds=[(0, 1)] * 3,
        constraints={"type": "eq", "fun": lambda x: [x.sum() - 1, y @ x - mean]},
        tol=1e-12,
    )
    assert game.solve_master(mean, levels, costs)[0] == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize(("trials", "chance"), [(5, 0.3), (200, 0.02), (200, 0.97), (10**6, 0.4)])
def test_the_draws_are_binomial(trials, chance):
    random, law = Random(1), stats.binom(trials, chance)
    drawn = np.array([game.binomial(trials, chance, random) for _ in range(4000)])
    points = law.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    assert [(drawn <= point).mean() for point in points] == pytest.approx(law.cdf(points), abs=0.02)


@given(
    st.tuples(*[st.integers(0, 10**12)] * 3),
    st.tuples(*[st.floats(0, 1)] * 3),
    st.tuples(*[st.floats(-1e12, 1e12)] * 3),
)
def test_no_signal_makes_or_loses_an_agent(counts, shares, costs):
    moves, random = game.moves_under(Costs(LEVELS_W, shares, costs)), Random(0)
    for after in (game.revise(counts, moves, random), game.seat(sum(counts), shares, random)):
        assert sum(after) == sum(counts) and min(after) >= 0


def ticks_to_1_pct(seed, start, demand_w=112_500, costs=COSTS, revising=1.0):
    """The bare game among 15,000 agents. A sum of multinomials is one, so they are one count."""
    random, last_off = Random(seed), 0
    counts = game.seat(15_000, start, random)
    for tick in range(1, 61):
        if abs(game.output_w(counts, LEVELS_W) / demand_w - 1) > 0.01:
            last_off = tick
        offer = game.costs_at([n / 15_000 for n in counts], demand_w / 15_000, LEVELS_W, costs)
        moves = [[revising * chance for chance in row] for row in game.moves_under(offer)]
        counts = game.revise(counts, moves, random)
    return last_off


@pytest.mark.parametrize(
    ("case", "typical", "most"),
    [
        ({"start": (1, 0, 0)}, 19, 25),
        ({"start": (1 / 3, 1 / 3, 1 / 3)}, 17, 25),
        ({"start": (0.4, 0.45, 0.15), "demand_w": 1.1 * 112_500}, 9, 14),
        ({"start": (0.4, 0.45, 0.15), "demand_w": 0.8 * 112_500}, 15, 19),
        ({"start": (1, 0, 0), "costs": (1.1, 1.2)}, 15, 20),
        ({"start": (1, 0, 0), "revising": 0.63}, 32, 40),
    ],
)
def test_the_bare_game_needs_its_reference_number_of_broadcasts(case, typical, most):
    ticks = [ticks_to_1_pct(seed, **case) for seed in range(20)]
    assert max(ticks) <= most and median(ticks) == pytest.approx(typical, abs=1.5)


def test_the_feeder_has_its_reference_voltages():
    plant = load_scenario("population-75").build_plant()
    state = plant.flow.solve([4000.0] * 15 + [0.0] * 60, [0.0] * 75)
    assert (state.voltage_max_pu, state.voltage_min_pu) == pytest.approx(
        (1.08038, 0.99296), abs=1e-5
    )


def made_w(bench):
    return sum(unit.p_w for unit in bench.plant.converters.values())


def trace(bench, steps):
    """The plant's own output and highest voltage after each of these steps."""
    return np.array(
        [(made_w(bench.run(1)), bench.plant.state.voltage_max_pu) for _ in range(steps)]
    ).T


def broadcasts_to(demand_w, output_w):
    """The plant after step n has felt n - 1 broadcasts."""
    return int(np.flatnonzero(abs(output_w / demand_w - 1) > 0.01)[-1]) + 1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    ("name", "demand_w", "lag_s", "most"),
    [
        ("population-75", 112_500, 0, 25),
        ("population-75", 112_500, 1, 25),
        ("population-bound", 180_000, 0, 45),
        ("population-bound", 180_000, 1, 45),
    ],
)
def test_from_cold_it_meets_the_demand_in_time_and_under_the_limit(
    name, demand_w, lag_s, most, seed
):
    with Bench(load_scenario(name, lag_s=lag_s, seed=seed)) as bench:
        output_w, voltage_pu = trace(bench, 50)
        summary = bench.summary()
    assert broadcasts_to(demand_w, output_w) == summary["report"]["broadcasts_to_1_pct"] <= most
    assert voltage_pu.max() <= 1.10 and not summary["alarms"]


@pytest.mark.parametrize(("scale", "most"), [(1.1, 14), (0.8, 19)])
def test_a_step_of_the_demand_is_followed(scale, most):
    with Bench(load_scenario("population-75", lag_s=0)) as bench:
        bench.run(40).apply(LoadStep(at_s=0, scale=scale))
        assert broadcasts_to(scale * 112_500, trace(bench, 30)[0]) <= most


def test_without_the_voltage_check_the_bound_feeder_goes_over_its_limit():
    with bench_of({**load_scenario("population-bound").document.data, "law": BARE}) as bench:
        assert trace(bench, 15)[1].max() > 1.10
        assert "over-voltage" in bench.summary()["alarms"]["coordinator"]


def test_without_the_integrator_a_bound_feeder_stays_short():
    with bench_of(forked_street(law={"kind": "population", "integrator_gain": 0})) as bench:
        assert bench.run(40).summary()["report"]["mismatch_pct"] < -10


@pytest.mark.parametrize(
    ("name", "demand_w", "network"),
    [
        ("population-75", 112_500, {"loss": 0.2, "delay_s": 1, "jitter_s": 2, "duplicate": 0.1}),
        ("population-bound", 180_000, {"loss": 0.2, "delay_s": 2}),
    ],
)
def test_loss_and_delay_cost_only_time(name, demand_w, network):
    with Bench(load_scenario(name, network=network)) as bench:
        output_w, voltage_pu = trace(bench, 110)
    assert broadcasts_to(demand_w, output_w) <= 80
    assert output_w[-20:] == pytest.approx(demand_w, rel=0.005)
    assert output_w.max() < 1.1 * demand_w and voltage_pu.max() <= 1.10


@pytest.mark.parametrize("lag_s", [3, 10])
def test_slow_inverters_on_a_poor_network_settle_under_the_limit(lag_s):
    with bench_of(forked_street(lag_s=lag_s, network={"loss": 0.2, "delay_s": 2})) as bench:
        output_w, voltage_pu = trace(bench, 200)
        assert abs(bench.summary()["final"]["import_w"]) < 0.01 * 66_000
    assert np.ptp(output_w[-40:]) < 0.01 * 66_000 and voltage_pu.max() <= 1.05


def test_it_is_the_prediction_that_keeps_stale_counts_from_oscillating(monkeypatch):
    def swing():
        with bench_of(
            forked_street(law=BARE, network={"delay_s": 1}, lag_s=0, load_scale=0.4)
        ) as bench:
            output_w = trace(bench.run(70), 30)[0]
        return output_w.std() / output_w.mean()

    def as_reported(_, players):
        return tuple(np.sum([player.bid.agents for player in players.values()], axis=0).tolist())

    monkeypatch.setattr(OscillationGuard, "observe", lambda *_: None)  # or the node would calm it
    assert swing() < 0.005
    monkeypatch.setattr(GameMethod, "_predicted_counts", as_reported)
    assert swing() > 0.1


def test_a_drop_of_load_is_shed_in_one_broadcast():
    with Bench(load_scenario("population-bound", lag_s=0)) as bench:
        bench.run(25).apply(LoadStep(at_s=0, scale=0.5 / 2.4, buses=CHAIN_1))
        voltage_pu = trace(bench, 15)[1]
    # One step to be measured, one for the report and the answer.
    assert voltage_pu[0] == pytest.approx(1.138, abs=0.002) and voltage_pu[2:].max() <= 1.10


def test_an_unreachable_demand_gets_the_most_that_fits_and_an_alarm():
    with Bench(load_scenario("population-bound", load_scale=240 / 180)) as bench:
        output_w, voltage_pu = trace(bench, 62)
        assert "demand-not-met" in bench.summary()["alarms"]["coordinator"]
    assert output_w[-1] == pytest.approx(221_400, rel=0.005) and voltage_pu.max() <= 1.10


def test_too_little_capacity_is_used_in_full():
    with bench_of(
        forked_street(
            load_scale=3, law=BARE, voltage_band_pu=[0.8, 1.3], node={"limits": {"p_max_kw": 5}}
        )
    ) as bench:
        assert made_w(bench.run(12)) == pytest.approx(6 * 5000, rel=0.001)


def behind_a_transformer():
    keys = forked_street()
    names = [line["to"] for line in keys["grid"]["lines"]]
    unit = {"rating_kva": 160, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4, "ur_pct": 1.5}
    keys["grid"] |= {
        "source": "mv",
        "buses": [{"name": "mv", "nominal_voltage_kv": 20}, "0", *names],
        "transformers": [{"from": "mv", "to": "0", **unit}],
    }
    keys["meters"] = [{"name": "busbar", "bus": "0"}]
    return keys


def meshed():
    keys = forked_street()
    keys["grid"]["lines"].append({"from": "far2", "to": "near3", "r_ohm": 1.0, "x_ohm": 0.1})
    return keys


@pytest.mark.parametrize("keys", [behind_a_transformer(), meshed()], ids=["transformer", "meshed"])
def test_a_full_branch_does_not_hold_back_the_others(keys):
    with bench_of(keys) as bench:
        voltage_pu = trace(bench, 50)[1]
        report = bench.summary()["report"]
    assert abs(report["mismatch_pct"]) < 1 and 1.048 < voltage_pu.max() <= 1.05


def test_the_list_of_sites_gives_the_sensitivities_or_on_a_mesh_errs_high():
    for keys, is_radial in ((behind_a_transformer(), True), (meshed(), False)):
        scenario = scenario_of(keys)
        sites, feeder = derive_settings(scenario).coordinator.sites, describe_feeder(scenario)
        order = [[node.name for node in feeder.nodes].index(site.name) for site in sites]
        excess = rise_matrix(sites) - feeder.sensitivities().r_nodes[np.ix_(order, order)]
        assert excess.min() > -1e-10 and (excess.max() < 1e-10) == is_radial


@pytest.mark.parametrize("seed", range(10))
def test_what_is_granted_fits_every_bus_and_only_a_full_bus_refuses(seed):
    draw = np.random.default_rng(seed)
    rise = draw.random((12, 12)) * (draw.random((12, 12)) < 0.3)
    room, wanted = draw.uniform(0, 2, 12), draw.random(12)
    fitted = fill(room, rise, wanted)
    spare = room - rise @ fitted
    assert spare.min() > -1e-8 and (fitted >= 0).all() and (fitted <= wanted).all()
    assert rise[spare < 1e-8][:, fitted < wanted].any(axis=0).all()


def test_the_others_make_up_for_a_cloud_and_hand_back_afterwards():
    keys = street(4, available_kw=10, span_km=0.02, law="population", load_scale=5)
    keys["inverters"] = [{**inverter, "meter": True} for inverter in keys["inverters"]]
    with bench_of(keys) as bench:
        assert made_w(bench.run(40)) == pytest.approx(20_000, rel=0.01)
        bench.apply(SunStep(at_s=0, scale=0.1, inverters=("pv1",)))
        assert made_w(bench.run(40)) == pytest.approx(20_000, rel=0.01)
        bench.apply(SunStep(at_s=0, scale=1))
        assert made_w(bench.run(40)) == pytest.approx(20_000, rel=0.01)
        assert bench.plant.converters["pv1"].p_w > 4000


def test_a_quick_restart_of_the_coordinator_goes_unnoticed_and_a_long_silence_does_not():
    outage = NodeDown(at_s=0, node="coordinator")
    with bench_of(forked_street()) as bench:
        steady_w = made_w(bench.run(50))
        bench.apply(outage)
        bench.run(2).apply(outage, begins=False)
        assert trace(bench, 20)[0] == pytest.approx(steady_w, rel=0.01)
        bench.apply(outage)
        assert bench.run(10).modes()["far1"] == "fallback"


def test_a_node_that_rejoins_a_full_branch_gets_its_share_back():
    outage = NodeDown(at_s=0, node="far2")
    with bench_of(forked_street()) as bench:
        before_w = bench.run(30).plant.converters["far2"].p_w
        bench.apply(outage)
        assert bench.run(50).plant.converters["far2"].p_w < 1
        bench.apply(outage, begins=False)
        assert trace(bench, 40)[1].max() <= 1.05
        assert bench.plant.converters["far2"].p_w == pytest.approx(before_w, rel=0.15)


def test_without_a_meter_the_coordinator_says_so_and_the_nodes_fall_back():
    with bench_of(forked_street()) as bench:
        bench.run(20).apply(NodeDown(at_s=0, node="substation"))
        assert bench.run(20).modes()["far1"] == "fallback"
        assert "no-demand" in bench.summary()["alarms"]["coordinator"]


def test_a_wild_report_counts_for_no_more_than_its_sites_capacity():
    operator = Operator(
        derive_settings(scenario_of(forked_street())).coordinator,
        CoordinatorContext(1.0, (0.95, 1.05)),
    )
    wild = SiteReport(2**53, 0.5, 1e12, bid=Bid((10**12,) * 3, 1e12, 1e12, 1e12))
    reports = {"far1": wild, "guest": wild, "substation": SiteReport(None, 1.0, demand_w=5000.0)}
    orders = operator.step(CoordinatorView(0, 0, {n: Heard(r, 0) for n, r in reports.items()}))
    assert orders.report["demand_w"] == 25_000 and orders.report["agents"] <= 1000
    assert orders.direct["far1"].grant_w <= 20_000
    assert "guest" in orders.alarms["unknown-node"] and "guest" not in orders.direct


@pytest.mark.parametrize(
    ("name", "law", "ticks", "peak_pu"),
    [
        ("population-75", "sub-gradient", 23, 1.03),
        ("population-75", "sub-gradient-tuned", 2, 1.03),
        ("population-bound", "sub-gradient-tuned", 14, 1.06),
    ],
)
def test_the_baseline_needs_its_reference_number_of_broadcasts(name, law, ticks, peak_pu):
    fast = {"limits": {"ramp_pct_per_s": 100}}
    with Bench(load_scenario(name, law=law, lag_s=0, node=fast)) as bench:
        summary = bench.run(ticks + 8).summary()
    assert summary["report"]["broadcasts_to_1_pct"] == ticks + 1  # the first finds nobody playing
    assert summary["voltage_max_pu"] == pytest.approx(peak_pu, abs=0.001)


def test_the_comparison_includes_the_baseline():
    result = voltmesh("compare", "population-75", "--json", "--duration", 25, "--jobs", 1)
    assert result.returncode == 0, result.stderr
    runs = {run["law"]: run for run in json.loads(result.stdout)["runs"]}
    laws = ("sub-gradient-tuned", "population", "sub-gradient")
    counts = [runs[law]["report"]["broadcasts_to_1_pct"] for law in laws]
    assert counts[0] < counts[1] < counts[2]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (street(2, law="population"), "the demand is taken from meters, and there is none"),
        (forked_street(law={**BARE, "levels_w": [20, 10]}), "law.levels_w: give the lower level"),
        (forked_street(law={**BARE, "price_step": 0.1}), "law.price_step: only applies with"),
        (
            forked_street(law={**BARE, "levels_w": [2e4, 4e4]}),
            "law.levels_w: 'far1' can make 20,000",
        ),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        bench_of(keys)


def test_as_real_processes_it_meets_the_demand_under_the_limit(tmp_path):
    keys = hurried(forked_street(load_scale=0.5), 0.25)
    keys["inverters"] = [keys["inverters"][2], keys["inverters"][3] | {"rating_kva": 30}]
    result = voltmesh("demo", saved(keys, tmp_path / "fork.yaml"), "--json", "--duration", 20)
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert abs(summary["final"]["import_w"]) < 0.01 * 33_000
    assert 1.047 < summary["final"]["voltage_max_pu"] <= summary["voltage_max_pu"] <= 1.05
    assert summary["report"]["generators_held_back"] == 1
