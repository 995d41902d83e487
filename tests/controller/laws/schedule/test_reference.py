"""microgrids-53 against profits that were worked out apart from this code."""

import numpy as np
import pytest
from pytest import approx

from tests.controller.laws.schedule.rig import PENALTY, THREE, microgrids, plans, study

OWNERS = ("DNO", "MG1", "MG2", "MG3")
KINDS = ("deterministic", "stochastic", "centralised")


def within_a_cent(*profits):
    return approx(dict(zip(OWNERS, profits, strict=True)), abs=0.01)


@pytest.fixture(scope="module")
def paper():
    return plans(microgrids())


def test_the_deterministic_plan(paper):
    assert paper["deterministic"]["profit"] == within_a_cent(385.70, 285, 90, 134)
    (period,) = paper["deterministic"]["periods"]
    assert list(period["p_w"].values()) == approx([300e3] * 9, abs=10)
    imports_w = {"DNO": 1835e3, "MG1": -300e3, "MG2": 0, "MG3": -80e3}
    assert period["import_w"] == approx(imports_w, abs=10)


@pytest.mark.parametrize("method", ["lp", "milp"])
def test_three_given_scenarios(method):
    plain = plans(microgrids({"errors": THREE}), method)
    assert plain["stochastic"]["profit"] == within_a_cent(393.20, 280, 90, 131.5)
    dear = plans(microgrids({"errors": THREE, **PENALTY}), method)
    assert dear["stochastic"]["profit"] == within_a_cent(345.80, 213.75, 90, 99.5)
    assert dear["deterministic"]["evaluation"]["profit"] == within_a_cent(348.20, 210, 90, 96.5)
    base_w = dear["stochastic"]["periods"][0]["p_w"]
    assert (base_w["mt39"], base_w["mt52"]) == approx((200e3, 220e3), abs=10)


@pytest.mark.parametrize("kind", KINDS)
def test_fresh_scenarios_give_the_mean_of_a_million_draws(paper, kind):
    evaluation = paper[kind]["evaluation"]
    assert (paper[kind]["scenarios"], evaluation["scenarios"]) == (15 * (kind != KINDS[0]), 1500)
    four_errors = (7, 12, 0.01, 8)
    for owner, mean, most in zip(OWNERS, (400.4, 276.2, 90, 128.1), four_errors, strict=True):
        assert evaluation["profit"][owner] == approx(mean, abs=most)
        assert 4 * evaluation["standard_error"][owner] == approx(most, rel=0.1, abs=0.01)
    assert evaluation["infeasible_share"] == 0
    assert evaluation["ac_check"]["in_band"]


def test_at_the_papers_prices_the_three_plans_are_one(paper):
    for kind in KINDS[1:]:
        assert paper[kind]["periods"][0]["p_w"] == paper[KINDS[0]]["periods"][0]["p_w"]
        assert paper[kind]["total_profit"] == approx(894.70, abs=0.01)


def test_where_a_shortage_is_dear_the_stochastic_plan_earns_more():
    dear = plans(microgrids(PENALTY))
    blind, wary = (dear[kind]["evaluation"]["profit"] for kind in KINDS[:2])
    assert wary["MG1"] - blind["MG1"] == approx(15.8, abs=4)
    assert wary["MG3"] - blind["MG3"] == approx(13.2, abs=4)


@pytest.mark.parametrize(("seed", "prices"), [(0, {}), (1, PENALTY), (2, PENALTY)])
def test_the_milp_agrees_with_the_lp_within_a_cent(seed, prices):
    planners = [study(microgrids(prices, seed=seed), method).planner for method in ("lp", "milp")]
    for kind in KINDS[:2]:
        by_lp, by_milp = (planner.plan(kind)[0].expected_profit() for planner in planners)
        assert by_milp == approx(by_lp, abs=0.01)


def test_the_evaluation_is_seeded_and_apart_from_the_planning():
    def errors_kw(seed):
        law = {"scenarios": 15, "evaluation_scenarios": 15}
        planner = study(microgrids(law, seed=seed)).planner
        (period,) = planner.plan("stochastic")
        ((fresh, _),) = planner.evaluate("stochastic", period)
        return period.outcomes.error_kw[1:], fresh.error_kw

    planned, fresh = errors_kw(0)
    assert abs(np.corrcoef(planned.ravel(), fresh.ravel())[0, 1]) < 0.5
    assert (fresh == errors_kw(0)[1]).all()
    assert (fresh != errors_kw(1)[1]).any()


def test_the_ac_check_is_pandapowers_flow(paper):
    import pandapower
    from pandapower.networks import case33bw

    net = case33bw()
    net.ext_grid["vm_pu"] = 1.03
    base_ohm = 12.66**2 / 10
    parents = {34: 24, 41: 13, 45: 41, 48: 21}
    for bus in range(34, 54):
        pandapower.create_bus(net, 12.66)
        pandapower.create_line_from_parameters(
            net, parents.get(bus, bus - 1) - 1, bus - 1, 1, 0.006 * base_ohm, 0.01 * base_ohm, 0, 1
        )
    for buses, p_mw, q_mvar in (
        ([34, 35, 37, 38, 39, 40], 1.2, 0.72),
        (range(42, 48), 0.9, 0.6),
        (range(48, 54), 0.72, 0.48),
    ):
        pandapower.create_loads(net, [bus - 1 for bus in buses], p_mw / 6, q_mvar / 6)
    (period,) = paper["stochastic"]["periods"]
    for name, p_w in (period["p_w"] | period["forecast_w"]).items():
        q_var = period["q_var"].get(name, 0)
        pandapower.create_sgen(net, int(name[2:]) - 1, p_w / 1e6, q_var / 1e6)
    pandapower.runpp(net, numba=False)
    assert period["ac"]["voltage_min_pu"] == approx(net.res_bus.vm_pu.min(), abs=1e-5)
    assert period["ac"]["import_w"] == approx(1e6 * net.res_ext_grid.p_mw[0], abs=10)
    assert period["voltage_min_pu"] == approx(0.96)  # the band and its margin
    assert 0 < period["voltage_min_pu"] - period["ac"]["voltage_min_pu"] < 0.004
