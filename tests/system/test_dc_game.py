"""The commands, and daemons on real sockets."""

import json

import pytest

from controller.config import load_node
from simulator.scenario import load_scenario
from testkit.scenarios import saved
from testkit.support import voltmesh
from tests.controller.laws.dc_game.paper import TABLE_6, distance_pu
from voltmesh.reports.summary import print_summary


def test_the_demo_ends_at_the_papers_last_table(capsys):
    result = voltmesh("demo", "dc-14-c", "--json", "--duration", 40)
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    assert distance_pu(summary, TABLE_6) < 1e-4
    assert summary["final"]["line_current_a"]["4-7"] == pytest.approx(-600, abs=1)
    assert {unit["mode"] for unit in summary["final"]["inverters"].values()} == {"active"}
    print_summary(summary)
    shown = capsys.readouterr().out
    assert "busiest lines" in shown
    assert "kvar" not in shown


def test_a_collapse_fails_the_command(tmp_path):
    keys = json.loads(json.dumps(load_scenario("dc-380").document.data))
    keys["events"][0]["scale"] = 6
    result = voltmesh("sim", saved(keys, tmp_path / "works.yaml"))
    assert result.returncode == 1
    assert "works.yaml: at 60 s, the DC voltage has collapsed" in result.stderr


def test_provision_lets_a_node_read_only_its_neighbours_voltages(tmp_path):
    result = voltmesh("provision", "dc-380", "--out", tmp_path, "--mqtt", "mqtt://127.0.0.1:1883")
    assert result.returncode == 0, result.stderr
    nodes = {path.stem: load_node(path) for path in tmp_path.glob("*.yaml")}
    assert set(nodes) == {"rectifier", "fuel-cell", "battery", "bus-offices", "bus-chargers"}
    assert nodes["fuel-cell"].meter.profile == "dc-meter"
    accounts = (tmp_path / "mosquitto/acl").read_text().split("user ")
    rights = next(text for text in accounts if text.startswith("battery@")).splitlines()
    of_others = [line for line in rights[1:] if line and "/battery/" not in line]
    assert of_others == ["topic read voltmesh/dc-380/bus-chargers/peer"]
