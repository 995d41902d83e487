"""What goes into a node's core each cycle, and what comes out."""

from typing import Literal

from msgspec import Struct

from protocols.device import Control, DeviceInfo, Measurement, Setpoint
from protocols.mqtt.messages import CommandResult, Delivery, Event, Telemetry

Action = Literal[
    "write",  # the setpoint, as far as it changed or a timer needs it
    "reassert",  # the same, and take anew the controls that the device does not seem to follow
    "hold",  # nothing: a reading was missed
    "abandon",  # the setpoint is on its way to a release: write it, but refresh no timer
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
    # What the device holds of ours, where that is not the last decision: a write failed, a timer
    # fired, or an earlier run left it.
    in_force: Setpoint | None = None


class Decision(Struct, frozen=True, gc=False):
    action: Action
    setpoint: Setpoint
    telemetry: Telemetry
    peer: bytes | None = None
    events: tuple[Event, ...] = ()
    results: tuple[CommandResult, ...] = ()
    reassert: tuple[Control, ...] = ()
