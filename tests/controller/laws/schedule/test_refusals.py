"""What cannot be planned is explained, with the price, bus, key or cell at fault."""

import re

import pytest
from msgspec import structs

from controller.laws.schedule.settings import Microgrid, Operator, SchedulePlan
from testkit.scenarios import built_in, saved
from tests.controller.laws.schedule.rig import (
    PAGE,
    battery,
    hamlet,
    microgrids,
    plans,
    refusal,
    with_forecast,
)


def farm(**keys):
    return {"microgrids": {"farm": {"buses": ["2"], **keys}}}


def test_the_papers_own_prices_allow_endless_arbitrage(tmp_path):
    keys = microgrids({"operator": {"buy_per_kwh": 0.28, "sell_per_kwh": 0.30}})
    path = saved(keys, tmp_path / "paper.yaml")
    line = path.read_text().splitlines().index("    sell_per_kwh: 0.3") + 1
    assert (
        f"paper.yaml:{line}: law.operator.sell_per_kwh: DNO's sell_per_kwh of 0.3 is above its "
        "buy_per_kwh of 0.28, so buying and selling the same power would earn without end"
    ) in refusal(path)


@pytest.mark.parametrize("method", ["lp", "milp"])
def test_an_infeasible_plan_names_the_bus_and_the_period(method, tmp_path):
    path = with_forecast(hamlet(), "time_h,load\n0,1\n1,3\n", tmp_path)
    assert re.search(
        r"stochastic plan is infeasible: in period 2, bus 2 \(farm\) stays at 0\.9182 p\.u\., "
        r"below 0\.95, if wind and sun come 10 kW below the forecast; change source_voltage_pu",
        refusal(path, method),
    )


@pytest.mark.parametrize("method", ["lp", "milp"])
def test_where_the_microgrids_cause_it_the_central_plan_is_offered(method):
    keys = hamlet(load_scale=0.1, voltage_band_pu=[0.95, 1.03])
    message = refusal(keys, method)
    assert "above 1.03" in message
    assert "the operator cannot overrule them; change their prices, or set plan: centr" in message
    keys["law"]["plan"] = "centralised"
    found = plans(keys, method)
    assert (found["stochastic"]["profit"], found["centralised"]["infeasible"]) == (None, None)
    assert found["stochastic"]["infeasible"] in message


@pytest.mark.parametrize(
    ("law", "said"),
    [
        (farm(surplus_per_kwh=0.4), "farm.surplus_per_kwh: farm's surplus_per_kwh of 0.4 is above"),
        ({"shortage_per_kwh": 0.1}, "law.shortage_per_kwh: DNO's surplus_per_kwh of 0.28 is above"),
        (farm(buy_per_kwh=float("nan")), "farm.buy_per_kwh"),
        (farm(buses=["9"]), "there is no bus '9'"),
        (farm(buses=["0"]), "bus 0 is the operator's source"),
        (farm(buses=[]), "law.microgrids.farm: has no bus"),
        ({"microgrids": {"a": {"buses": ["2"]}, "b": {"buses": ["2"]}}}, "bus 2 is a's already"),
        ({"microgrids": {"DNO": {"buses": ["2"]}}}, "is the operator's name"),
        ({"units": {"roof": {}}}, "there is no fuelled unit or battery 'roof'"),
        ({"errors": [{"probability": 0.5, "error_pct": 0}]}, "the probabilities add up to 0.5"),
        ({"starts_at": "2025-06-21T10:00"}, "law.starts_at: expected a date and time with its"),
        ({"forecast": "none.csv"}, "law.forecast: there is no file"),
        ({"scenarios": 10**6}, "law.scenarios"),
        ({"method": "simplex"}, "law.method"),
    ],
)
def test_a_bad_setting(law, said):
    assert said in refusal(hamlet(law))


def test_a_grid_or_fleet_that_the_law_cannot_plan():
    ring = hamlet()
    ring["grid"]["lines"].append({"from": "2", "to": "0", "r_ohm": 0.1, "x_ohm": 0.1})
    assert "needs a radial grid, and '1-2' between buses 1 and 2 is part of a loop" in refusal(ring)
    cut = hamlet()
    cut["grid"]["lines"][1]["in_service"] = False
    assert "no source reaches 'gen' at bus 2" in refusal(cut)
    assert "needs an AC grid" in refusal(built_in("dc-380", law="schedule"))
    assert "its law is consensus; write law: {kind: schedule}" in refusal(built_in("sunny"))
    stranger = hamlet(inverters=[battery() | {"owner": "fram"}])
    assert "'store' has the owner 'fram', which is not under microgrids" in refusal(stranger)
    restless = hamlet({"units": {"store": {"redispatch_kw": 1}}}, inverters=[battery()])
    assert "a battery keeps to its plan" in refusal(restless)


def hours(count):
    return "time_h,load\n" + "".join(f"{hour},1\n" for hour in range(count))


@pytest.mark.parametrize(
    ("text", "law", "said"),
    [
        (
            "time_h,farm sell\n0,0.2\n1,0.35\n",
            {},
            r"csv: row 3: .*farm sell.*0\.35 is above .*arbitrage",
        ),
        ("time_h,rof\n0,1\n", {}, r"rof.*did you mean 'roof'"),
        ("time_h,gen\n0,1\n", {}, r"gen.*is no solar or wind unit"),
        ("time_h,roof (kWh)\n0,1\n", {}, r"unknown unit; give roof in W, kW or MW"),
        ("time_h,roof,roof (W)\n0,1,1\n", {}, r"gives the same as 'roof'"),
        ("time_h,roof\n0,1\n1,20000\n", {}, r"csv: row 3: .*20000 is outside 0 to 40"),
        ("time_h,roof\n0,1\n1,\n", {}, r"csv: row 3: .*the value is missing"),
        ("time_h,roof\n0,1\n1,1\n3,1\n4,1\n", {}, r"csv: row 4: .*7200 s after the row before"),
        ("time_h,roof\n", {}, r"no rows"),
        (hours(2), {"plan_period_s": 900}, r"plan_period_s: the forecast's rows are 3600 s apart"),
        (hours(701), {}, r"csv: row 702: .*limit of 700 periods"),
        (hours(700), {"errors": [], "reduced_scenarios": 200}, r"past the limit of 200,000"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_bad_forecast(text, law, said, tmp_path):
    assert re.search(said, refusal(with_forecast(hamlet(law), text, tmp_path)))


def test_the_manual_explains_every_key():
    keys = {
        f.name for section in (SchedulePlan, Operator, Microgrid) for f in structs.fields(section)
    }
    assert [key for key in keys if f"`{key}`" not in PAGE.read_text()] == []
