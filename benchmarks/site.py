"""A scenario's plant and a Mosquitto broker, ready for real daemons."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.measure import process
from simulator.scenario.fleet import plan_fleet
from testkit.scenarios import saved, scenario_of
from testkit.support import VOLTMESH, Mosquitto, is_listening, wait_for
from voltmesh.ports import free_ports


@dataclass(frozen=True)
class Site:
    folder: Path
    broker: Mosquitto
    plant_port: int
    nodes: dict[str, dict[str, Any]]

    def node_file(self, name: str, **changes: Any) -> Path:
        return saved(self.nodes[name] | changes, self.folder / f"{name}.yaml")


@contextmanager
def site(keys: dict[str, Any], folder: Path) -> Iterator[Site]:
    count = len(keys["inverters"])
    with Mosquitto(folder) as broker:
        port = free_ports(count)
        fleet = plan_fleet(scenario_of(keys), broker.url, ("127.0.0.1", port))
        with process(*VOLTMESH, "plant", saved(keys, folder / "plant.yaml"), "--port", port):
            wait_for(lambda: is_listening(port + count - 1))
            yield Site(folder, broker, port, fleet.nodes)
