"""A small site as real processes: what it publishes, and what its routes answer."""

import contextlib
import json
import subprocess
import sys
import time
import urllib.error
import urllib.request

import paho.mqtt.client as paho
import yaml

from tests.compat.surface import served
from voltmesh.ports import free_ports

DAEMON_ROUTES = ("/healthz", "/status", "/metrics")
MONITOR_ROUTES = ("/", "/api/view", *DAEMON_ROUTES)
CHANGING = "sites.street.problems[]."  # keys that come and go
COMMAND = b'{"id":"a1","action":"set","q_var":-1000.0,"hold_s":0.5}'
LEAVES = (
    *(f"pv1/{leaf}" for leaf in ("status", "info", "event", "command", "command/result")),
    *("pv1/telemetry", "pv1/peer", "coordinator/peer/pv1"),
    *(f"coordinator/{leaf}" for leaf in ("status", "info", "event", "telemetry")),
)


def _wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline, "the site did not come up"
        time.sleep(0.05)


def _get(port, route):
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{route}", timeout=30) as answer:
            return answer.read().decode()
    except urllib.error.HTTPError as error:
        assert (route, error.code) == ("/healthz", 503)
        return error.read().decode()
    except urllib.error.URLError:
        return None


@contextlib.contextmanager
def _running(*arguments):
    command = [sys.executable, "-m", "voltmesh", *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.terminate()


def observe(scenario, folder, broker_port):
    """One payload of each topic, and what each route holds."""
    from simulator.scenario import load_scenario
    from simulator.scenario.fleet import plan_fleet

    url, plant_port, first_port = f"mqtt://127.0.0.1:{broker_port}", free_ports(8), free_ports(3)
    ports = dict(zip(("pv1", "coordinator", "monitor"), range(first_port, 2**16), strict=False))
    fleet = plan_fleet(load_scenario(scenario), url, ("127.0.0.1", plant_port))
    for name, keys in {**fleet.nodes, "coordinator": fleet.coordinator}.items():
        http = {"http": {"listen": f"127.0.0.1:{ports[name]}"}} if name in ports else {}
        (folder / f"{name}.yaml").write_text(yaml.safe_dump(keys | http))
    payloads = {}
    client = paho.Client(paho.CallbackAPIVersion.VERSION2)
    client.on_connect = lambda *_: client.subscribe("voltmesh/#")
    client.on_message = lambda _client, _data, message: payloads.update(
        {message.topic.split("/", 2)[2]: message.payload.decode()}
    )

    def is_active():
        return json.loads(payloads.get("pv1/telemetry", "{}")).get("mode") == "active"

    with contextlib.ExitStack() as stack:
        client.connect("127.0.0.1", broker_port)
        client.loop_start()
        stack.callback(client.loop_stop)
        for arguments in (
            ("plant", scenario, "--port", plant_port),
            ("monitor", "--mqtt", url, "--listen", f"127.0.0.1:{ports['monitor']}"),
            ("coordinator", folder / "coordinator.yaml"),
            ("run", *(folder / f"{name}.yaml" for name in fleet.nodes)),
        ):
            stack.enter_context(_running(*arguments))
        _wait_for(lambda: is_active() and "coordinator/peer/pv1" in payloads)
        client.publish("voltmesh/street/pv1/command", COMMAND)
        _wait_for(lambda: payloads.keys() >= set(LEAVES))
        _wait_for(lambda: "p_w" in (_get(ports["monitor"], "/status") or "") and is_active())
        routes = {
            f"{name} {route}": sorted(served(route, _get(port, route)))
            for name, port in ports.items()
            for route in (MONITOR_ROUTES if name == "monitor" else DAEMON_ROUTES)
        }
        return {leaf: payloads[leaf] for leaf in LEAVES}, routes
