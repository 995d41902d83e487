"""One consensus daemon with one neighbour, at a period of 20 ms."""

import json
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.grids import town
from benchmarks.measure import Row, cpu_s_of, process, resident_mb, slots_on_time
from benchmarks.relay import relay
from benchmarks.site import Site, site
from testkit.scenarios import hurried
from testkit.support import VOLTMESH, Watcher, is_listening, wait_for
from voltmesh.ports import free_ports

PERIOD_S = 0.02
LIBRARIES = "import asyncio, msgspec, paho.mqtt.client, pymodbus.client, yaml"
BARE_TIMER = f"""
import asyncio, time
async def main():
    began_s = time.monotonic()
    for _ in range(1500):
        await asyncio.sleep({PERIOD_S} - (time.monotonic() - began_s) % {PERIOD_S})
        print(time.time())
asyncio.run(main())
"""


def rows(folder: Path) -> Iterator[Row]:
    # Noise keeps the setpoint moving, so that nearly every cycle writes.
    keys = hurried(town(2, noise={"voltage_pu": 0.002}), PERIOD_S)
    with site(keys, folder) as place, process(*VOLTMESH, "run", place.node_file("pv2")):
        yield _cpu(place)
        yield from _memory(place)
        yield _punctuality(place)
        yield _start(place)


def _through(place: Site, port: int) -> Path:
    device = place.nodes["pv1"]["device"] | {"url": f"tcp://127.0.0.1:{port}"}
    return place.node_file("pv1", device=device)


def _record_traffic(place: Site) -> dict:
    with relay(place.plant_port) as (port, requests), Watcher(place.broker.port) as watcher:
        with process(*VOLTMESH, "run", _through(place, port)):
            wait_for(lambda: len(watcher.seen["pv1/telemetry"]) > 300)
            steady = requests[len(requests) // 3 :]
        sent = {leaf: watcher.last(f"pv1/{leaf}") for leaf in ("peer", "telemetry")}
    reads = [request[1:] for request in steady if not request.is_write]
    cycles: list[list] = []
    each_cycles_first = max(reads, key=reads.count)
    for request in steady:
        if request[1:] == each_cycles_first:
            cycles.append([])
        if cycles:
            cycles[-1].append(request[1:])
    return {
        "period_s": PERIOD_S,
        "broker_port": place.broker.port,
        "device_port": place.plant_port,
        "listens_to": "voltmesh/town/pv2/peer",
        "cycles": cycles,
        "publishes": {
            f"voltmesh/town/pv1/{leaf}": json.dumps(payload, separators=(",", ":"))
            for leaf, payload in sent.items()
        },
    }


def _cpu_s_a_cycle(*command: object) -> float:
    with process(*command) as started:
        time.sleep(1.5)
        began_s, spent_s = time.monotonic(), cpu_s_of(started.pid)
        time.sleep(4)
        return (cpu_s_of(started.pid) - spent_s) / (time.monotonic() - began_s) * PERIOD_S


def _cpu(place: Site) -> Row:
    plan, plan_file = _record_traffic(place), place.folder / "traffic.json"
    plan_file.write_text(json.dumps(plan))
    ours = (*VOLTMESH, "run", place.node_file("pv1"))
    bare = (sys.executable, "-m", "benchmarks.bare_node", plan_file)
    turns = [(_cpu_s_a_cycle(*ours), _cpu_s_a_cycle(*bare)) for _ in range(5)]
    ours_s, bare_s = map(median, zip(*turns, strict=True))
    requests = sum(map(len, plan["cycles"])) / len(plan["cycles"])
    return Row(
        "daemon CPU a cycle",
        f"{1e6 * ours_s:,.0f} µs, {ours_s / bare_s:.2f} times",
        f"{1e6 * bare_s:,.0f} µs: pymodbus and paho, {requests:.1f} requests and 2 publishes",
        "at most 1.2 times",
        ours_s <= 1.2 * bare_s,
    )


def _imported_mb(imports: str) -> float:
    code = f"{imports}; print(flush=True); input()"
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
    with process(sys.executable, "-c", code, **pipes) as started:
        started.stdout.readline()
        return resident_mb(started.pid)


def _memory(place: Site) -> Iterator[Row]:
    port = free_ports(1)
    for what, keys, imports, most_mb in (
        ("daemon memory", {}, LIBRARIES, 35),
        (
            "the same with `http`",
            {"http": {"listen": f"127.0.0.1:{port}"}},
            f"{LIBRARIES}, aiohttp.web",
            48,
        ),
    ):
        with process(*VOLTMESH, "run", place.node_file("pv1", **keys)) as daemon:
            time.sleep(5)
            if keys:
                wait_for(lambda: is_listening(port))
                urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics").close()
            ours_mb = resident_mb(daemon.pid)
        beside = f"{_imported_mb(imports):.1f} MB: its libraries alone"
        yield Row(what, f"{ours_mb:.1f} MB", beside, f"at most {most_mb} MB", ours_mb <= most_mb)


def _punctuality(place: Site) -> Row:
    with Watcher(place.broker.port) as watcher, process(*VOLTMESH, "run", place.node_file("pv1")):
        printed = subprocess.check_output([sys.executable, "-c", BARE_TIMER], text=True)
        times_s = [cycle["time"] for cycle in watcher.seen["pv1/telemetry"][10:]]
    ours, slots = slots_on_time(times_s, PERIOD_S)
    bare, bare_slots = slots_on_time([float(line) for line in printed.split()], PERIOD_S)
    return Row(
        "a 20 ms period",
        f"{ours / slots:.1%} of {slots:,} cycles on time",
        f"{bare / bare_slots:.1%}: a bare asyncio timer",
        "99%",
        ours >= 0.99 * slots,
    )


def _first_setpoint_s(place: Site) -> float:
    with relay(place.plant_port) as (port, requests):
        command, began_s = (*VOLTMESH, "run", _through(place, port)), time.monotonic()
        with process(*command):
            first = wait_for(lambda: next((item for item in requests if item.is_write), None))
    return first.time_s - began_s


def _import_s() -> float:
    began_s = time.monotonic()
    subprocess.run([sys.executable, "-c", f"{LIBRARIES}, os; os._exit(0)"], check=True)
    return time.monotonic() - began_s


def _start(place: Site) -> Row:
    turns = [(_first_setpoint_s(place), _import_s()) for _ in range(9)]
    ours_s, bare_s = map(median, zip(*turns, strict=True))
    return Row(
        "start to first setpoint",
        f"{1e3 * ours_s:.0f} ms, {ours_s / bare_s:.2f} times",
        f"{1e3 * bare_s:.0f} ms: importing its libraries",
        "at most twice",
        ours_s <= 2 * bare_s,
    )
