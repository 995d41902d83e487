"""The demo from start to summary."""

import asyncio
import secrets
import socket
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import msgspec
from rich.live import Live

from protocols.address import join_host_port
from protocols.errors import VoltmeshError
from protocols.mqtt import topics
from protocols.mqtt.config import MqttConfig
from protocols.mqtt.link import MqttLink
from protocols.mqtt.messages import Delivery
from simulator.plant import events
from simulator.plant.tally import Tally
from simulator.scenario import Scenario
from simulator.scenario.fleet import check_fleet, plan_fleet
from simulator.scenario.live import live_plant, virtual_only_notes
from voltmesh.demo.board import board, headline
from voltmesh.demo.children import Child
from voltmesh.demo.processes import DemoProcesses
from voltmesh.interrupt import run_until_signalled
from voltmesh.monitor.server import Monitor
from voltmesh.ports import free_ports
from voltmesh.provision.files import write_fleet
from voltmesh.provision.folder import Folder
from voltmesh.reports.summary import console, print_notes

_OWN_BROKER_WITHIN_S = 60.0
_OTHER_BROKER_WITHIN_S = 8.0
_DAEMONS_WITHIN_S = 120.0
_OWN_BROKER_CARRIES = 100  # nodes
_COORDINATORS = (topics.COORDINATOR, topics.STANDBY)
_REDRAW_S = 0.25
_LINE_EVERY_S = 5.0  # without a terminal
_LINES_AROUND_THE_TABLE = 12


@dataclass(frozen=True, kw_only=True)
class DemoOptions:
    """Where the demo runs. Without `mqtt` it brings its own broker."""

    folder: Path
    mqtt: MqttConfig | None
    host: str  # of the plant and the embedded broker
    port: int | None  # the plant's first
    listen: tuple[str, int]  # the page's


Venue = DemoOptions  # its name in release 0.1.0


