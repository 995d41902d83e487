import json

import pandas
import pytest

from simulator.bench import simulate
from simulator.scenario import load_scenario
from testkit.scenarios import saved, street
from testkit.support import ROOT

CLOUD = [{"at_s": 21, "kind": "sun", "scale": 0.2}, {"at_s": 23, "kind": "sun", "scale": 1}]


def test_recording_changes_no_result(command, sunny, tmp_path):
    path = sunny(noise={"voltage_pu": 0.001}, network={"loss": 0.2}, seed=3)
    document = command("sim", path, "--json", "--out", tmp_path / "out").document
    assert document.items() >= simulate(load_scenario(path)).items()
    assert json.loads((tmp_path / "out/summary.json").read_text()) == document
    assert (document["partial"], document["seed"]) == (False, 3)


def test_the_tables_add_up_to_the_summary(command, sunny, tmp_path):
    law = {"kind": "volt-var", "volt_watt": True}
    path = sunny(events=CLOUD, law=law, load_scale=0, source_voltage_pu=1.05)
    summary = command("sim", path, "--json", "--out", tmp_path).document
    feeder, inverters, voltages = (
        pandas.read_csv(tmp_path / f"{name}.csv") for name in ("feeder", "inverters", "voltages")
    )
    assert list(feeder.time_s) == list(range(41))
    assert feeder.loss_w[:-1].sum() / 3600 == pytest.approx(summary["loss_wh"], rel=1e-3)
    assert feeder.curtailed_w[:-1].sum() / 3600 == pytest.approx(summary["curtailed_wh"], rel=1e-3)
    assert summary["curtailed_wh"] > 1
    fed_w = inverters.groupby("time_s").p_w.sum()
    assert list(fed_w) == pytest.approx(list(feeder.loss_w - feeder.import_w), abs=0.3)
    assert list(voltages.groupby("time_s").voltage_pu.max()) == list(feeder.voltage_max_pu)
    (row,) = pandas.read_csv(tmp_path / "summary.csv").itertuples()
    assert row.seconds_out_of_band == summary["seconds_out_of_band"]


def test_sparse_rows_miss_no_extreme_and_end_with_the_run(command, sunny, tmp_path):
    ended = command("sim", sunny(events=CLOUD), "--json", "--out", tmp_path, "--every", 15)
    feeder = pandas.read_csv(tmp_path / "feeder.csv")
    assert list(feeder.time_s) == [0, 15, 30, 40]
    assert feeder.voltage_min_pu[2] == pytest.approx(ended.document["voltage_min_pu"], abs=1e-6)
    assert feeder.voltage_min_pu[2] < feeder.voltage_min_pu[3] - 0.01


def test_phases_have_rows_and_a_dead_bus_has_no_voltage(command, tmp_path):
    keys = street(
        2, duration_s=2, events=[{"at_s": 2, "kind": "line", "line": "1-2", "closed": False}]
    )
    keys["inverters"][0]["phase"] = "b"
    command("sim", saved(keys, tmp_path / "s.yaml"), "--out", tmp_path)
    rows = pandas.read_csv(tmp_path / "voltages.csv").set_index(["time_s", "bus", "phase"])
    assert rows.voltage_pu[0, 1].idxmax() == "b"
    assert list(rows.voltage_pu[2].isna()) == [False] * 6 + [True] * 3


def test_a_collapse_keeps_the_run_up_to_it(command, sunny, tmp_path):
    path = sunny(events=[{"at_s": 10, "kind": "load", "scale": 900}])
    ended = command("sim", path, "--json", "--out", tmp_path)
    assert ended.status == 1 and "street.yaml: at 10 s, the power flow did not" in ended.stderr
    assert (ended.document["partial"], ended.document["duration_s"]) == (True, 9)
    assert pandas.read_csv(tmp_path / "feeder.csv").time_s.max() == 9
    assert "Partial" in (tmp_path / "report.html").read_text()


def test_a_collapse_at_the_start_is_only_a_message(command, sunny):
    ended = command("sim", sunny(load_scale=900))
    assert (ended.status, ended.stdout) == (1, "")
    assert "at 0 s" in ended.stderr


def test_a_named_law_does_not_replace_the_scenarios_own(command, sunny):
    path = sunny(laws={"consensus": "none"})
    assert command("sim", path, "--json").document["messages"] > 0
    assert command("sim", path, "--json", "--law", "consensus").document["messages"] == 0


def test_a_folder_with_a_users_file_of_our_name_is_left_alone(command, sunny, tmp_path):
    (tmp_path / "inverters.csv").write_text("mine")
    ended = command("sim", sunny(), "--out", tmp_path)
    assert ended.status == 2 and "inverters.csv: is not from a study" in ended.stderr
    assert (tmp_path / "inverters.csv").read_text() == "mine"


def test_an_earlier_study_makes_way_but_not_for_bad_input(command, sunny, tmp_path):
    out = tmp_path / "out"
    command("sim", sunny(), "--out", out)
    (out / "notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    wrong = sunny(law={"kind": "consensus", "links": [["pv1", "nobody"]]})
    assert command("sim", wrong, "--out", out).status == 2
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    command("compare", sunny(), "--laws", "none", "--seeds", 2, "--out", out)
    left = {path.name for path in out.iterdir()}
    assert left == {"notes.txt", "report.html", "summary.csv", "summary.json"}


def test_the_manual_explains_every_key_and_column(command, sunny, tmp_path):
    manual = (ROOT / "docs/study/running.md").read_text()
    one = command("sim", sunny(), "--json", "--out", tmp_path).document
    many = command("compare", sunny(), "--json", "--laws", "none", "--sweep", "solar_scale=1,2")
    hosting = many.document["hosting_capacity"]
    keys = {*one, *one["final"], *one["final"]["inverters"]["pv1"], *one["energy"]["pv1"]}
    keys |= {*many.document, *many.document["runs"][0], *hosting, *hosting["laws"]["none"]}
    for table in tmp_path.glob("*.csv"):
        keys |= set(pandas.read_csv(table).columns)
    assert [key for key in sorted(keys) if f"`{key}`" not in manual] == []
