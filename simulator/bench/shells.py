"""The daemons' shells in virtual time. Like the real ones, they only move data."""

from abc import ABC, abstractmethod
from pathlib import Path

from controller.config import CoordinatorConfig, NodeConfig
from controller.coordinator import CoordinatorCore, Dispatch, StoreWriter
from controller.node import NodeCore
from controller.node.cycle import Decision, Snapshot
from protocols.device import RELEASED, DeviceError, Measurement, Setpoint
from protocols.mqtt import topics
from simulator.bench.network import Mailbox, Network
from simulator.plant.events import NodeDown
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
        self._start()
        self.mailbox = network.subscribe(config.node, self.core.subscriptions)

    def _start(self) -> None:
        self.core = NodeCore(self.config, self._new_boot())
        self.decision: Decision | None = None
        self._written = RELEASED

    def cycle(self, now_s: float, time_s: float) -> None:
        measurement, device_error = _read(self.device)
        meter, meter_error = _read(self._meter) if self._meter else (None, None)
        snapshot = Snapshot(
            now_s,
            time_s,
            self.device.info,
            measurement,
            self.mailbox.collect(),
            meter,
            device_error,
            meter_error,
        )
        decision = self.decision = self.core.step(snapshot)
        if decision.peer is not None:
            self._network.publish(self.config.node, self._peer_topic, decision.peer, now_s)
        if decision.action == "abandon":
            self._written = RELEASED  # every simulated control has a timer
        elif decision.action != "hold" and not self.config.read_only:
            self._write(decision.setpoint)

    def _write(self, setpoint: Setpoint) -> None:
        """A control that this run of the daemon never took is not its to release."""
        command, revert_s, before = self.device.command, self.config.device.revert_s, self._written
        if setpoint.q_var is not None or before.q_var is not None:
            command("q", setpoint.q_var, revert_s)
        if setpoint.p_limit_w is not None or before.p_limit_w is not None:
            command("p_limit", setpoint.p_limit_w, revert_s)
        if setpoint.p_set_w is not None or before.p_set_w is not None:
            command("p_set", setpoint.p_set_w, revert_s)
        if setpoint.voltage_v is not None or before.voltage_v is not None:
            command("voltage", setpoint.voltage_v, revert_s)
        self._written = setpoint


class VirtualCoordinator(Shell):
    def __init__(
        self, config: CoordinatorConfig, folder: Path, network: Network, seed: int
    ) -> None:
        super().__init__(network, seed)
        self.config = config
        self.keeper = StoreWriter.open(config, folder)
        self.dispatch: Dispatch | None = None
        self._start()
        self.mailbox = network.subscribe(topics.COORDINATOR, self.core.subscriptions)

    def _start(self) -> None:
        self.core = CoordinatorCore(self.config, self._new_boot(), self.keeper.recall())

    def cycle(self, now_s: float, time_s: float) -> None:
        mail, alarms = self.mailbox.collect(), self.keeper.alarms()
        dispatch = self.dispatch = self.core.step(now_s, time_s, mail, alarms)
        self.keeper.keep(dispatch.records, self.core)
        for leaf, payload in dispatch.messages:
            topic = topics.topic(self.config.site, topics.COORDINATOR, leaf)
            self._network.publish(topics.COORDINATOR, topic, payload, now_s)


def _read(device: Terminal) -> tuple[Measurement | None, str | None]:
    try:
        return device.measure(), None
    except DeviceError as error:
        return None, str(error)