class Demo:
    def __init__(self, scenario: Scenario, venue: DemoOptions) -> None:
        self.scenario = scenario
        self._venue = venue
        self._out = console(stderr=True)
        self._messages = 0
        first_free = free_ports(len(scenario.nodes) + 1)
        plant_port, broker_port = venue.port or first_free + 1, first_free
        # Outside machines cannot use a wildcard, and this machine can use its own name.
        host = socket.gethostname() if venue.host in ("0.0.0.0", "::") else venue.host
        self._mqtt = venue.mqtt or MqttConfig(f"mqtt://{join_host_port(host, broker_port)}")
        self._live = live_plant(scenario, venue.host, plant_port)
        self._tally = Tally(self._live.plant, scenario.file.voltage_band_pu)
        fleet = plan_fleet(scenario, self._mqtt.url, (host, plant_port), epoch_s=time.time())
        check_fleet(scenario, fleet)
        access = msgspec.to_builtins(self._mqtt.with_paths(lambda path: Path(path).absolute()))
        self._files = write_fleet(Folder(venue.folder), fleet, lambda _: access)
        broker = None
        if venue.mqtt is None:
            arguments = ["voltmesh.demo.broker", join_host_port(venue.host, broker_port)]
            broker = Child("the broker", arguments, venue.folder / "mqtt-broker.log")
        self._processes = DemoProcesses(scenario, self._files, self._live.plant, broker)
        self._monitor = Monitor(
            self._mqtt, venue.listen, site=scenario.site, controls=self._processes
        )
        peers = [topics.topic(scenario.site, "+", f"{topics.PEER}/#")]
        self._link = MqttLink(self._mqtt, f"demo-{secrets.token_hex(4)}", peers, self._count)

    async def run(self, duration_s: float) -> dict[str, Any] | None:
        """The summary, or None if it was stopped before there was a plant."""
        summary = None
        async with AsyncExitStack() as stack:
            await run_until_signalled(self._perform(stack, duration_s))
            if failure := self._live.plant.failure:
                raise VoltmeshError(f"{self.scenario.document.path}: {failure}")
            if self._tally.initial:
                summary = self._summary()
        return summary

    async def _perform(self, stack: AsyncExitStack, duration_s: float) -> None:
        processes = self._processes
        await stack.enter_async_context(self._live)
        self._tally.add()
        stack.push_async_callback(processes.stop)
        await self._reach_broker(stack)
        await self._monitor.start()
        stack.push_async_callback(self._monitor.stop)
        self._introduce()
        await self._until(lambda: self._monitor.fleet.connected, _OWN_BROKER_WITHIN_S, "the page")
        # The coordinator has libraries to load. The nodes should not start without it.
        if coordinator := processes.daemons.get(topics.COORDINATOR):
            coordinator.start()
            await self._until_heard([topics.COORDINATOR])
        for child in processes.children:
            child.start()
        await self._until_heard([name for name in processes.daemons if name not in _COORDINATORS])
        work = [
            asyncio.create_task(self._live.run(duration_s, self._tally, self._carry_out)),
            asyncio.create_task(self._show()),
        ]
        try:
            await next(asyncio.as_completed(work))
        finally:
            for task in work:
                task.cancel()
            await asyncio.wait(work)

    async def _reach_broker(self, stack: AsyncExitStack) -> None:
        broker = self._processes.broker
        if broker is not None:
            broker.start()
        stack.callback(asyncio.create_task(self._link.run()).cancel)
        within_s = _OWN_BROKER_WITHIN_S if broker else _OTHER_BROKER_WITHIN_S
        try:
            await self._until(lambda: self._link.connected, within_s, "the broker")
        except VoltmeshError:
            self._processes.check_alive()
            cause = self._link.problem or "no answer"
            raise VoltmeshError(f"broker {self._mqtt.url}: {cause}") from None

    async def _until_heard(self, names: list[str]) -> None:
        """Any of them: the plant's clock starts with the first daemon that writes a setpoint."""

        def is_heard(name: str) -> bool:
            node = self._monitor.fleet.node(self.scenario.site, name)
            return node is not None and node.cycle is not None

        await self._until(
            lambda: not names or any(map(is_heard, names)), _DAEMONS_WITHIN_S, "a daemon"
        )

    async def _until(self, condition: Callable[[], bool], within_s: float, what: str) -> None:
        deadline_s = time.monotonic() + within_s
        while not condition():
            self._processes.check_alive()
            if time.monotonic() > deadline_s:
                raise VoltmeshError(f"started the demo, but heard nothing of {what} over MQTT")
            await asyncio.sleep(0.02)

    def _introduce(self) -> None:
        scenario, (host, port) = self.scenario, self._mqtt.address()
        carried_out: tuple[type, ...] = (
            events.NodeDown,
            events.OperatorCommand,
            events.OperatorLimit,
        )
        carried_out += (events.BrokerDown,) if self._processes.broker else ()
        notes = [*scenario.notes, *virtual_only_notes(scenario, carried_out)]
        if self._processes.broker and len(scenario.nodes) > _OWN_BROKER_CARRIES:
            notes.append(
                f"past {_OWN_BROKER_CARRIES} nodes the embedded broker may fall behind, and the "
                "page and the report with it; start Mosquitto and give --mqtt"
            )
        print_notes(notes)
        lines = [
            f"{scenario.site}: {len(scenario.nodes)} nodes, law {scenario.law.kind}",
            f"Live page:  {self._monitor.url}",
            f"Topics:     mosquitto_sub -h {host} -p {port} -v -t 'voltmesh/{scenario.site}/#'",
            f"Node files and logs: {self._venue.folder}",
        ]
        lines += [
            f"Run on its own machine: voltmesh run {self._files[node.name]}"
            for node in scenario.nodes
            if node.external
        ]
        self._out.print("\n".join(lines) + "\n", soft_wrap=True)

    async def _show(self) -> None:
        scenario, plant, out = self.scenario, self._live.plant, self._out
        next_line_s = 0.0
        with Live(console=out, auto_refresh=False, transient=True, redirect_stdout=False) as live:
            while True:
                self._processes.check_alive()
                if out.is_terminal:
                    rows = max(out.height - _LINES_AROUND_THE_TABLE, 4)
                    live.update(board(scenario, plant, self._monitor.fleet, rows), refresh=True)
                elif plant.time_s >= next_line_s:
                    next_line_s += _LINE_EVERY_S
                    out.print(headline(scenario, plant), soft_wrap=True)
                await asyncio.sleep(_REDRAW_S)

    async def _carry_out(self, event: events.Event, begins: bool) -> None:
        if isinstance(event, events.OperatorCommand):
            topic = topics.topic(self.scenario.site, event.node, topics.COMMAND)
            order = event.as_command(secrets.token_hex(6))
            self._link.publish(topic, msgspec.json.encode(order), qos=1)
        elif isinstance(event, events.OperatorLimit) and begins:
            topic = topics.topic(self.scenario.site, topics.COORDINATOR, topics.COMMAND)
            limit = event.as_command(secrets.token_hex(6))
            self._link.publish(topic, msgspec.json.encode(limit), qos=1)
        await self._processes.carry_out(event, begins)

    def _count(self, _: Delivery) -> None:
        self._messages += 1

    def _summary(self) -> dict[str, Any]:
        scenario, now_s = self.scenario, time.monotonic()
        site = self._monitor.fleet.sites.get(scenario.site)
        nodes = {name: site.nodes[name] for name in self._files if site and name in site.nodes}
        coordinator = nodes.get(topics.COORDINATOR)
        modes = dict.fromkeys(self._files, "offline")
        return self._tally.summary(
            law=scenario.law.kind,
            steps=round(self._live.plant.time_s / scenario.period_s),
            messages=self._messages,
            modes=modes | {name: node.mode(now_s) or "offline" for name, node in nodes.items()},
            alarms={
                name: {alarm: node.reasons.get(alarm, "") for alarm in node.cycle.alarms}
                for name, node in nodes.items()
                if node.cycle
            },
            report=coordinator.coordination.report
            if coordinator and coordinator.coordination
            else {},
        )
