"""What can happen during a run, and the order in which it happens."""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Annotated, Literal

from msgspec import Meta

from protocols.errors import FieldError
from protocols.files.document import Fraction, NonNegative, Positive
from protocols.files.typed import Section
from protocols.mqtt.limits import LONGEST_HOLD_S, OPERATOR, LimitCommand, Source, is_source_name
from protocols.mqtt.messages import Command
from simulator.plant.behaviour import Behaviour

Scale = Annotated[float, Meta(ge=0, le=1000)]
SourceVoltage = Annotated[float, Meta(ge=0.5, le=1.5)]
Delay = Annotated[float, Meta(ge=0, le=3600)]
DeviceFault = Literal["silent", "frozen", "ignoring"]
_Cap = Annotated[float, Meta(ge=0, le=1e9)]
_SAME_MOMENT_S = 1e-9


class Happening(Section, frozen=True, kw_only=True, tag_field="kind"):
    at_s: NonNegative


class Outage(Happening, frozen=True, kw_only=True):
    for_s: Positive | None = None  # default: to the end of the run


class LoadStep(Happening, frozen=True, kw_only=True, tag="load"):
    """A scale replaces the one in force; steps do not multiply."""

    scale: Scale | None = None
    p_scale: Scale | None = None
    q_scale: Scale | None = None
    buses: tuple[str, ...] = ()  # default: all

    def __post_init__(self) -> None:
        if (self.scale, self.p_scale, self.q_scale) == (None, None, None):
            raise FieldError("'scale' is missing; add it, or p_scale or q_scale")


class SunStep(Happening, frozen=True, kw_only=True, tag="sun"):
    scale: Scale  # of `available_kw`
    inverters: tuple[str, ...] = ()  # default: all solar ones


class SourceStep(Happening, frozen=True, kw_only=True, tag="source"):
    voltage_pu: SourceVoltage


class LineSwitch(Happening, frozen=True, kw_only=True, tag="line"):
    line: str
    closed: bool


class DeviceDown(Outage, frozen=True, kw_only=True, tag="device-down"):
    """Only its Modbus side fails. The converter runs on, and so do its timers."""

    node: str
    fault: DeviceFault = "silent"


class BehaviourChange(Outage, frozen=True, kw_only=True, tag="behaviour"):
    behaviour: Behaviour
    nodes: tuple[str, ...] = ()  # default: all

    def __post_init__(self) -> None:
        if self.behaviour.timer is not None and (self.at_s or self.for_s):
            raise FieldError(
                "a device keeps its timer; move this key to the device", "behaviour", "timer"
            )


class NodeDown(Outage, frozen=True, kw_only=True, tag="node-down"):
    node: str  # or `coordinator`, or `coordinator-standby`
    frozen: bool = False  # it is suspended and resumed, instead of killed and restarted
    stopped: bool = False  # it is asked to stop, and releases its device first

    def __post_init__(self) -> None:
        if self.frozen and self.stopped:
            raise FieldError("give frozen or stopped, not both", "stopped")


class Partition(Outage, frozen=True, kw_only=True, tag="partition"):
    nodes: Annotated[tuple[str, ...], Meta(min_length=1)]
    one_way: bool = False  # they still hear the rest


class BrokerDown(Outage, frozen=True, kw_only=True, tag="broker-down"):
    pass


class Weather(Section, frozen=True, kw_only=True):
    """What the network does to each message, on its way to each receiver."""

    loss: Fraction = 0.0
    delay_s: Delay = 0.0
    jitter_s: Delay = 0.0  # up to this much more, so messages can overtake each other
    duplicate: Fraction = 0.0


class NetworkChange(Happening, frozen=True, kw_only=True, tag="network"):
    network: Weather


class OperatorCommand(Happening, frozen=True, kw_only=True, tag="command"):
    node: str
    action: Literal["set", "release", "pause", "resume"]
    p_w: float | None = None
    q_var: float | None = None
    voltage_v: Positive | None = None
    hold_s: Annotated[float, Meta(gt=0, le=86_400)] | None = None

    def as_command(self, command_id: str) -> Command:
        return Command(command_id, self.action, self.p_w, self.q_var, self.voltage_v, self.hold_s)


class OperatorLimit(Outage, frozen=True, kw_only=True, tag="limit"):
    """On the whole site. It replaces what the same source said about the same quantity."""

    generation_kw: _Cap | None = None
    export_kw: _Cap | None = None
    q_kvar: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None  # at the source
    source: Source = OPERATOR

    def __post_init__(self) -> None:
        if (self.generation_kw, self.export_kw, self.q_kvar) == (None, None, None):
            raise FieldError("it limits nothing; add generation_kw, export_kw or q_kvar")
        if not is_source_name(self.source):
            raise FieldError("this cannot be the name of a source; choose another", "source")

    def as_command(self, command_id: str) -> LimitCommand:
        kilo = (self.generation_kw, self.export_kw, self.q_kvar)
        generation_w, export_w, q_var = (None if each is None else 1e3 * each for each in kilo)
        hold_s = self.for_s and min(self.for_s, LONGEST_HOLD_S)
        return LimitCommand(command_id, "limit", generation_w, export_w, q_var, hold_s, self.source)


Event = (
    LoadStep
    | SunStep
    | SourceStep
    | LineSwitch
    | DeviceDown
    | BehaviourChange
    | NodeDown
    | Partition
    | BrokerDown
    | NetworkChange
    | OperatorCommand
    | OperatorLimit
)


class Timeline:
    """Each event as it begins, and each outage again as it ends."""

    def __init__(self, events: Iterable[Event]) -> None:
        edges: list[tuple[float, bool, Event]] = []
        for event in events:
            edges.append((event.at_s, True, event))
            if isinstance(event, Outage) and event.for_s is not None:
                edges.append((event.at_s + event.for_s, False, event))
        self._edges = deque(sorted(edges, key=lambda edge: edge[:2]))
        self.last_s = 0.0  # of the newest edge that has passed

    def is_due(self, time_s: float) -> bool:
        return bool(self._edges) and self._edges[0][0] <= time_s + _SAME_MOMENT_S

    def due(self, time_s: float) -> Iterator[tuple[Event, bool]]:
        """The edges up to `time_s`, each once, with whether the event begins there."""
        while self.is_due(time_s):
            self.last_s, begins, event = self._edges.popleft()
            yield event, begins
