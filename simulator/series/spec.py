"""The keys of a time series that is read from a file. docs/study/time-series.md explains them."""

from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

from protocols.errors import FieldError, suggest
from protocols.files.document import Positive
from protocols.files.numbers import DecimalMark
from protocols.files.typed import Section
from simulator.series.timestamps import DateOrder
from simulator.series.units import UNIT_NAMES, unit_named

Quantity = Literal["load", "sun"]
Stamps = Literal["start", "end"]


class SeriesSpec(Section, frozen=True):
    """A time series' file, with whatever the file itself leaves open."""

    file: str
    column: str | None = None
    time_column: str | None = None
    unit: str | None = None
    base_kw: Positive | None = None  # the power that counts as 1; the default is the peak
    time_zone: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    max_gap_s: Positive | None = None
    entity: str | None = None  # whose rows to read, where several sensors or meters share a file
    sheet: str | None = None  # of a workbook, or a file in a zip archive
    counter: bool | None = None  # the values are a meter's running total
    stamps: Stamps | None = None  # each value is of an interval, and its time is this end of it
    interpolation: Literal["linear", "hold"] | None = None

    def __post_init__(self) -> None:
        if self.unit is not None and unit_named(self.unit) is None:
            raise FieldError(f"unknown unit '{self.unit}'; use {UNIT_NAMES}", "unit")
        if self.time_zone is not None:
            try:
                ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError):
                cure = suggest(self.time_zone, sorted(available_timezones()))
                message = f"unknown time zone '{self.time_zone}'; {cure}"
                raise FieldError(message, "time_zone") from None

    @property
    def zone(self) -> ZoneInfo | None:
        return ZoneInfo(self.time_zone) if self.time_zone else None
