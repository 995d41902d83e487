"""A site under the TLS and the ACL that `voltmesh provision --tls` wrote, and `voltmesh send`."""

import json
import subprocess
import urllib.request
from pathlib import Path

import pytest

from testkit.scenarios import saved
from testkit.support import need_program, wait_for
from tests.system.rig import Site, command, converges, is_near, small_street
from voltmesh.ports import free_ports
from voltmesh.provision.certificates import Authority
from voltmesh.provision.folder import Folder

PREFIX = "voltmesh/street"


@pytest.fixture(scope="module")
def site(shared_processes):
    """pv1 takes no commands, and pv2 has its password in the environment."""
    keys = small_street()
    keys["inverters"][0]["node"] = {"commands": False}
    site = Site(shared_processes, keys, "--tls")
    site.broker, _ = site.start_broker(), site.start_plant()
    site.monitor = site.watch()
    site.passwords = [path.read_text().strip() for path in site.out.glob("secrets/*.password")]
    site.ports = {name: free_ports(1) for name in site.names}
    for name, port in site.ports.items():
        site.edit(name, http={"listen": f"127.0.0.1:{port}"}, record={"dir": "kept"})
    path = site.edit("pv2", mqtt={"password_file": None, "password_env": "MQTT_PASSWORD"})
    env = {"MQTT_PASSWORD": (site.out / "secrets/pv2.password").read_text().strip()}
    site.nodes = [site.start_node("pv1"), site.start_node("pv3")]
    site.nodes.append(shared_processes.voltmesh("run", path, env=env))
    site.q_var = site.simulated_q_var()
    converges(site.monitor, site.q_var)
    return site


@pytest.fixture(scope="module")
def stranger(tmp_path_factory):
    """Another authority of the same name, and an operator's certificate from it."""
    folder = Folder(tmp_path_factory.mktemp("stranger"))
    Authority(folder, "street").issue("operator", "operator@street")
    return folder.root


def mode_of(site, node):
    return site.monitor.last(f"{node}/telemetry")["mode"]


def cycles_pass(watcher, node="pv2"):
    sent = watcher.seen[f"{node}/telemetry"]
    enough = len(sent) + 4
    wait_for(lambda: len(sent) >= enough)


def publish(watcher, topic, payload, **options):
    """Returns once the broker has dealt with it."""
    watcher.client.publish(topic, payload, qos=1, **options).wait_for_publish(60)


def test_the_fleet_converges_and_no_password_shows_anywhere(site):
    converges(site.monitor, site.q_var)
    shown = [site.broker.log, json.dumps(dict(site.monitor.seen))]
    shown += [node.log for node in site.nodes]
    shown += [Path(f"/proc/{node.popen.pid}/cmdline").read_text() for node in site.nodes]
    shown += [path.read_text() for path in site.out.glob("kept/*.jsonl")]
    shown += [path.read_text() for path in site.out.glob("mosquitto/*")]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    for port in site.ports.values():
        for page in ("healthz", "status", "metrics"):
            shown.append(direct.open(f"http://127.0.0.1:{port}/{page}").read().decode())
    assert len(site.passwords) == 5
    assert not [password for password in site.passwords if password in "".join(shown)]


def test_an_anonymous_client_is_refused_even_with_a_certificate(site):
    access, port = site.access("monitor"), site.url.rpartition(":")[2]
    plain = [need_program("mosquitto_pub"), "-h", "127.0.0.1", "-p", port, "-t", "a", "-n", "-q", 1]
    certified = [*plain, "--cafile", access["ca_file"]]
    certified += ["--cert", access["cert_file"], "--key", access["key_file"]]
    password = Path(access["password_file"]).read_text().strip()
    named = [*certified, "-u", access["username"], "-P", password]
    results = [
        subprocess.run(list(map(str, each)), capture_output=True, timeout=60)
        for each in (plain, certified, named)
    ]
    assert [result.returncode == 0 for result in results] == [False, False, True]
    assert b"not authorised" in results[1].stderr


