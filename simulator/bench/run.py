"""A scenario, stepped one period at a time."""

import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import msgspec

from protocols.mqtt import topics
from simulator.bench.network import Network
from simulator.bench.shells import Shell, VirtualCoordinator, VirtualNode
from simulator.grid.flow import FlowError
from simulator.plant import events
from simulator.plant.tally import Tally
from simulator.scenario import Scenario
from simulator.scenario.coordination import as_simulated
from simulator.scenario.fleet import Fleet, check_fleet, plan_fleet_on_paper, without_hardware

_OPERATOR = "an operator"  # no node can have this name


class Bench:
    """Use it in a `with` block. The coordinator keeps its store in `folder`, or in a temporary one.

    In each period the nodes take their turn, then the coordinator half a period later, then the
    plant moves on. Many runs of one scenario can share one `fleet`, which is slow to derive.
    """

    def __init__(
        self, scenario: Scenario, folder: Path | None = None, *, fleet: Fleet | None = None
    ) -> None:
        self.scenario = scenario = as_simulated(without_hardware(scenario))
        self.steps = 0  # taken so far
        self.plant = plant = scenario.build_plant()
        self.network = Network(scenario.file.network, scenario.file.seed)
        self.tally = Tally(plant, scenario.file.voltage_band_pu)
        self.clock_offset_s = 0.0  # of the wall clocks, which no decision may rest on
        self.nodes: dict[str, VirtualNode] = {}
        self.coordinator: VirtualCoordinator | None = None
        self.standby: VirtualCoordinator | None = None
        self._timeline = events.Timeline(scenario.file.events)
        self._cleanup = ExitStack()
        configs, settings = check_fleet(scenario, fleet or plan_fleet_on_paper(scenario))
        seed = scenario.file.seed
        for name, config in configs.items():
            meter = plant.meters[name] if config.meter else None
            self.nodes[name] = VirtualNode(config, plant.device(name), meter, self.network, seed)
        if settings is not None:
            folder = folder or Path(self._cleanup.enter_context(tempfile.TemporaryDirectory()))
            start = partial(VirtualCoordinator, settings, folder, self.network, seed)
            self.coordinator = start(has_partner=scenario.file.standby)
            self.standby = start(standby=True, has_partner=True) if scenario.file.standby else None
            for each in self.coordinators:
                self._cleanup.callback(each.keeper.close)
        self._advance(0.0)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    @property
    def is_done(self) -> bool:
        return self.steps >= self.scenario.steps

    @property
    def coordinators(self) -> list[VirtualCoordinator]:
        return [each for each in (self.coordinator, self.standby) if each is not None]

    def step(self) -> None:
        period_s, now_s = self.scenario.period_s, self.plant.time_s
        time_s = now_s + self.clock_offset_s
        self.network.deliver(now_s)
        for node in self.nodes.values():
            if node.mailbox.is_open:
                node.cycle(now_s, time_s)
            elif node.is_stopping:
                node.wind_down(now_s)
        for coordinator in self.coordinators:
            if coordinator.is_running:
                self.network.deliver(now_s + period_s / 2)
                coordinator.cycle(now_s + period_s / 2, time_s + period_s / 2)
        self.steps += 1
        self._advance(self.steps * period_s)

    def run(self, steps: int | None = None) -> Self:
        """That many more steps, or to the end of the scenario."""
        for _ in range(self.scenario.steps - self.steps if steps is None else steps):
            self.step()
        return self

    def apply(self, event: events.Event, begins: bool = True) -> None:
        """Let something happen now, whatever its `at_s`."""
        network = self.network
        match event:
            case events.NodeDown():
                shell: Shell | None = self.nodes.get(event.node) or (
                    self.standby if event.node == topics.STANDBY else self.coordinator
                )
                if shell is not None:
                    shell.suffer(event, begins)
            case events.Partition():
                (network.partitions.append if begins else network.partitions.remove)(event)
            case events.BrokerDown():
                network.broker_outages += 1 if begins else -1
            case events.NetworkChange():
                network.weather = event.network
            case events.OperatorCommand():
                topic = topics.topic(self.scenario.site, event.node, topics.COMMAND)
                payload = msgspec.json.encode(event.as_command(f"event-{network.messages}"))
                network.publish(_OPERATOR, topic, payload, self.plant.time_s)
            case events.OperatorLimit():
                now_s = self.plant.time_s
                for coordinator in self.coordinators:
                    coordinator.limit(event, begins, now_s, now_s + self.clock_offset_s)
            case _:
                self.plant.apply(event, begins)

    def modes(self) -> dict[str, str]:
        return {
            name: node.core.standing.mode if node.is_running else "offline"
            for name, node in self.nodes.items()
        }

    def summary(self) -> dict[str, Any]:
        working = (each for each in self.coordinators if each.is_running and each.core.law)
        coordinator = next(working, self.coordinator)
        dispatch = coordinator.dispatch if coordinator else None
        alarms = {name: node.core.standing.alarms for name, node in self.nodes.items()}
        if coordinator is not None:
            alarms[topics.COORDINATOR] = coordinator.core.standing.alarms
        return self.tally.summary(
            law=self.scenario.law.kind,
            steps=self.steps,
            messages=self.network.messages,
            modes=self.modes(),
            alarms=alarms,
            report=dispatch.telemetry.report if dispatch else {},
        )

    def _advance(self, time_s: float) -> None:
        if self._timeline.is_due(time_s):
            for event, begins in self._timeline.due(time_s):
                self.apply(event, begins)
            self.tally.restart_settling(time_s)
        try:
            self.plant.advance(time_s)
        except FlowError as error:
            raise FlowError(f"{self.scenario.document.path}: at {time_s:g} s, {error}") from None
        self.tally.add()


def simulate(scenario: Scenario) -> dict[str, Any]:
    """The summary of a whole run."""
    with Bench(scenario) as bench:
        return bench.run().summary()
