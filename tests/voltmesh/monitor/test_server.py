"""The monitor between Mosquitto and an HTTP client."""

import json
import re
import socket
import subprocess
import urllib.request

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from testkit.support import running, until, voltmesh, wait_for
from tests.voltmesh.monitor.feed import SITE, Feed, Switches, telemetry

ON = {"json": {"on": True}}


async def ask(monitor, path, method="GET", **options):
    async with aiohttp.request(method, monitor.url + path, **options) as response:
        is_json = response.content_type == "application/json"
        return response.status, await (response.json() if is_json else response.text())


async def scrape(monitor):
    _, text = await ask(monitor, "metrics")
    return {
        (sample.name.removeprefix("voltmesh_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(text)
        for sample in family.samples
    }


def hears(monitor, name, site=SITE):
    node = monitor.fleet.node(site, name)
    return node and node.info and node.telemetry


async def test_health_status_and_metrics_follow_the_fleet(mosquitto, feed, start_monitor):
    monitor = await start_monitor()
    assert (await ask(monitor, "healthz"))[0] == 503
    law = 'odd"\\\n'
    feed.join("pv1", telemetry(1.06, q_setpoint_var=-600), period_s=60, law=law)
    feed.join("pv1", telemetry(0.99), site="oak-lane", period_s=60)
    await until(lambda: hears(monitor, "pv1") and hears(monitor, "pv1", "oak-lane"))
    feed.send("pv1", "telemetry", b"{")
    await until(lambda: monitor.fleet.dropped)

    assert await ask(monitor, "healthz") == (200, {"ok": True, "problems": []})
    sites = (await ask(monitor, "status"))[1]["sites"]
    assert (sites[SITE]["verdict"], sites["oak-lane"]["verdict"]) == ("out-of-band", "in-band")
    samples = await scrape(monitor)
    assert samples["fleet_voltage_per_unit", SITE, "pv1"] == 1.06
    assert samples["fleet_voltage_per_unit", "oak-lane", "pv1"] == 0.99
    assert samples["fleet_reactive_power_setpoint_vars", SITE, "pv1"] == -600
    assert samples["fleet_mode", SITE, "pv1", "active"] == 1
    assert samples["fleet_info", SITE, "pv1", "inverter", law] == 1
    assert samples["monitor_dropped_messages_total", "malformed"] == 1
    assert ("fleet_frequency_hertz", SITE, "pv1") not in samples

    feed.reporting[SITE, "pv1"] = telemetry(None, mode="no-device")
    await until(lambda: hears(monitor, "pv1").mode == "no-device")
    unwell = {"ok": False, "problems": [f"{SITE}/pv1: no-device"]}
    assert await ask(monitor, "healthz") == (503, unwell)

    mosquitto.kill()
    await until(lambda: not monitor.fleet.connected)
    assert (await ask(monitor, "healthz"))[1]["problems"] == ["no connection to the broker"]
    samples = await scrape(monitor)
    assert samples["fleet_up", "oak-lane", "pv1"] == 0
    assert ("fleet_voltage_per_unit", "oak-lane", "pv1") not in samples


async def test_it_hears_only_its_site_and_no_peer_traffic(feed, start_monitor):
    monitor = await start_monitor(site=SITE)
    feed.send("pv1", "status", b"online")
    await until(lambda: monitor.fleet.received)
    for leaf in ("peer", "peer/pv2", "command"):
        feed.send("pv1", leaf, {})
    feed.send("pv1", "status", b"online", site="oak-lane")
    feed.send("pv2", "status", b"online")
    await until(lambda: monitor.fleet.node(SITE, "pv2"))
    assert (list(monitor.fleet.sites), monitor.fleet.dropped) == ([SITE], {})


async def test_a_real_site_has_no_controls(start_monitor):
    monitor = await start_monitor()
    for path in ("api/demo/cloud", "api/demo/nodes/pv1"):
        assert (await ask(monitor, path, "POST", **ON))[0] == 404


async def test_controls_obey_only_their_own_page(start_monitor):
    demo = Switches()
    monitor = await start_monitor(controls=demo)
    port = monitor.url.rstrip("/").rpartition(":")[2]
    rebound = f"other.invalid:{port}"
    for options, code in [
        ({**ON, "headers": {"Origin": "http://other.invalid"}}, 403),
        ({**ON, "headers": {"Origin": "http://127.0.0.1:1"}}, 403),
        ({**ON, "headers": {"Origin": "null"}}, 403),
        ({**ON, "headers": {"Origin": f"http://{rebound}", "Host": rebound}}, 403),
        ({**ON, "headers": {"Host": "127.0.0.1.other.invalid"}}, 403),
        ({"data": '{"on": true}'}, 415),
        ({"json": {"on": "no"}}, 400),
        ({"json": {"on": "x" * 2000}}, 413),
    ]:
        for path in ("api/demo/cloud", "api/demo/nodes/pv1"):
            assert (await ask(monitor, path, "POST", **options))[0] == code, options
    for path, code in {"broker": 404, "sun": 404, "nodes/pv9": 404, "load": 409}.items():
        assert (await ask(monitor, f"api/demo/{path}", "POST", **ON))[0] == code
    assert (await ask(monitor, "api/demo/cloud"))[0] == 405
    assert not any(demo.on.values())

    own = {"Origin": f"http://localhost:{port}", "Host": f"localhost:{port}"}
    assert (await ask(monitor, "api/demo/cloud", "POST", headers=own, **ON))[0] == 200
    assert demo.on["cloud"]


def test_the_command_serves_until_it_is_told_to_stop(mosquitto):
    arguments = ("monitor", "--mqtt", mosquitto.url, "--listen", "0")
    with Feed(mosquitto.port) as feed, running(*arguments, stdout=subprocess.PIPE) as process:
        feed.join("pv1", telemetry())
        url = re.search(r"http://127\.0\.0\.1:\d+/", process.stdout.readline().decode())[0]
        sites = wait_for(lambda: json.load(urllib.request.urlopen(url + "status"))["sites"])
        assert list(sites[SITE]["nodes"]) == ["pv1"]
    assert process.returncode == 0


def test_the_command_names_what_is_wrong(mosquitto):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, code, words in [
            (("--listen", taken.getsockname()[1]), 1, "address already in use"),
            (("--listen", "localhost"), 2, "--listen: 'localhost' is not an address"),
            (("--site", "#"), 2, "--site: '#' cannot be a name"),
        ]:
            result = voltmesh("monitor", "--mqtt", mosquitto.url, *arguments)
            assert (result.returncode, words in result.stderr) == (code, True), result.stderr
