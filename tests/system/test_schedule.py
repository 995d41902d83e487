"""The command, and daemons on real sockets."""

import json

from pytest import approx

from testkit.scenarios import hurried, saved
from testkit.support import voltmesh
from tests.controller.laws.schedule.rig import PENALTY, battery, hamlet, study, with_forecast
from voltmesh.reports.schedule import print_plans


def test_the_command_prints_one_document(tmp_path):
    path = saved(hamlet(), tmp_path / "hamlet.yaml")
    result = voltmesh("schedule", path, "--json", "--method", "milp")
    assert result.returncode == 0, result.stderr
    document = json.loads(result.stdout)
    assert (document["format"], document["method"]) == (1, "milp")
    assert list(document["plans"]) == ["deterministic", "stochastic", "centralised"]
    assert document["plans"]["deterministic"]["profit"] == {"DNO": 0.5, "farm": 7.5}


def test_an_infeasible_case_is_bad_input(tmp_path):
    result = voltmesh("schedule", saved(hamlet(load_scale=3), tmp_path / "hamlet.yaml"), "--json")
    assert (result.returncode, result.stdout) == (2, "")
    assert "hamlet.yaml:" in result.stderr
    assert "bus 2 (farm)" in result.stderr


def test_the_tables_keep_names_as_they_are_and_warn(capsys):
    law = {"microgrids": {"[/b] farm": {"buses": ["2"]}}, "plan": "centralised"}
    print_plans(study(hamlet(law, load_scale=0.1, voltage_band_pu=[0.95, 1.03])).document())
    shown = capsys.readouterr().out
    assert shown.count("\n[/b] farm ") == 2
    assert "warning: the stochastic plan is infeasible" in shown


def test_the_timetable_has_a_row_for_each_period(capsys, tmp_path):
    text = "time_h,farm buy\n0,0.05\n1,0.3\n"
    keys = hamlet({"evaluation_scenarios": 0})
    print_plans(study(with_forecast(keys, text, tmp_path)).document())
    rows = [line.split() for line in capsys.readouterr().out.splitlines()[-2:]]
    assert rows == [["1", "0.00", "30.0"], ["2", "30.0", "0.00"]]


def test_the_demo_redispatches_and_charges_over_modbus(tmp_path):
    law = {**PENALTY, "redispatch_kw": 6, "starts_at": "2001-01-01T00:00Z"}
    keys = hamlet(law, events=[{"at_s": 1, "kind": "sun", "scale": 0.95}])
    keys["inverters"].append(battery(capacity_kwh=100))
    path = with_forecast(
        hurried(keys), "time_h,farm buy,farm sell\n0,0.3,0.25\n1,0.9,0.8\n", tmp_path
    )
    result = voltmesh("demo", path, "--json", "--duration", 12)
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    (first, _) = study(path).document()["plans"]["stochastic"]["periods"]
    units = summary["final"]["inverters"]
    assert {unit["mode"] for unit in units.values()} == {"active"}
    assert first["p_w"]["store"] < -1e3
    assert units["store"]["p_w"] == approx(first["p_w"]["store"], abs=50)
    assert units["gen"]["p_w"] == approx(first["p_w"]["gen"] + 1e3, abs=50)
