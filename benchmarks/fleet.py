"""250 consensus nodes over real Modbus and Mosquitto, and the traffic that they make."""

import time
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from benchmarks.grids import town
from benchmarks.measure import Row, cpu_s_of, process, resident_mb, slots_on_time
from benchmarks.site import site
from testkit.support import VOLTMESH, Watcher, wait_for

NODES = 250
CYCLES = 60


class Scales(Watcher):
    """It also weighs what it sees, by the topic's last level."""

    def __init__(self, port: int) -> None:
        super().__init__(port)
        self.messages: Counter[str] = Counter()
        self.bytes: Counter[str] = Counter()

    def _on_message(self, client, userdata, message) -> None:
        super()._on_message(client, userdata, message)
        leaf = message.topic.rpartition("/")[2]
        self.messages[leaf] += 1
        self.bytes[leaf] += len(message.topic) + len(message.payload)


def rows(folder: Path) -> Iterator[Row]:
    keys = town(NODES, noise={"voltage_pu": 0.002})
    with site(keys, folder) as place, Scales(place.broker.port) as watcher:
        topics = [f"{name}/telemetry" for name in place.nodes]
        with process(*VOLTMESH, "run", *map(place.node_file, place.nodes)) as gateway:
            wait_for(lambda: all(watcher.last(topic).get("mode") == "active" for topic in topics))
            pids = (gateway.pid, place.broker.process.pid)
            began_s, spent_s = time.time(), [cpu_s_of(pid) for pid in pids]
            counted = watcher.messages.total()
            time.sleep(CYCLES)
            shares = [
                (cpu_s_of(pid) - was) / CYCLES for pid, was in zip(pids, spent_s, strict=True)
            ]
            each_second = (watcher.messages.total() - counted) / CYCLES
            gateway_mb = resident_mb(gateway.pid)
    tallies = [
        slots_on_time(
            [cycle["time"] for cycle in watcher.seen[topic] if cycle["time"] > began_s], 1
        )
        for topic in topics
    ]
    punctual, slots = map(sum, zip(*tallies, strict=True))
    yield Row(
        f"{NODES} nodes over Modbus and Mosquitto at 1 s",
        f"{punctual / slots:.1%} of {slots:,} cycles on time; "
        f"one process, {gateway_mb:.0f} MB, {shares[0]:.0%} of a core",
        "",
        "99%",
        punctual >= 0.99 * slots,
    )
    sizes = {leaf: watcher.bytes[leaf] / watcher.messages[leaf] for leaf in ("telemetry", "peer")}
    yield Row(
        "their traffic",
        f"{each_second / NODES:.1f} messages a node and second: telemetry {sizes['telemetry']:.0f} "
        f"bytes, peer {sizes['peer']:.0f}; the broker takes {shares[1]:.1%} of a core",
    )
