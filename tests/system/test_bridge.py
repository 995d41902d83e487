"""Seven hosts: a plant, two bridged brokers, and two daemons on each broker."""

import re
import time

import pytest

from testkit.support import wait_for
from tests.system.hosts import Lan
from tests.system.rig import NEAR_VAR, Processes, Site, command, converges, small_street

HERE, THERE = ("pv1", "pv2"), ("pv3", "pv4")


@pytest.fixture
def lan():
    with Lan() as network:
        network.add_hosts("plant", "main", "shed", *HERE, *THERE)
        yield network


@pytest.fixture
def site(lan, tmp_path):
    main_url, shed_url = (f"mqtts://{lan.addresses[host]}:8883" for host in ("main", "shed"))
    options = "--tls", "--bridge", f"{shed_url}={','.join(THERE)}"
    with Processes(tmp_path) as processes:
        plant_host = lan.addresses["plant"]
        site = Site(processes, small_street(4), *options, url=main_url, plant_host=plant_host)
        with lan.on("plant"):
            site.start_plant()
        with lan.on("main"):
            site.main_broker = site.start_broker()
            site.main = site.watch("operator", main_url)
        with lan.on("shed"):
            site.shed_broker = site.start_broker(f"bridge-{lan.addresses['shed']}-8883")
            site.shed = site.watch("monitor", shed_url)
        site.nodes = {}
        for name in site.names:
            with lan.on(name):
                site.nodes[name] = site.start_node(name)
        yield site


def test_a_fleet_converges_across_a_bridge_through_a_partition_and_its_healing(lan, site):
    main, shed, q_var = site.main, site.shed, site.simulated_q_var()
    converges(main, q_var)
    with lan.on("main"):
        assert site.send("pv4", "resume").returncode == 0
    main.client.publish("voltmesh/street/pv3/command", command("pause", id="kept"), retain=True)
    assert "retained" in wait_for(lambda: main.last("pv3/command/result"))["reason"]

    def halves_differ_var():
        return abs(main.last("pv2/telemetry")["q_var"] - shed.last("pv3/telemetry")["q_var"])

    # Each half goes on by itself, and agrees on what is best for the houses that it hears.
    lan.part("main", "shed")
    parted_s, attempts = time.time(), site.shed_broker.log.count("Connecting bridge")
    wait_for(lambda: halves_differ_var() > 5 * NEAR_VAR)
    main.client.publish("voltmesh/street/pv4/command", command("pause", id="lost"))
    wait_for(lambda: site.main_broker.has_logged("exceeded timeout"))
    wait_for(lambda: site.shed_broker.log.count("Connecting bridge") > attempts)
    assert main.last("pv1/telemetry")["mode"] == shed.last("pv4/telemetry")["mode"] == "active"
    with lan.on("pv4"):  # the main broker now retains the `info` of a daemon that is gone
        site.nodes["pv4"].stop()
        site.nodes["pv4"].start()
    wait_for(lambda: site.nodes["pv4"].has_logged("connected to"))

    main.seen.clear()
    lan.part("main", "shed", parted=False)
    converges(main, q_var)
    # Mosquitto holds what arrives during an attempt to connect, and delivers it if that succeeds.
    attempt_s = int(re.findall(r"(\d+): Connecting bridge", site.shed_broker.log)[-1])
    oldest_s = min(sent["time"] for sent in main.seen["pv3/telemetry"])
    assert oldest_s > attempt_s - 2 > parted_s
    assert main.last("pv4/info")["boot"] == shed.last("pv4/info")["boot"]
    assert main.last("pv4/status") == "online"
    for daemon in site.nodes.values():
        assert "duplicate-name" not in daemon.log
        assert "'lost'" not in daemon.log
        assert "lost the connection" not in daemon.log
