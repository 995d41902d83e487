"""The tutorial's own files, through its own steps."""

import json
import re

import pytest
import yaml
from jsonschema import Draft202012Validator

from testkit.support import ROOT, Watcher, is_listening, running, voltmesh, wait_for
from voltmesh import schemas
from voltmesh.ports import free_ports

PAGE = (ROOT / "docs/tutorial.md").read_text()
STREET, MILL, FLEET = re.findall(r"```yaml\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture
def street(tmp_path):
    (tmp_path / "street.yaml").write_text(STREET)
    return tmp_path / "street.yaml"


def test_only_feedback_opf_brings_the_street_into_its_band(street):
    runs = json.loads(voltmesh("compare", street, "--json").stdout)["runs"]
    highest_pu = {run["law"]: run["final"]["voltage_max_pu"] for run in runs}
    assert highest_pu["none"] == pytest.approx(1.069, abs=5e-4)
    assert 1.055 < highest_pu["consensus"] < highest_pu["volt-var"] < highest_pu["none"]
    assert highest_pu["feedback-opf"] < 1.0505


def test_the_rehearsal_from_probe_to_release(street, tmp_path):
    port = free_ports(3)
    url, node = f"tcp://127.0.0.1:{port + 2}", tmp_path / "mill.yaml"
    watching = MILL.replace("tcp://127.0.0.1:5022", url)
    street.write_text(STREET + "lag_s: 0.1\n")

    def q_var():
        return json.loads(voltmesh("probe", url, "--json").stdout)["q_var"]

    with running("plant", street, "--port", port):
        wait_for(lambda: is_listening(port + 2))
        node.write_text(watching)
        assert voltmesh("commission", node).returncode == 2
        node.write_text(watching.replace("read_only: true\n", ""))
        assert voltmesh("commission", node, "--settle", 0.7).stdout.startswith("passed")
        with running("run", node):
            wait_for(lambda: q_var() < -1000)
        wait_for(lambda: q_var() == 0)


def test_the_first_fleet_learns_the_street_and_outlives_its_coordinator(
    street, tmp_path, mosquitto, processes
):
    port, site = free_ports(3), tmp_path / "site"
    fleet = re.sub(r":502(\d)", lambda found: f":{port + int(found[1])}", FLEET)
    hurry = "period_s: 0.1\nnode: {peer_timeout_s: 2, limits: {ramp_pct_per_s: 250}}\n"
    (tmp_path / "fleet.yaml").write_text(fleet + hurry)
    street.write_text(STREET + "period_s: 0.1\nlag_s: 0.1\n")
    result = voltmesh("provision", tmp_path / "fleet.yaml", "--out", site, "--mqtt", mosquitto.url)
    assert "only buses with a node are watched" in result.stderr
    names = ("barn", "school", "mill")
    processes.voltmesh("plant", street, "--port", port)
    processes.voltmesh("run", *(site / f"{name}.yaml" for name in names))
    coordinator = processes.voltmesh("coordinator", site / "coordinator.yaml")
    with Watcher(mosquitto.port) as watcher:

        def stands_at_the_limit(mode):
            latest = [watcher.last(f"{name}/telemetry") for name in names]
            return (
                all(each.get("mode") == mode for each in latest)
                and abs(latest[-1]["voltage_pu"] - 1.05) < 0.002
                and sum(each["p_w"] for each in latest) > 0.97 * 44_000
            )

        wait_for((site / "learned-feeder.json").exists)
        wait_for(lambda: stands_at_the_limit("active"))
        coordinator.stop()
        wait_for(lambda: stands_at_the_limit("fallback"))


def test_an_editor_accepts_both_scenarios_but_no_bus_missing_from_a_grid():
    validator = Draft202012Validator(schemas.BUILDERS["scenario"]())
    texts = (
        STREET,
        FLEET,
        STREET.replace("barn, bus: b,", "barn,"),
        FLEET.replace("learn", "nodes"),
    )
    assert [validator.is_valid(yaml.safe_load(text)) for text in texts] == [
        True,
        True,
        False,
        False,
    ]


@pytest.mark.parametrize(
    ("arguments", "change", "named"),
    [
        (["sim"], ("", ""), "there is no grid to simulate"),
        (["check"], ("name: mill", "name: barn"), "fleet.yaml:6: inverters[2].name"),
        (["check"], ("name: mill,", "name: mill, rating_kva: big,"), "fleet.yaml:6"),
        (["check"], ("model: learn", "model: feeder"), "'bus' is missing"),
    ],
)
def test_a_file_without_a_grid_gets_clear_errors(command, tmp_path, arguments, change, named):
    (tmp_path / "fleet.yaml").write_text(FLEET.replace(*change))
    result = command(*arguments, tmp_path / "fleet.yaml")
    assert (result.status, named in result.stderr) == (2, True), result.stderr
