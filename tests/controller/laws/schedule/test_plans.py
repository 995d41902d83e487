"""Owners, periods and batteries on small grids, where the answer can be worked out by hand."""

import numpy as np
import pytest
from pytest import approx

from simulator.grid.flow import AcFlow
from simulator.grid.model import Connection
from simulator.scenario import load_scenario
from simulator.schedule import Study
from testkit.scenarios import saved, scenario_of
from tests.controller.laws.schedule.rig import (
    PENALTY,
    battery,
    column,
    hamlet,
    plans,
    study,
    village,
    with_forecast,
)

ROOMY = {"voltage_band_pu": [0.9, 1.1]}


def test_each_owners_profit():
    plan = plans(hamlet())["deterministic"]
    # The farm runs flat out and sells 10 kW, which is just what the operator's consumers take.
    assert plan["profit"] == approx({"farm": 40 * 0.2 + 10 * 0.25 - 30 * 0.1, "DNO": 10 * 0.05})
    assert plan["periods"][0]["import_w"] == {"DNO": 0, "farm": -10e3}


def test_an_inverters_owner_comes_before_its_buss():
    keys = hamlet()
    keys["inverters"][0]["owner"] = "DNO"
    profit = plans(keys)["deterministic"]["profit"]
    assert profit == approx({"farm": 40 * 0.2 - 20 * 0.3, "DNO": 30 * 0.3 - 30 * 0.1})


@pytest.mark.parametrize("method", ["lp", "milp"])
@pytest.mark.parametrize(
    ("law", "kept", "total"),
    [
        ({"microgrids": {}}, slice(2), 12),
        ({}, slice(1), 2.4),
        ({}, slice(1, 2), 2.6),
        ({}, slice(0), -3),
    ],
)
def test_no_microgrid_no_sun_or_no_unit_at_all(law, kept, total, method):
    keys = hamlet(law, **ROOMY)
    keys["inverters"] = keys["inverters"][kept]
    for plan in plans(keys, method).values():
        assert plan["total_profit"] == plan["evaluation"]["total_profit"] == approx(total)


def test_the_operator_burns_dear_fuel_only_as_far_as_the_band_needs():
    keys = hamlet({"microgrids": {}, "fuel_per_kwh": 0.9}, voltage_band_pu=[0.98, 1.05])
    keys["inverters"][0]["q_max_kvar"] = 0
    plan = plans(keys)["deterministic"]
    assert column(plan, "p_w", "gen") == approx([5])  # from 0.975 p.u.
    assert plan["ac_check"]["voltage_min_pu"] < 0.9799  # the linear model has no losses
    assert plan["evaluation"]["infeasible_share"] == 0


def test_a_scenario_that_no_redispatch_saves_is_counted():
    law = {"microgrids": {}, "fuel_per_kwh": 0.9, "redispatch_kw": 2}
    keys = hamlet(law, voltage_band_pu=[0.98, 1.05])
    keys["inverters"][0]["q_max_kvar"] = 0
    found = plans(keys)
    assert found["deterministic"]["evaluation"]["infeasible_share"] == 0.25
    assert found["stochastic"]["evaluation"]["infeasible_share"] == 0
    assert column(found["stochastic"], "p_w", "gen") == approx([13])


def test_a_collapse_in_the_ac_check_is_no_voltage():
    keys = hamlet({"microgrids": {}}, load_scale=7, voltage_band_pu=[0.6, 1.1])
    check = plans(keys)["stochastic"]["evaluation"]["ac_check"]
    assert (check["in_band"], check["unsolved_share"], check["voltage_min_pu"]) == (False, 1, None)


@pytest.mark.parametrize("phase", [None, "b"])
@pytest.mark.parametrize("last_w", [5e3, -5e6])
def test_a_batch_of_flows_gives_what_each_does_alone(phase, last_w):
    flow = AcFlow(scenario_of(hamlet()).grid, [Connection("2", phase)])
    p_w = np.array([[0], [9e3], [last_w]])
    spans = flow.voltage_spans(p_w, p_w / 3, load_p_scale=0.5)
    assert np.isnan(spans[2]).all() == (last_w < 0)
    for row in (0, 1):
        alone = flow.solve(p_w[row], p_w[row] / 3, load_p_scale=0.5)
        assert spans[row] == approx([alone.voltage_min_pu, alone.voltage_max_pu])


def test_the_linear_model_follows_taps_parallel_lines_shunts_and_two_sources():
    keys = hamlet(**ROOMY, load_scale=0.2)
    grid = keys["grid"]
    grid["sources"] = [{"bus": "mv", "voltage_pu": 1.01}, {"bus": "x", "voltage_pu": 1.0}]
    del grid["source"]
    size = {"rating_kva": 100, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4, "ur_pct": 1}
    grid["transformers"] = [{"from": "mv", "to": "0", "tap_pct": 2.5, **size}]
    grid["lines"] += [{**grid["lines"][1], "name": "twin", "from": "2", "to": "1"}]
    grid["lines"] += [{**grid["lines"][0], "from": "x", "to": "y"}]
    grid["shunts"] = [{"bus": "1", "q_kvar": 8}]
    grid["generators"] = [{"bus": "1", "p_kw": 6}]
    (period,) = plans(keys)["deterministic"]["periods"]
    assert period["voltage_max_pu"] > 1.02
    for key in ("voltage_min_pu", "voltage_max_pu"):
        assert period[key] == approx(period["ac"][key], abs=2e-3)
    assert period["import_w"]["DNO"] == approx(
        period["ac"]["import_w"] - period["ac"]["loss_w"], abs=1
    )


