"""The JSON payloads. Readers ignore keys that they do not know, so later releases may add some."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Raw, Struct

from protocols.device import DeviceInfo, Ratings
from protocols.mqtt.limits import LimitInForce

FORMAT = 1

Mode = Literal["active", "fallback", "manual", "paused", "asleep", "no-device", "standby"]
Role = Literal["inverter", "meter", "dc-converter", "coordinator"]


class Delivery(Struct, frozen=True, gc=False):
    """A message as it came from the broker, not yet trusted."""

    topic: str
    payload: bytes
    retained: bool = False


class Info(Struct, frozen=True, kw_only=True):
    """Who a node is. Retained."""

    format: int = FORMAT
    site: str
    node: str
    boot: str
    role: Role
    device: DeviceInfo | None = None
    ratings: Ratings | None = None
    law: str
    neighbours: tuple[str, ...] = ()
    versions: dict[str, str] = {}
    period_s: float
    nominal_voltage_v: float | None = None
    voltage_band_pu: tuple[float, float] = (0.95, 1.05)
    commands: bool = False
    read_only: bool = False


class Telemetry(Struct, frozen=True, gc=False):
    """One cycle of a node. `time` is the sender's clock in Unix seconds, for display only."""

    seq: int
    time: float
    mode: Mode
    voltage_v: float | None = None
    voltage_pu: float | None = None
    p_w: float | None = None
    q_var: float | None = None
    frequency_hz: float | None = None
    p_setpoint_w: float | None = None
    q_setpoint_var: float | None = None
    voltage_setpoint_v: float | None = None
    soc_pct: float | None = None
    curtailing: bool = False  # P stands at a limit that this node set
    limited: tuple[str, ...] = ()  # why the safety gate changed what was asked
    alarms: tuple[str, ...] = ()
    reason: str | None = None  # for `fallback` or `no-device`: a listener may have missed the event


class CoordinatorTelemetry(Struct, frozen=True):
    """One cycle of the coordinator. `report` holds its law's own figures."""

    seq: int
    time: float
    mode: Mode
    nodes: int
    alarms: tuple[str, ...] = ()
    report: dict[str, Any] = {}
    limits: tuple[LimitInForce, ...] = ()
    standby: bool = False  # it was started as the standby


class Event(Struct, frozen=True):
    """A new mode, an alarm raised, or an alarm cleared. `name` is the mode's or the alarm's.

    A change of an operator's limit has the kind `mode` and the name `limit`.
    """

    time: float
    kind: Literal["mode", "alarm", "clear"]
    name: str
    reason: str
    mode: Mode


class Peer(Struct, frozen=True, gc=False, omit_defaults=True):
    """A law's message. `seq` rises within one `boot`; the law defines `body`."""

    format: int
    law: str
    boot: Annotated[str, Meta(max_length=64)]
    seq: Annotated[int, Meta(ge=0)]
    body: Raw
    term: Annotated[int, Meta(ge=0)] = 0  # rises with each takeover between two coordinators


class Command(Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """An operator's order. Unknown keys are refused: a misspelt setpoint must not pass."""

    id: Annotated[str, Meta(min_length=1, max_length=128)]
    action: Literal["set", "release", "pause", "resume"]
    p_w: float | None = None
    q_var: float | None = None
    voltage_v: Annotated[float, Meta(gt=0)] | None = None
    hold_s: Annotated[float, Meta(gt=0, le=86_400)] | None = None


class CommandResult(Struct, frozen=True):
    """The answer to a command. `id` is null when the command's own could not be read."""

    id: str | None
    ok: bool
    reason: str
