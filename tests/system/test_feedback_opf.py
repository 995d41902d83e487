"""feedback-opf as real processes."""

import json
import signal

import pytest

from simulator.bench import simulate
from testkit.feedback_opf import LAW, optimum
from testkit.scenarios import bench_of, built_in, hurried, saved, scenario_of, street
from testkit.support import voltmesh, wait_for
from testkit.whole_feeder import WRONG_LOADS
from tests.system.rig import Site


def test_the_coordinator_is_killed_and_restarted_and_a_node_joins_late(processes):
    """On the files, the accounts and the ACL that `provision` wrote."""
    keys = hurried(street(3, available_kw=9.5, span_km=0.6, law=LAW, source_voltage_pu=1.03), 0.2)
    keys["node"]["fallback"] = {"volt_watt": True, "response_s": 1, "volt_watt_response_s": 2}
    wanted = simulate(scenario_of(keys | {"duration_s": 8}))["final"]["inverters"]
    assert wanted["pv3"]["curtailed_w"] > 1000
    site = Site(processes, keys)
    site.start_broker()
    watcher = site.watch()
    site.start_plant()
    processes.voltmesh("run", site.out / "pv1.yaml", site.out / "pv2.yaml")

    def latest(node):
        return watcher.last(f"{node}/telemetry")

    def are_in(mode, names=site.names):
        return all(latest(name).get("mode") == mode for name in names)

    def is_at_the_optimum():
        return are_in("active") and all(
            latest(name)[key] == pytest.approx(wanted[name][key], abs=100)
            for name in site.names
            for key in ("p_w", "q_var")
        )

    wait_for(lambda: are_in("fallback", ["pv1", "pv2"]))
    coordinator = processes.voltmesh("coordinator", site.out / "coordinator.yaml")
    wait_for(lambda: are_in("active", ["pv1", "pv2"]))
    wait_for(lambda: latest("coordinator").get("nodes") == 2)
    late = site.start_node("pv3")
    wait_for(is_at_the_optimum)

    coordinator.kill()
    wait_for(lambda: watcher.last("coordinator/status") == "offline")
    # The nodes' own `fallback:` curves win over the local rule, and do not hold the band.
    wait_for(lambda: are_in("fallback") and latest("pv3")["voltage_pu"] > 1.06)
    assert latest("pv3")["reason"] == "the coordinator is not heard"
    coordinator.start()
    wait_for(is_at_the_optimum)
    assert len({info["boot"] for info in watcher.seen["coordinator/info"]}) == 2

    assert late.stop() == 0
    wait_for(lambda: latest("coordinator")["nodes"] == 2)
    assert coordinator.stop(signal.SIGINT) == 0
    wait_for(lambda: watcher.last("coordinator/status") == "offline")


def test_the_demo_holds_every_bus_with_wrong_loads_and_a_stuck_sensor(tmp_path):
    keys = built_in("overvoltage", duration_s=15, node={"peer_timeout_s": 10}, plant=WRONG_LOADS)
    keys["inverters"][-1]["behaviour"] = {"stuck_voltage_pu": 1.0}
    best_w = optimum(bench_of(keys)).curtailed_w
    path = saved(hurried(keys, 0.25), tmp_path / "fleet.yaml")
    result = voltmesh("demo", path, "--json")
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    units = summary["final"]["inverters"].values()
    assert {unit["mode"] for unit in units} == {"active"}
    assert summary["final"]["voltage_max_pu"] < 1.051
    assert "pv33" in summary["alarms"]["coordinator"]["sensor-distrusted"]
    assert sum(unit["curtailed_w"] for unit in units) == pytest.approx(best_w, abs=0.005 * 8100e3)
    assert summary["report"]["steered"] == 8