def test_each_wrong_credential_is_refused_with_its_cause(site, stranger):
    foreign = {"cert_file": stranger / "operator.crt", "key_file": stranger / "operator.key"}
    for changes, cause in (
        ({"password_file": site.out / "secrets/pv1.password"}, "check username and password"),
        ({"cert_file": None, "key_file": None}, "client certificate"),
        (foreign, "client certificate"),
        ({"ca_file": stranger / "ca.crt"}, "certificate refused"),
        ({"ca_file": None}, "certificate refused"),
        ({"url": site.url.replace("127.0.0.1", "localhost")}, "Hostname mismatch"),
    ):
        result = site.send("pv2", "pause", "--timeout-s=200", **changes)
        assert (result.returncode, cause in result.stderr) == (1, True), result.stderr
    assert mode_of(site, "pv2") == "active"


def test_a_daemon_with_the_wrong_authority_controls_alone_and_says_why(site, stranger, processes):
    keys = site.file_of("pv3") | {"read_only": True, "http": None, "record": None}
    keys["mqtt"] = site.access("pv3") | {"ca_file": str(stranger / "ca.crt")}
    daemon = processes.voltmesh("run", saved(keys, stranger / "pv3.yaml"))
    wait_for(lambda: daemon.has_logged("certificate refused") and daemon.has_logged("fallback"))
    assert "connected to" not in daemon.log


@pytest.mark.parametrize("account", ["pv1", "monitor", "operator"])
def test_nobody_speaks_as_a_node_and_only_the_operator_commands(site, account):
    client = site.watch(account)
    for leaf in ("status", "info", "telemetry", "event", "peer", "command/result"):
        publish(client, f"{PREFIX}/pv2/{leaf}", "forged", retain=True)
    publish(client, f"{PREFIX}/coordinator/peer", "forged")
    for node in ("pv1", "pv2"):
        publish(client, f"{PREFIX}/{node}/command", command("resume", id=f"by-{account}"))
    cycles_pass(site.monitor)
    seen = dict(site.monitor.seen)
    assert not [key for key, payloads in seen.items() if "forged" in payloads]
    assert (f"by-{account}" in json.dumps(seen)) == (account == "operator")


def test_a_node_reads_only_its_neighbours_and_its_own_topics(site):
    node = site.watch("pv1")
    cycles_pass(site.monitor)
    wait_for(lambda: len(node.seen["pv2/peer"]) > 2)
    assert set(node.seen) == {"pv1/status", "pv1/info", "pv2/peer"}


def test_a_command_is_answered_obeyed_and_ends_after_its_hold(site):
    result = site.send("pv2", "set", "--q-var", "1500", "--hold-s", "2", "--json")
    assert (result.returncode, json.loads(result.stdout)["ok"]) == (0, True)
    sent = site.monitor.seen["pv2/telemetry"]
    wait_for(
        lambda: any(each["mode"] == "manual" and is_near(each["q_var"], 1500) for each in sent)
    )
    converges(site.monitor, site.q_var)


def test_pause_lets_go_and_a_repeated_id_does_not_act_again(site):
    assert site.send("pv3", "pause", "--id=p").stdout == "accepted: paused until resumed\n"
    wait_for(lambda: site.device_q_var("pv3") == 0)
    assert site.send("pv3", "resume").returncode == 0
    assert site.send("pv3", "pause", "--id=p").returncode == 0
    converges(site.monitor, site.q_var)


def test_a_node_without_commands_true_refuses(site):
    result = site.send("pv1", "set", "--q-var", "1500")
    assert result.returncode == 1
    assert result.stdout.startswith("refused: commands are off; set 'commands: true'")
    assert mode_of(site, "pv1") == "active"


def test_a_retained_command_is_obeyed_neither_at_once_nor_after_a_restart(site):
    operator, topic = site.watch("operator"), f"{PREFIX}/pv3/command"
    answers = operator.seen["pv3/command/result"]
    publish(operator, topic, command("pause", id="kept"), retain=True)
    wait_for(lambda: answers)
    assert site.nodes[1].stop() == 0
    site.nodes[1].start()
    wait_for(lambda: len(answers) == 2)
    publish(operator, topic, "", retain=True)
    assert all(not each["ok"] and "retained" in each["reason"] for each in answers)
    converges(site.monitor, site.q_var)


def test_silence_is_explained(site):
    for node, account, cause in (
        ("pv9", "operator", "no such node"),
        ("pv2", "monitor", "that this account may send commands"),
    ):
        result = site.send(node, "pause", "--timeout-s=2", account=account)
        assert (result.returncode, cause in result.stderr) == (1, True), result.stderr
    assert mode_of(site, "pv2") == "active"
