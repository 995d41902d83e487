"""The `device:` and `meter:` sections of a node file."""

from typing import Annotated

from msgspec import Meta

from protocols.errors import FieldError
from protocols.files.document import Positive
from protocols.files.typed import Section
from protocols.modbus.codec import Address
from protocols.modbus.url import parse_url

Percent = Annotated[float, Meta(ge=0, le=100)]


class DeviceConfig(Section, frozen=True):
    url: str
    unit: Annotated[int, Meta(ge=0, le=255)] = 1
    profile: str = "sunspec"
    nominal_voltage_v: Positive | None = None  # line to neutral
    revert_s: Annotated[float, Meta(gt=0, le=65_000)] = 30.0
    # These two replace the profile's.
    timeout_s: Annotated[float, Meta(gt=0, le=60)] | None = None
    request_gap_s: Annotated[float, Meta(ge=0, le=10)] | None = None
    sunspec_base: Address | None = None
    sunspec_device: Annotated[int, Meta(ge=1, le=100)] | None = None  # in the chain, from 1
    # Corrections that commissioning finds.
    invert_q_setpoint: bool = False
    invert_q_reading: bool = False
    invert_p_reading: bool = False
    # Nothing else controls this device, so a control found switched on is a leftover of ours.
    sole_controller: bool = False
    flash_writes_per_day: Annotated[int, Meta(ge=1, le=100_000)] = 50
    # A hybrid's battery is not made to discharge below the first, or to charge above the second.
    soc_min_pct: Percent | None = None
    soc_max_pct: Percent | None = None

    def __post_init__(self) -> None:
        if self.soc_max_pct is not None and self.soc_max_pct <= (self.soc_min_pct or 0):
            raise FieldError("must be above soc_min_pct", "soc_max_pct")
        if parse_url(self.url, "url").scheme != "tcp" and not 1 <= self.unit <= 247:
            raise FieldError(
                "an RTU unit id is 1 to 247; 0 would address every device on the line", "unit"
            )
