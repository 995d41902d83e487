"""What a site's two coordinators tell each other in every cycle."""

from typing import Annotated

from msgspec import Meta, Struct

from protocols.mqtt.limits import Quantity, Source
from protocols.mqtt.messages import FORMAT

_Count = Annotated[int, Meta(ge=0, le=2**53)]
_Value = Annotated[float, Meta(ge=-1e12, le=1e12)]
_Seconds = Annotated[float, Meta(ge=0, le=1e10)]


class Limit(Struct, frozen=True, omit_defaults=True):
    """One source's last word on one quantity. The coordinator's state folder holds these too."""

    source: Source
    quantity: Quantity
    value: _Value | None  # None once it is released, so that an older copy cannot bring it back
    hold_s: _Seconds | None = None  # None has no expiry
    then: _Value | None = None  # the value after the expiry
    is_share: bool = False  # the values are fractions of the fleet's rated P
    version: _Count = 0  # the higher one replaces the lower
    left_s: _Seconds | None = None  # of `hold_s`, at the time of writing


class Heartbeat(Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    boot: Annotated[str, Meta(max_length=64)]
    seq: _Count
    term: _Count  # its own while it is in control, and otherwise the highest that it knows
    in_control: bool
    nodes: _Count  # how many it hears
    law_failed: bool = False
    limits: tuple[Limit, ...] = ()
