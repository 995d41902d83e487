"""What `voltmesh provision` writes, judged by systemd, Mosquitto and OpenSSL where they can."""

import configparser
import os
import re
import shutil
import subprocess
from datetime import timedelta
from pathlib import Path

import pytest
import yaml

from controller.config import load_coordinator, load_node
from controller.limits import Limits
from firmware_configs import FOLDER
from testkit.scenarios import saved, street
from testkit.support import ROOT, need_program, wait_for
from tests.system.rig import Site, small_street
from voltmesh.provision import certificates

URL = "mqtt://127.0.0.1:1"
GUIDE = (ROOT / "docs/install/deployment.md").read_text()


@pytest.fixture
def out(tmp_path):
    return tmp_path / "site"


@pytest.fixture
def provision(command, tmp_path, out):
    def run(keys, *options, mqtt=URL, out=out):
        path = saved(keys, tmp_path / "street.yaml")
        return command("provision", path, "--out", out, "--mqtt", mqtt, *options)

    return run


def contents(folder, pattern="**/*"):
    files = filter(Path.is_file, folder.glob(pattern))
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}


def changed(before, after):
    return {name for name in before | after if before.get(name) != after.get(name)}


def renamed(name, **keys):
    scenario = street(2, **keys)
    scenario["inverters"][0]["name"] = name
    return scenario


@pytest.mark.parametrize("path", sorted(FOLDER.glob("nodes/*.yaml")), ids=lambda path: path.stem)
def test_each_example_node_file_passes_the_check(path, command, monkeypatch):
    monkeypatch.setenv("MQTT_PASSWORD", "example")
    assert "a good node file" in command("check", path).stdout


def test_the_files_that_the_guide_sends_to_a_pi_are_all_that_it_needs(provision, out, tmp_path):
    keys = yaml.safe_load(re.search(r"```yaml\n(.*?)```", GUIDE, re.DOTALL)[1])
    assert provision(keys, "--tls").status == 0
    pi, packing = tmp_path / "pi", re.search(r"tar -C site .* \|", GUIDE)[0]
    pi.mkdir()
    subprocess.run(["bash", "-c", f"{packing} tar -x -C pi"], cwd=tmp_path, check=True)
    shutil.rmtree(out)
    config = load_node(pi / "mill.yaml")
    assert (config.device.url, config.commands) == ("tcp://inverter.local:502", True)
    assert config.law_choice.settings.neighbours == ("barn",)
    assert config.mqtt.uses_tls


def test_a_profile_of_one_s_own_travels_with_the_files(provision, out, tmp_path):
    own = Path(shutil.copy(FOLDER / "devices/sungrow.yaml", tmp_path / "own.yaml"))
    keys = street(1, law="volt-var")
    keys["inverters"][0]["device"] = {"url": "tcp://127.0.0.1:1", "profile": own.name}
    assert provision(keys).status == 0
    own.unlink()
    moved = out.rename(tmp_path / "moved")
    assert Path(load_node(moved / "pv1.yaml").device.profile).parent == moved / "profiles"


def test_the_units_pass_systemd_s_own_checks(provision, out):
    analyze = need_program("systemd-analyze")
    assert provision(street(2, law="feedback-opf"), "--standby", "--tls").status == 0
    for account in ("coordinator", "coordinator-standby"):
        assert load_coordinator(out / f"{account}.yaml").mqtt.username == f"{account}@street"
    for name in ("voltmesh@pv1", "voltmesh-coordinator", "voltmesh-coordinator-standby"):
        unit = out / "systemd" / f"{name}.service"
        verdict = subprocess.run([analyze, "verify", unit], capture_output=True, text=True)
        assert verdict.returncode == 0
        assert "voltmesh" not in verdict.stdout + verdict.stderr  # a misspelt key only warns
        exposure = [analyze, "security", "--offline=true", "--threshold=25", unit]  # of 100
        assert subprocess.run(exposure, capture_output=True).returncode == 0
    parser = configparser.ConfigParser(strict=False, interpolation=None)
    parser.read(out / "systemd/voltmesh@.service")
    service = parser["Service"]
    wanted = {"User": "voltmesh", "Type": "notify", "Restart": "always"}
    assert {key: service[key] for key in wanted} == wanted
    assert service["SupplementaryGroups"] == "dialout"
    assert service.getint("WatchdogSec") > 0
    assert "\nset_tcp_nodelay true\n" in (out / "mosquitto/installed.conf").read_text()


