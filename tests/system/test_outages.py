"""A plant, Mosquitto and three daemons, each a process, killed or frozen in turn."""

import signal
import time
from itertools import pairwise

import pytest

from testkit.support import wait_for
from tests.system.rig import RAMP_VAR, Site, command, converges, is_near, small_street


@pytest.fixture(scope="module")
def running_site(shared_processes):
    site = Site(shared_processes, small_street())
    site.edit("pv3", device={"revert_s": 2}, mqtt={"keepalive_s": 2})
    site.broker, site.plant = site.start_broker(), site.start_plant()
    site.watcher = site.watch("operator")
    site.nodes = {name: site.start_node(name) for name in site.names}
    site.q_var = site.simulated_q_var()
    assert all(abs(q_var) > 4 * RAMP_VAR for q_var in site.q_var.values())
    return site


@pytest.fixture
def site(running_site):
    converges(running_site.watcher, running_site.q_var)
    running_site.watcher.seen.clear()
    return running_site


def first_of_new_run(site, name):
    sent = site.watcher.seen[f"{name}/telemetry"]
    sent.clear()
    site.nodes[name].start()
    return wait_for(lambda: next((each for each in sent if each["q_var"] is not None), None))


def test_without_the_broker_each_node_goes_to_its_curve_and_nothing_stale_follows(site):
    local_var = site.simulated_q_var("volt-var")
    assert not is_near(local_var["pv1"], site.q_var["pv1"])
    site.broker.kill()
    for name in site.names:
        wait_for(lambda name=name: is_near(site.device_q_var(name), local_var[name]))
    site.watcher.seen.clear()
    restarted_s = time.time()
    site.broker.start()  # with no session, subscription or retained message left
    converges(site.watcher, site.q_var)
    for name in site.names:
        assert site.watcher.last(f"{name}/status") == "online"
        assert site.watcher.last(f"{name}/info")["device"]["serial"] == name
        sent = site.watcher.seen[f"{name}/telemetry"] + site.watcher.seen[f"{name}/event"]
        assert min(each["time"] for each in sent) > restarted_s - 0.1


def test_a_killed_daemon_s_device_reverts_by_its_own_timer(site):
    site.nodes["pv3"].kill()
    wait_for(lambda: site.watcher.last("pv3/status") == "offline")
    wait_for(lambda: site.device_q_var("pv3") == 0)
    first = first_of_new_run(site, "pv3")
    assert abs(first["q_setpoint_var"]) <= RAMP_VAR * first["seq"]
    converges(site.watcher, site.q_var)
    assert "duplicate-name" not in site.nodes["pv3"].log


def test_a_daemon_that_is_back_before_the_timer_takes_over_without_a_bump(site):
    site.nodes["pv1"].kill()
    wait_for(lambda: site.watcher.last("pv1/status") == "offline")
    first = first_of_new_run(site, "pv1")
    assert first["q_setpoint_var"] == pytest.approx(site.q_var["pv1"], rel=0.25)
    converges(site.watcher, site.q_var)


def test_a_frozen_daemon_s_device_reverts_and_an_old_command_is_not_obeyed(site):
    daemon, watcher = site.nodes["pv3"], site.watcher
    daemon.popen.send_signal(signal.SIGSTOP)
    watcher.client.publish("voltmesh/street/pv3/command", command(id="old", q_var=3000))
    wait_for(lambda: site.device_q_var("pv3") == 0)
    wait_for(lambda: watcher.last("pv3/status") == "offline")
    watcher.seen.clear()
    daemon.popen.send_signal(signal.SIGCONT)
    converges(watcher, site.q_var)
    assert watcher.last("pv3/status") == "online"
    assert "mode no-device: the cycle was held up" in daemon.log
    assert "'old'" not in daemon.log


def test_a_restarted_plant_is_found_again_and_steered_within_the_ramp(site):
    watcher = site.watcher
    site.plant.kill()
    for name in site.names:
        wait_for(lambda name=name: watcher.last(f"{name}/telemetry").get("mode") == "no-device")
        assert watcher.last(f"{name}/telemetry")["q_var"] is None
    watcher.seen.clear()
    site.plant.start()
    converges(watcher, site.q_var)
    for name in site.names:
        sent = watcher.seen[f"{name}/telemetry"]
        for before, after in pairwise(sent):
            # The new plant holds nothing, whatever the node remembers of the old one.
            before_var, after_var = (
                0 if each["mode"] == "no-device" else each["q_setpoint_var"] or 0
                for each in (before, after)
            )
            assert abs(after_var - before_var) <= RAMP_VAR * (after["seq"] - before["seq"]) + 1
