"""The release's own nodes follow a takeover, and an operator's limit."""

import pytest

from testkit.fleet import sunny_street
from testkit.scenarios import hurried, saved
from testkit.support import Watcher, wait_for
from tests.compat.test_mixed_fleet import provisioned, released
from voltmesh.ports import free_ports

__all__ = ["released"]  # a fixture


def test_they_stay_active_through_a_takeover_and_back(released, mosquitto, processes, tmp_path):
    keys, port = hurried(sunny_street(2, node={"peer_timeout_s": 4}), 0.2), free_ports(2)
    scenario = saved(keys, tmp_path / "old.yaml")
    old = provisioned(scenario, tmp_path / "old", mosquitto, port, released)
    keys["coordinator"] = {"default_limits": {"generation_kw": 8}}
    new = provisioned(saved(keys, tmp_path / "new.yaml"), tmp_path / "new", mosquitto, port, {})
    processes.voltmesh("plant", scenario, "--port", port)
    processes.voltmesh("run", old / "pv1.yaml", old / "pv2.yaml", **released)
    first = processes.voltmesh("coordinator", new / "coordinator.yaml")
    with Watcher(mosquitto.port) as watcher:

        def wait_for_more(topic, count):
            seen = len(watcher.seen[topic])
            wait_for(lambda: len(watcher.seen[topic]) > seen + count)

        wait_for(lambda: watcher.last("pv2/telemetry").get("mode") == "active")
        since = len(watcher.seen["pv2/telemetry"])
        second = processes.voltmesh("coordinator", new / "coordinator.yaml", "--standby")
        wait_for_more("coordinator/standby/telemetry", 2)
        first.kill()
        wait_for(lambda: watcher.last("coordinator/telemetry")["standby"])
        first.start()
        wait_for_more("coordinator/standby/telemetry", 2)
        second.kill()
        wait_for_more("pv2/telemetry", 30)  # longer than its timeout
        assert {each["mode"] for each in watcher.seen["pv2/telemetry"][since:]} == {"active"}
        total_w = sum(watcher.last(f"{name}/telemetry")["p_w"] for name in ("pv1", "pv2"))
        assert total_w == pytest.approx(8000, abs=200)
