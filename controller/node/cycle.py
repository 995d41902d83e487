"""What goes into a node's core each cycle, and what comes out."""

from typing import Literal

from msgspec import Struct

from protocols.device import DeviceInfo, Measurement, Setpoint
from protocols.mqtt.messages import CommandResult, Delivery, Event, Telemetry

Action = Literal[
    "write",  # the setpoint, as far as it changed or a timer needs it
    "reassert",  # all of it, enables included: the device does not seem to follow
    "hold",  # nothing: a reading was missed
    "abandon",  # let the device's timers fire, and release what has none
]


class Snapshot(Struct, frozen=True, gc=False):
    now_s: float  # monotonic
    time_s: float  # the wall clock. It stamps messages and decides nothing.
    device: DeviceInfo | None
    measurement: Measurement | None
    deliveries: tuple[Delivery, ...] = ()  # since the last cycle
    meter: Measurement | None = None
    device_error: str | None = None
    meter_error: str | None = None
    write_error: str | None = None  # of the last cycle's write
    alarms: tuple[tuple[str, str], ...] = ()  # the shell's own: name and reason


class Decision(Struct, frozen=True, gc=False):
    action: Action
    setpoint: Setpoint
    telemetry: Telemetry
    peer: bytes | None = None
    events: tuple[Event, ...] = ()
    results: tuple[CommandResult, ...] = ()
