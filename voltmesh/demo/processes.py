"""The demo's daemons, and the faults that a scenario or the live page can inject."""

import asyncio
import signal
from collections.abc import Mapping
from pathlib import Path

from protocols.errors import VoltmeshError
from protocols.mqtt.topics import COORDINATOR, STANDBY
from simulator.plant import events
from simulator.plant.base import Plant
from simulator.scenario import Scenario
from voltmesh.demo.children import Child

# Past this many nodes they share a few processes, as on a gateway: each one costs some 30 MB.
MOST_PROCESSES = 48
_SHARED_PROCESSES = 4
_CLOUD_LETS_THROUGH = 0.25
_LOAD_STEP = 1.5


class DemoProcesses:
    """It is also the monitor's `DemoControls`."""

    def __init__(
        self, scenario: Scenario, files: Mapping[str, Path], plant: Plant, broker: Child | None
    ) -> None:
        self.broker = broker
        self.daemons = _daemons(scenario, files)
        self._plant = plant
        self._broker_is_cut = False

    @property
    def children(self) -> list[Child]:
        return list(dict.fromkeys(self.daemons.values()))

    def check_alive(self) -> None:
        for child in [*self.children, *filter(None, [self.broker])]:
            if child.has_died:
                raise VoltmeshError(f"the process of {child.name} ended: {child.last_words()}")

    async def stop(self) -> None:
        """The daemons first: they need the plant and the broker to take their leave."""
        try:
            await asyncio.gather(*(child.stop() for child in self.children))
        finally:
            if self.broker is not None:
                self.broker.kill()

    async def carry_out(self, event: events.Event, begins: bool) -> None:
        if isinstance(event, events.BrokerDown) and self.broker is not None:
            await self.toggle("broker", begins)
        elif isinstance(event, events.NodeDown) and event.node in self.daemons:
            if event.frozen:
                self.daemons[event.node].send(signal.SIGSTOP if begins else signal.SIGCONT)
            else:
                await self.set_node(event.node, not begins)

    def available(self) -> dict[str, bool]:
        has_sun = any(
            spec.energy == "solar" and spec.available_kw for spec in self._plant.setup.inverters
        )
        return {"cloud": has_sun, "load": True, "broker": self.broker is not None}

    def state(self) -> dict[str, bool]:
        return {
            "cloud": self._plant.ambient.sun_factor != 1,
            "load": self._plant.load_factor != 1,
            "broker": self._broker_is_cut,
        }

    async def toggle(self, what: str, on: bool) -> None:
        if what == "cloud":
            self._plant.ambient.sun_factor = _CLOUD_LETS_THROUGH if on else 1.0
        elif what == "load":
            self._plant.load_factor = _LOAD_STEP if on else 1.0
        elif self.broker is not None:
            self._broker_is_cut = on
            (self.broker.kill if on else self.broker.start)()

    async def set_node(self, name: str, running: bool) -> None:
        child = self.daemons[name]
        if child.name != name:
            raise VoltmeshError(f"past {MOST_PROCESSES} nodes they share processes; none can die")
        (child.start if running else child.kill)()


def _daemons(scenario: Scenario, files: Mapping[str, Path]) -> dict[str, Child]:
    names = [node.name for node in scenario.nodes if not node.external]
    mortal = {event.node for event in scenario.file.events if isinstance(event, events.NodeDown)}
    sharing = [name for name in names if name not in mortal] if len(names) > MOST_PROCESSES else []
    groups = [[name] for name in names if not sharing or name in mortal]
    groups += filter(None, (sharing[i::_SHARED_PROCESSES] for i in range(_SHARED_PROCESSES)))
    daemons: dict[str, Child] = {}
    for group in groups:
        title = group[0] if len(group) == 1 else f"{group[0]} and {len(group) - 1} more"
        paths = [files[name] for name in group]
        child = Child(title, ["voltmesh", "run", *paths], paths[0].with_suffix(".log"))
        daemons |= dict.fromkeys(group, child)
    if path := files.get(COORDINATOR):
        arguments: list[str | Path] = ["voltmesh", "coordinator", path]
        daemons[COORDINATOR] = Child(COORDINATOR, arguments, path.with_suffix(".log"))
    if scenario.file.standby and (path := files.get(STANDBY)):
        arguments = ["voltmesh", "coordinator", path, "--standby"]
        daemons[STANDBY] = Child(STANDBY, arguments, path.with_suffix(".log"))
    return daemons