def test_each_row_of_a_forecast_is_a_period(tmp_path):
    text = "time,roof,farm load,farm buy,farm sell\n6:00,5,1,0.3,0.05\n6:30,15,0.5,0.08,0.05\n"
    plan = plans(with_forecast(hamlet(), text, tmp_path))["deterministic"]
    assert [period["start_s"] for period in plan["periods"]] == [0, 1800]
    assert column(plan, "p_w", "gen") == approx([30, 0])
    assert column(plan, "import_w", "farm") == approx([5, 5])
    assert plan["profit"]["farm"] == approx((8 - 3 - 1.5) / 2 + (4 - 0.4) / 2)


@pytest.mark.parametrize(
    "text",
    [
        "time_h,roof_kw,load,DNO buy,Remarks\n0,10,0.5,0.2,fog until 9\n1,20,1,0.4,\n",
        "Time (min),Roof [W],Load (%),DNO buy (EUR/MWh)\n0,10000,50,200\n60,20000,100,400\n",
        "time,sun,DNO load,farm load,dno_buy_per_kwh\n9:00,0.5,0.5,0.5,0.2\n10:00,1,1,1,0.4\n",
        "Plan\r\nDatum;roof;load;DNO buy\r\n21.06.2025 09:00;10;0,5;0,2\r\n"
        "21.06.2025 10:00;20;1;0,4\r\n;;;\r\n".encode("utf-16"),
    ],
)
def test_a_forecast_as_people_write_it(text, tmp_path):
    system = study(with_forecast(hamlet(), text, tmp_path)).market.system
    assert system.plan_period_s == 3600
    read = [
        (p.forecast_kw["roof"], p.terms["farm"].load_factor, p.terms["DNO"].buy_per_kwh)
        for p in system.periods
    ]
    assert read == [approx((10, 0.5, 0.2)), approx((20, 1, 0.4))]


def test_a_long_study_tells_its_progress(tmp_path):
    shares = []
    path = with_forecast(hamlet(PENALTY), "time_h,load\n0,1\n1,0.5\n", tmp_path)
    Study(load_scenario(path), on_progress=shares.append).document()
    assert shares == approx([sixth / 6 for sixth in range(6)])


def test_rows_before_the_runs_start_are_left_out(tmp_path):
    path = with_forecast(hamlet(start_s=5400), "time_h,roof\n0,1\n1,2\n2,3\n", tmp_path)
    plan = plans(path)["deterministic"]
    assert column(plan, "forecast_w", "roof") == [2, 3]
    assert plan["periods"][0]["start_s"] == -1800


def test_a_unit_without_a_column_gets_a_note(tmp_path):
    notes = study(with_forecast(hamlet(), "time_h,load\n0,1\n", tmp_path)).notes
    assert notes == ["forecast.csv has no column for roof; its forecast is its available_kw"]


@pytest.mark.parametrize("method", ["lp", "milp"])
def test_a_battery_buys_cheap_sells_dear_and_ends_as_it_began(method, tmp_path):
    keys = hamlet(**ROOMY, inverters=[battery()])
    path = with_forecast(keys, "time_h,farm buy\n0,0.1\n1,0.5\n", tmp_path)
    for kind in ("deterministic", "stochastic"):
        assert column(plans(path, method)[kind], "p_w", "store") == approx(
            [-5 / 0.9, 4.5], abs=1e-3
        )


@pytest.mark.parametrize("method", ["lp", "milp"])
def test_a_negative_price_does_not_overfill_a_battery(method, tmp_path):
    keys = hamlet(**ROOMY, inverters=[battery()])
    path = with_forecast(keys, "time_h,farm buy\n0,-0.2\n1,-0.3\n2,-0.1\n", tmp_path)
    p_kw = np.array(column(plans(path, method)["stochastic"], "p_w", "store"))
    level_kwh = 5 - np.cumsum(np.where(p_kw > 0, p_kw / 0.9, p_kw * 0.9))
    assert level_kwh.min() > -1e-3
    assert 9 < level_kwh.max() < 10.001


def test_the_manuals_example(tmp_path):
    keys = village(tmp_path)
    keys["law"]["evaluation_scenarios"] = 100
    path = saved(keys, tmp_path / "village.yaml")
    found = plans(path)
    assert np.sign(column(found["stochastic"], "p_w", "store")).tolist() == [0, -1, 0, 1]
    assert found["centralised"]["total_profit"] > found["stochastic"]["total_profit"] + 10
    assert found["centralised"]["profit"]["farm"] < found["stochastic"]["profit"]["farm"]
    assert all(plan["evaluation"]["ac_check"]["in_band"] for plan in found.values())
