"""What the monitor knows of one node, and how far that can still be believed."""

from collections import deque
from typing import Literal

from msgspec import Struct

from protocols.mqtt.messages import CoordinatorTelemetry, Info, Mode, Telemetry
from voltmesh.monitor.history import History

# `waiting`: not due yet. `unknown`: the monitor has no broker, so the node may be well or not.
EntryKind = Literal["mode", "alarm", "clear", "contact"]
State = Literal["live", "waiting", "silent", "offline", "unknown"]
Side = Literal["below", "in", "above"]

MAX_NODE_EVENTS = 30
_MAX_REASONS = 32
_MISSED_PERIODS = 3
_LEAST_PATIENCE_S = 3.0  # a fast node is not stale for one hiccup of the network
_CHARTED = (
    *("voltage_pu", "p_w", "q_var"),
    *("p_setpoint_w", "q_setpoint_var", "voltage_v", "voltage_setpoint_v"),
)


def side_of_band(voltage_pu: float, band_pu: tuple[float, float]) -> Side:
    """Judged as shown: a law that holds the limit exactly must not flicker across it."""
    voltage_pu, low_pu, high_pu = (round(each_pu, 3) for each_pu in (voltage_pu, *band_pu))
    return "below" if voltage_pu < low_pu else "above" if voltage_pu > high_pu else "in"


class Entry(Struct, frozen=True, gc=False):
    """A line of the event list: a node's own event, or a `contact` that the monitor saw change."""

    id: int
    at_s: float
    node: str | None
    kind: EntryKind
    name: str
    reason: str


class Node:
    """All times are those of arrival, on the monitor's monotonic clock."""

    def __init__(self, name: str, now_s: float) -> None:
        self.name = name
        self.info: Info | None = None
        self.telemetry: Telemetry | None = None
        self.coordination: CoordinatorTelemetry | None = None  # the coordinator's telemetry
        self.online = True  # until its status or its will says otherwise
        self.heard_s: float | None = None  # the newest telemetry
        self.expected_s: float | None = now_s  # since when it could be heard; None: no broker
        self.reported_lost = False
        self.events: deque[Entry] = deque(maxlen=MAX_NODE_EVENTS)
        self.reasons: dict[str, str] = {}  # by the name of the mode or alarm
        self.history = History()

    @property
    def cycle(self) -> Telemetry | CoordinatorTelemetry | None:
        return self.telemetry or self.coordination

    @property
    def is_converter(self) -> bool:
        return self.info is not None and self.info.role in ("inverter", "dc-converter")

    def state(self, now_s: float) -> State:
        if self.expected_s is None:
            return "unknown"
        if not self.online:
            return "offline"
        patience_s = max(
            _LEAST_PATIENCE_S, _MISSED_PERIODS * self.info.period_s if self.info else 0
        )
        if self.heard_s is None or self.heard_s < self.expected_s:
            return "waiting" if now_s - self.expected_s <= patience_s else "silent"
        return "live" if now_s - self.heard_s <= patience_s else "silent"

    def is_stale(self, now_s: float) -> bool:
        """Whether `telemetry` is missing, or no longer says how things are."""
        return self.state(now_s) != "live"

    def fresh(self, now_s: float) -> Telemetry | None:
        return None if self.is_stale(now_s) else self.telemetry

    def mode(self, now_s: float) -> Mode | None:
        return None if self.cycle is None or self.is_stale(now_s) else self.cycle.mode

    def age_s(self, now_s: float) -> float | None:
        return None if self.heard_s is None else round(now_s - self.heard_s, 2)

    def band_side(self, now_s: float) -> Side | None:
        telemetry = self.fresh(now_s)
        if telemetry is None or telemetry.voltage_pu is None or self.info is None:
            return None
        return side_of_band(telemetry.voltage_pu, self.info.voltage_band_pu)

    def hear(self, cycle: Telemetry | CoordinatorTelemetry, now_s: float) -> None:
        if self.cycle:  # what has ended may come again for another reason, with its event missed
            for ended in {self.cycle.mode, *self.cycle.alarms} - {cycle.mode, *cycle.alarms}:
                self.reasons.pop(ended, None)
        if isinstance(cycle, Telemetry):
            self.telemetry = cycle
        else:
            self.coordination = cycle
        # The will of an old connection can come after the new one's `online`.
        self.heard_s, self.online = now_s, True

    def note(self, entry: Entry) -> None:
        self.events.append(entry)
        if entry.kind == "contact":
            return
        self.reasons.pop(entry.name, None)
        if entry.kind != "clear":
            self.reasons[entry.name] = entry.reason
        if len(self.reasons) > _MAX_REASONS:
            del self.reasons[next(iter(self.reasons))]

    def sample(self, now_s: float) -> None:
        telemetry = self.fresh(now_s)
        self.history.append(now_s, {name: getattr(telemetry, name, None) for name in _CHARTED})
