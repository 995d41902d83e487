"""A fleet is upgraded one machine at a time: the release's own daemons run beside today's."""

import os
import subprocess
import sys

import pytest
import yaml

from testkit.scenarios import hurried, saved
from testkit.support import ROOT, VOLTMESH, Watcher, need_program, wait_for
from tests.compat.samples import COMMIT, RELEASE
from tests.system.rig import Processes
from voltmesh.ports import free_ports


@pytest.fixture(scope="module")
def released(tmp_path_factory):
    """The options that run the release's `voltmesh`, taken from git."""
    folder = tmp_path_factory.mktemp("released")
    git = [need_program("git"), "archive", f"--output={folder / 'code.tar'}", COMMIT]
    if subprocess.run(git, cwd=ROOT, capture_output=True).returncode:
        reason = f"needs a clone that has commit {COMMIT}"
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(reason)
    subprocess.run([sys.executable, "-m", "tarfile", "-e", "code.tar"], cwd=folder, check=True)
    return {"cwd": folder}


def provisioned(scenario, out, mosquitto, plant_port, options):
    """Each version runs on the files that it wrote itself. The broker needs no password."""
    plant = f"127.0.0.1:{plant_port}"
    arguments = ["provision", scenario, "--out", out, "--mqtt", mosquitto.url, "--plant", plant]
    subprocess.run([*VOLTMESH, *arguments], check=True, capture_output=True, **options)
    return out


@pytest.mark.parametrize("old_coordinator", [True, False], ids=["old", "new"])
@pytest.mark.parametrize("law", ["feedback-opf", "bargaining", "population", "schedule"])
def test_a_coordinator_controls_old_and_new_nodes(
    law, old_coordinator, released, mosquitto, tmp_path
):
    keys = yaml.safe_load((RELEASE / f"scenarios/{law}.yaml").read_text())
    keys = hurried(keys | {"events": [], "duration_s": 600, "node": {"peer_timeout_s": 5}}, 0.2)
    scenario, port = saved(keys, tmp_path / "site.yaml"), free_ports(8)
    old = provisioned(scenario, tmp_path / "old", mosquitto, port, released)
    new = provisioned(scenario, tmp_path / "new", mosquitto, port, {})
    first, *others = names = [each["name"] for each in keys["inverters"] + keys.get("meters", [])]
    with Processes(tmp_path) as processes, Watcher(mosquitto.port) as watcher:
        processes.voltmesh("plant", scenario, "--port", port)
        processes.voltmesh("run", old / f"{first}.yaml", **released)
        processes.voltmesh("run", *(new / f"{name}.yaml" for name in others))
        folder, options = (old, released) if old_coordinator else (new, {})
        processes.voltmesh("coordinator", folder / "coordinator.yaml", **options)

        def is_working():
            latest = [watcher.last(f"{name}/telemetry") for name in names]
            highest_pu = max(each.get("voltage_pu") or 2.0 for each in latest)
            return (
                all(each.get("mode") == "active" and not each["alarms"] for each in latest)
                and watcher.last("coordinator/telemetry").get("nodes") == len(names)
                and (law != "feedback-opf" or abs(highest_pu - 1.05) < 0.001)
            )

        wait_for(is_working)