def test_only_its_owner_can_read_a_file_that_holds_a_secret(provision, out):
    before = os.umask(0)
    try:
        assert provision(street(2), "--tls", "--bridge", "mqtt://127.0.0.1:2=pv2").status == 0
    finally:
        os.umask(before)
    passwords = [text.strip() for text in contents(out, "secrets/*.password").values()]
    assert len(set(passwords)) == 5
    marks = (*passwords, b"PRIVATE KEY", b"$7$")
    holders = [name for name, text in contents(out).items() if any(m in text for m in marks)]
    assert "bridge-127.0.0.1-2/installed.conf" in holders
    assert {(out / name).stat().st_mode & 0o777 for name in holders} == {0o600}
    assert [path for path in (out, *out.rglob("*")) if path.stat().st_mode & 0o022] == []


def test_a_second_run_changes_nothing_but_a_secret_s_loosened_mode(provision, out):
    provision(street(2), "--tls")
    before = contents(out)
    (out / "secrets/pv1.key").chmod(0o644)
    assert provision(street(2), "--tls").status == 0
    assert contents(out) == before
    assert (out / "secrets/pv1.key").stat().st_mode & 0o777 == 0o600


def test_a_new_node_leaves_the_others_secrets_and_a_removed_one_loses_its_account(provision, out):
    provision(street(2), "--tls")
    before = contents(out, "secrets/*")
    provision(street(3), "--tls")
    added = {f"secrets/pv3.{suffix}" for suffix in ("password", "key", "crt")}
    assert changed(before, contents(out, "secrets/*")) == added
    assert "pv3.yaml is no longer in the scenario" in provision(street(2), "--tls").stderr
    assert not any(b"pv3" in text for text in contents(out, "mosquitto/[ap]*").values())


def test_deleting_an_account_s_secrets_replaces_those_alone(provision, out):
    provision(street(2), "--tls")
    before, own = contents(out), set(contents(out, "secrets/pv1.*"))
    for name in own:
        (out / name).unlink()
    provision(street(2), "--tls")
    assert changed(before, contents(out)) == {*own, "mosquitto/passwords"}


def test_certificates_are_renewed_when_old_and_after_a_new_authority(provision, out, monkeypatch):
    def are_good():
        issued = [*out.glob("secrets/*.crt"), out / "mosquitto/broker.crt"]
        verify = [need_program("openssl"), "verify", "-x509_strict", "-CAfile", out / "ca.crt"]
        return subprocess.run([*verify, *issued], capture_output=True).returncode == 0

    with monkeypatch.context() as patch:
        patch.setattr(certificates, "_LIFE", timedelta(days=-1))
        provision(street(2), "--tls")
    assert not are_good()
    provision(street(2), "--tls")
    assert are_good()
    shutil.rmtree(out / "authority")
    before, refusal = contents(out), provision(street(2), "--tls")
    assert (refusal.status, "put it back" in refusal.stderr) == (2, True)
    assert contents(out) == before
    (out / "ca.crt").unlink()
    provision(street(2), "--tls")
    assert are_good()


def test_edits_by_hand_and_foreign_accounts_are_not_lost(provision, out):
    provision(street(2))
    edited = (out / "pv1.yaml").read_text() + "read_only: true\n"
    (out / "pv1.yaml").write_text(edited)
    add = [need_program("mosquitto_passwd"), "-b", out / "mosquitto/passwords", "guest", "pw"]
    subprocess.run(add, check=True)
    assert "pv1.yaml.edited-1" in provision(street(2)).stderr
    assert (out / "pv1.yaml.edited-1").read_text() == edited
    assert "guest:" in (out / "mosquitto/passwords").read_text()


@pytest.mark.parametrize(
    "text", ["a\nuser b", "a b", "#", "+", "a/b", "..", "%i", "$HOME", "a:b", "a@b", "-x", "a\n"]
)
def test_a_name_that_would_mean_something_in_an_acl_unit_or_path_is_refused(provision, out, text):
    for keys in (renamed(text), street(2, site=text)):
        refusal = provision(keys)
        assert (refusal.status, "street.yaml:" in refusal.stderr) == (2, True)
    assert not out.exists()


