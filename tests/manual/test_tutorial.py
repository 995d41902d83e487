"""The tutorial's own files, through its own steps."""

import json
import re

import pytest

from testkit.support import ROOT, is_listening, running, voltmesh, wait_for
from voltmesh.ports import free_ports

STREET, MILL = re.findall(r"```yaml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)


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
