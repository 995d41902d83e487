"""Two coordinators and an operator, as real processes behind the provisioned ACL."""

import itertools
import signal

import pytest

from testkit.fleet import sunny_street
from testkit.scenarios import hurried
from testkit.support import voltmesh, wait_for
from tests.protocols.modbus.judges import put, scanned
from tests.system.rig import Site
from voltmesh.ports import free_ports


def test_the_standby_takes_over_with_the_limits_and_the_first_waits_when_it_returns(processes):
    port = free_ports(1)
    keys = sunny_street(2, node={"peer_timeout_s": 4}, coordinator={"commands": True})
    keys["sunspec"] = {"listen": f"127.0.0.1:{port}", "writable": True}
    site = Site(processes, hurried(keys, 0.2), "--standby")
    assert "--standby" in (site.out / "systemd/voltmesh-coordinator-standby.service").read_text()
    site.start_broker()
    site.start_plant()
    watcher = site.watch()
    processes.voltmesh("run", *(site.out / f"{name}.yaml" for name in site.names))
    first = processes.voltmesh("coordinator", site.out / "coordinator.yaml")

    def generates(p_w):
        latest = [watcher.last(f"{name}/telemetry") for name in site.names]
        is_active = all(each.get("mode") == "active" for each in latest)
        return is_active and sum(each["p_w"] for each in latest) == pytest.approx(p_w, abs=200)

    def is_led_by(standby):
        seen = len(watcher.seen["coordinator/standby/telemetry"])
        wait_for(lambda: len(watcher.seen["coordinator/standby/telemetry"]) > seen + 3)
        return watcher.last("coordinator/telemetry")["standby"] == standby

    wait_for(lambda: watcher.last("coordinator/telemetry").get("nodes") == 2)
    second = processes.voltmesh("coordinator", site.out / "coordinator-standby.yaml", "--standby")
    assert is_led_by(standby=False)
    assert site.send("coordinator", "limit", "--generation-w=9000").returncode == 0
    wait_for(lambda: generates(9000))
    put(scanned(port).models[123][0], WMaxLimPct=30, WMaxLim_Ena=1)
    wait_for(lambda: generates(6000))
    settled = {name: len(watcher.seen[f"{name}/telemetry"]) for name in site.names}

    first.kill()
    wait_for(lambda: watcher.last("coordinator/telemetry")["standby"])
    limits = watcher.last("coordinator/telemetry")["limits"]
    assert {(each["source"], each["value"]) for each in limits} == {
        ("operator", 9000),
        ("sunspec", 6000),
    }
    assert site.send("coordinator", "release", "--source=sunspec").returncode == 0
    wait_for(lambda: generates(9000))

    first.start()  # its own disk still holds the limit that was released
    assert is_led_by(standby=True)
    assert scanned(port).models[123][0].WMaxLim_Ena.value == 0
    second.popen.send_signal(signal.SIGSTOP)
    wait_for(lambda: not watcher.last("coordinator/telemetry")["standby"])
    second.popen.send_signal(signal.SIGCONT)
    assert is_led_by(standby=False)
    assert generates(9000)

    for name, start in settled.items():
        assert {each["mode"] for each in watcher.seen[f"{name}/telemetry"][start:]} == {"active"}
    terms = [order.get("term", 0) for order in watcher.seen["coordinator/peer/pv1"]]
    assert [term for term, _ in itertools.groupby(terms)][:3] == [0, 1, 2]
    assert "duplicate-name" not in first.log + second.log
    assert any(each["name"] == "limit" for each in watcher.seen["coordinator/event"])


def test_a_law_with_a_ledger_refuses_a_standby(tmp_path):
    arguments = ("bargaining-250", "--out", tmp_path, "--mqtt", "mqtt://127.0.0.1", "--standby")
    result = voltmesh("provision", *arguments)
    assert (result.returncode, "ledger" in result.stderr) == (2, True)
    assert list(tmp_path.iterdir()) == []
