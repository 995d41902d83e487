"""The coordinator's file, as `provision` writes it and as people then break it."""

import subprocess
import sys

import pytest
import yaml

from controller.config import load_coordinator
from protocols.errors import InputError
from protocols.files.document import MAX_BYTES
from testkit.feedback_opf import LAW, placement
from testkit.scenarios import saved, street
from testkit.support import voltmesh
from voltmesh.commands import provision
from voltmesh.ports import free_ports


def provisioned(keys, folder):
    scenario = saved(keys, folder / "scenario.yaml")
    broker = f"mqtt://127.0.0.1:{free_ports(1)}"
    provision.command(str(scenario), folder / "site", broker, "127.0.0.1:5020")
    return folder / "site"


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    keys = street(3, law=LAW | {"margin_pu": 0.002, "model": "nodes"}, node={"peer_timeout_s": 20})
    return provisioned(keys, tmp_path_factory.mktemp("site"))


def test_the_file_has_the_options_and_each_nodes_sensitivities(site):
    config = load_coordinator(site / "coordinator.yaml")
    settings = config.law_choice.settings
    assert config.mqtt.username == "coordinator@street"
    assert (settings.margin_pu, config.silence_s) == (0.002, 20)
    span_pu_per_mw = 1e6 * 0.44 * 0.06 / 400**2
    (row,) = settings.nodes[1].r_pu_per_mw
    assert row == pytest.approx([spans * span_pu_per_mw for spans in (1, 2, 2)], rel=0.01)


def test_its_unit_runs_that_file_and_sees_no_device(site):
    lines = (site / "systemd/voltmesh-coordinator.service").read_text().splitlines()
    command = "voltmesh coordinator /etc/voltmesh/coordinator.yaml --state-dir /var/lib/voltmesh"
    assert {f"ExecStart=/usr/bin/env {command}", "PrivateDevices=yes"} <= set(lines)


def test_only_the_coordinator_may_give_orders_and_a_node_reads_only_its_own(site):
    accounts = (site / "mosquitto/acl").read_text().split("user ")[1:]
    rights = {text.split("@")[0]: text.splitlines()[1:] for text in accounts}

    def topics(account, verb):
        prefix = f"topic {verb} voltmesh/street/"
        return {line.removeprefix(prefix) for line in rights[account] if line.startswith(prefix)}

    assert "+/peer" in topics("coordinator", "read")
    assert "coordinator/peer/+" in topics("coordinator", "write")
    assert all(topic.startswith("coordinator/") for topic in topics("coordinator", "write"))
    assert all(topic.startswith("pv2/") for topic in topics("pv2", "write"))
    of_others = {topic for topic in topics("pv2", "read") if not topic.startswith("pv2/")}
    assert of_others == {"coordinator/peer", "coordinator/peer/pv2"}


def test_a_law_without_a_coordinator_gets_no_file_unit_or_account(tmp_path):
    site = provisioned(street(2), tmp_path)
    assert list(site.rglob("*coordinator*")) == []
    assert "coordinator" not in (site / "mosquitto/acl").read_text()


def test_the_file_for_250_nodes_loads(tmp_path):
    path = provisioned(placement(0, 250), tmp_path) / "coordinator.yaml"
    assert path.stat().st_size < MAX_BYTES / 2
    assert len(load_coordinator(path).law_choice.settings.nodes) == 250


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda keys: keys["law"]["nodes"].pop(), "a row needs 2 values.*provision again"),
        (lambda keys: keys["law"]["nodes"][1].update(name="pv1"), "'pv1' is listed twice"),
        (lambda keys: keys["law"]["nodes"][0].update(r_pu_per_mw=[]), "one row each, or three"),
        (lambda keys: keys["law"].update(nodes=[]), "nodes"),
        (lambda keys: keys["law"].update(export_limit_kw=5), "needs the name of a meter"),
        (lambda keys: keys.update(voltage_band_pu=[1.0, 1.003]), "margin_pu: this leaves nothing"),
        (lambda keys: keys.update(law="consensus"), "has no coordinator"),
        (lambda keys: keys.update(format=2), "upgrade"),
        (lambda keys: keys.pop("mqtt"), "'mqtt' is missing"),
    ],
    ids=["short", "twice", "no-row", "empty", "meter", "band", "law", "format", "broker"],
)
def test_a_mistake_is_refused_with_its_file(site, change, message):
    keys = yaml.safe_load((site / "coordinator.yaml").read_text())
    change(keys)
    with pytest.raises(InputError, match=rf"edited\.yaml.*{message}"):
        load_coordinator(saved(keys, site / "edited.yaml"))


def test_the_command_tells_a_node_file_from_its_own(site):
    result = voltmesh("coordinator", site / "pv1.yaml")
    assert result.returncode == 2
    assert "voltmesh run" in result.stderr


def test_on_the_plain_install_the_command_names_the_extra(site):
    code = "import sys; sys.modules['numpy'] = None; from voltmesh.cli import main; main()"
    command = [sys.executable, "-c", code, "coordinator", site / "coordinator.yaml"]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    assert result.stderr.startswith("this needs voltmesh[sim] (numpy is missing)")