def test_odd_names_and_folders_stay_text_for_mosquitto_and_reach_no_unit(
    provision, out, tmp_path, processes
):
    provision(street(2))
    keys = small_street(2, site="süd.1")
    keys["inverters"][0]["name"], keys["inverters"][1]["name"] = "no", "Küche"
    processes.folder = tmp_path / "my #1 $site %i"
    processes.folder.mkdir()
    site = Site(processes, keys, "--tls")
    assert contents(site.out, "systemd/*") == contents(out, "systemd/*")
    assert load_node(site.out / "no.yaml").node == "no"
    site.start_broker()
    monitor, node = site.watch(), site.watch("Küche")
    for name in ("no", "Küche"):
        node.client.publish(f"voltmesh/süd.1/{name}/status", "online")
    wait_for(lambda: monitor.last("Küche/status"))
    assert not monitor.last("no/status")


@pytest.mark.parametrize(
    ("keys", "options", "cure"),
    [
        (renamed("Operator"), [], "name of a broker account"),
        (renamed("PV2"), [], "is taken"),
        (street(2), ["--mqtt", "mqtt://a\nallow_anonymous true"], "write mqtt://HOST:PORT"),
        (street(2), ["--mqtt", "mqtt://pv:pw@a"], "keep credentials out"),
        (street(2), ["--plant", "a"], "--plant"),
        (street(2), ["--plant", "a:65535"], "port"),
        (street(2), ["--bridge", "mqtt://b"], "URL=NODE"),
        (street(2), ["--bridge", "mqtt://b=pv7"], "no node 'pv7'"),
        (street(2), ["--bridge", f"{URL}=pv1"], "given twice"),
        (street(2), ["--bridge", "mqtt://b=pv1", "--bridge", "mqtt://c=pv1"], "listed twice"),
    ],
)
def test_a_mistake_is_explained_and_nothing_is_written(provision, out, keys, options, cure):
    refusal = provision(keys, *options)
    assert (refusal.status, cure in refusal.stderr) == (2, True), refusal.stderr
    assert not out.exists()


def test_one_inverter_without_a_real_device_is_not_quietly_simulated(provision):
    keys = street(2)
    keys["inverters"][0]["device"] = {"url": "tcp://127.0.0.1:1"}
    refusal = provision(keys)
    assert (refusal.status, "'pv2' has no real device" in refusal.stderr) == (2, True)


def test_the_scenario_is_never_overwritten(provision, tmp_path):
    refusal = provision(renamed("street"), out=tmp_path)
    assert (refusal.status, "give another --out" in refusal.stderr) == (2, True)
    assert list(contents(tmp_path)) == ["street.yaml"]


def test_a_node_keeps_its_inverter_s_q_limit_and_the_site_s_other_limits(provision, out):
    keys = street(3, node={"limits": {"voltage_max_pu": 1.08, "ramp_pct_per_s": 10}})
    keys["inverters"][0] |= {"q_max_kvar": 2, "node": {"limits": {"p_max_kw": 6}}}
    keys["inverters"][1] |= {"q_max_kvar": 2, "q_absorb_max_kvar": 4}
    keys["inverters"][2] |= {"node": {"limits": {"ramp_pct_per_s": 25}}}
    assert provision(keys).status == 0
    site = {"voltage_max_pu": 1.08, "ramp_pct_per_s": 10}
    assert [load_node(out / f"pv{n}.yaml").limits for n in "123"] == [
        Limits(**site, q_max_kvar=2, p_max_kw=6),
        Limits(**site, q_inject_max_kvar=2, q_absorb_max_kvar=4),
        Limits(voltage_max_pu=1.08),
    ]


def test_a_ca_key_that_does_not_match_its_certificate_signs_nothing(provision, out):
    provision(street(2), "--tls")
    (out / "authority/ca.key").write_bytes((out / "secrets/pv1.key").read_bytes())
    before = contents(out)
    ended = provision(street(3), "--tls")
    assert (ended.status, contents(out)) == (2, before)
    assert "ca.key: is not the key of" in ended.stderr
