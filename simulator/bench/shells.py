"""The daemons' shells in virtual time. Like the real ones, they only move data."""

from abc import ABC, abstractmethod
from pathlib import Path

import msgspec

from controller.config import CoordinatorConfig, NodeConfig
from controller.coordinator import CoordinatorCore, Dispatch, StoreWriter
from controller.node import NodeCore
from controller.node.cycle import Decision, Snapshot
from protocols.controls import Claim
from protocols.device import RELEASED, Control, DeviceError, Measurement
from protocols.mqtt import topics
from protocols.mqtt.heartbeat import Limit
from simulator.bench.driver import VirtualDriver
from simulator.bench.network import Mailbox, Network
from simulator.plant.events import NodeDown, OperatorLimit
from simulator.plant.terminal import Terminal


class Shell(ABC):
    """A process that can be killed, suspended and started again."""

    mailbox: Mailbox

    def __init__(self, network: Network, seed: int) -> None:
        self._network = network
        self._seed = seed
        self._boots = 0
        self._outages = 0
        self._was_killed = False

    @property
    def is_running(self) -> bool:
        return not self._outages

    def suffer(self, outage: NodeDown, begins: bool) -> None:
        self._outages += 1 if begins else -1
        self._was_killed |= not outage.frozen
        self.mailbox.is_open = self.is_running
        if self.is_running and self._was_killed:
            self._was_killed = False
            self.mailbox.mail.clear()
            self._start()

    @abstractmethod
    def _start(self) -> None: ...

    def _new_boot(self) -> str:
        self._boots += 1
        return f"{self._seed:x}-{self._boots}"


class VirtualNode(Shell):
    def __init__(
        self,
        config: NodeConfig,
        device: Terminal,
        meter: Terminal | None,
        network: Network,
        seed: int,
    ) -> None:
        super().__init__(network, seed)
        self.config = config
        self.device = device
        self._meter = meter
        self._peer_topic = topics.topic(config.site, config.node, topics.PEER)
        self._stored_claims: dict[Control, Claim] = {}
        self._start()
        self.mailbox = network.subscribe(config.node, self.core.subscriptions)

    def suffer(self, outage: NodeDown, begins: bool) -> None:
        if begins:
            self.is_stopping = outage.stopped and self.is_running
        super().suffer(outage, begins)

    def _start(self) -> None:
        self.core = NodeCore(self.config, self._new_boot())
        self.driver = VirtualDriver(self.config, self.device, self._stored_claims or None)
        self._stored_claims = self.driver.keeper.claims
        self.decision: Decision | None = None
        self.snapshot: Snapshot | None = None
        self.is_stopping = False
        self._decided = RELEASED
        self._write_error: str | None = None

    def cycle(self, now_s: float, time_s: float) -> None:
        decision = self.decision = self.core.step(self._snapshot(now_s, time_s))
        self._decided, self._write_error = decision.setpoint, None
        if decision.peer is not None:
            self._network.publish(self.config.node, self._peer_topic, decision.peer, now_s)
        if decision.action != "hold" and not self.config.read_only:
            refresh = decision.action != "abandon"
            error = self.driver.write(decision.setpoint, now_s, decision.reassert, refresh)
            self._write_error = error if refresh else None

    def wind_down(self, now_s: float) -> None:
        """One step of a clean stop. Like the daemon, it gives up when it gets no further."""
        before = self._decided
        self._decided = self.core.wind_down(self._snapshot(now_s, now_s), self.config.period_s)
        if not self.config.read_only:
            self.driver.write(self._decided, now_s, (), refresh=False)
        self.is_stopping = self._decided != before

    def _snapshot(self, now_s: float, time_s: float) -> Snapshot:
        measurement = meter = device_error = meter_error = None
        try:
            measurement = self.driver.read(now_s)
        except DeviceError as error:
            device_error = str(error)
        if self._meter:
            meter, meter_error = _read(self._meter)
        keeper, adapter = self.driver.keeper, self.driver.adapter
        self.snapshot = Snapshot(
            now_s,
            time_s,
            adapter.describe(keeper.device),
            measurement,
            self.mailbox.collect(),
            meter,
            device_error,
            meter_error,
            self._write_error,
            (),
            None if self.config.read_only else adapter.correction(keeper, self._decided),
        )
        return self.snapshot


class VirtualCoordinator(Shell):
    def __init__(
        self,
        config: CoordinatorConfig,
        folder: Path,
        network: Network,
        seed: int,
        standby: bool = False,
        has_partner: bool = False,
    ) -> None:
        super().__init__(network, seed)
        self.config = config
        self.name = topics.STANDBY if standby else topics.COORDINATOR
        self._has_partner = has_partner
        self.keeper = StoreWriter.open(config, folder, standby)
        self.dispatch: Dispatch | None = None
        self._start()
        self.mailbox = network.subscribe(self.name, self.core.subscriptions)

    def _start(self) -> None:
        standby = self.name == topics.STANDBY
        boot = self._new_boot() + "s" * standby
        self.core = CoordinatorCore(
            self.config, boot, self.keeper.recall(), standby=standby, listens=self._has_partner
        )
        self._is_restored = False

    def limit(self, event: OperatorLimit, begins: bool, now_s: float, time_s: float) -> None:
        """It arrives whatever the network does. A coordinator that is down misses it."""
        if self.is_running:
            self._restore(now_s, time_s)
            book, command = self.core.operator.book, event.as_command("event")
            held = {(each.source, each.quantity, each.value) for each in book.copy(now_s)}
            for quantity, value in command.values().items():
                if begins:
                    book.put(Limit(event.source, quantity, value, command.hold_s), now_s, time_s)
                elif (event.source, quantity, value) in held:  # a study may skip ahead in time
                    book.put(Limit(event.source, quantity, None), now_s, time_s)

    def _restore(self, now_s: float, time_s: float) -> None:
        if not self._is_restored:
            self.keeper.restore(self.core, now_s, time_s)
            self._is_restored = True

    def cycle(self, now_s: float, time_s: float) -> None:
        self._restore(now_s, time_s)
        mail, alarms = self.mailbox.collect(), self.keeper.alarms()
        connected = not self._network.broker_outages
        dispatch = self.dispatch = self.core.step(now_s, time_s, mail, alarms, connected)
        self.keeper.keep(dispatch.records, self.core)
        self.keeper.keep_limits(self.core, now_s, time_s)
        messages = dispatch.messages
        if self._has_partner:
            messages += ((topics.HEARTBEAT, msgspec.json.encode(dispatch.heartbeat)),)
        for leaf, payload in messages:
            topic = topics.topic(self.config.site, topics.COORDINATOR, leaf)
            self._network.publish(self.name, topic, payload, now_s)


def _read(device: Terminal) -> tuple[Measurement | None, str | None]:
    try:
        return device.measure(), None
    except DeviceError as error:
        return None, str(error)
