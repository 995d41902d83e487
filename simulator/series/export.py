"""A downloaded file of any format as one table, with what its format says about that table."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from datetime import tzinfo
from pathlib import Path

from protocols.files.table import Record, Table, append_row
from simulator.series.spec import Quantity, Stamps
from simulator.series.timestamps import DateOrder


@dataclass
class Export:
    table: Table
    kind: str = "CSV"
    preamble: str = ""  # the text above the headings
    zone: tzinfo | None = None  # of times that have no offset
    local_zone: tzinfo | None = None  # of the site, where the times are in another
    date_order: DateOrder | None = None
    is_typical: bool = False  # a typical year, whose year numbers mean nothing
    stamps: Stamps | None = None  # each value is of an interval, and its time is this end of it
    length_column: int | None = None  # each interval's length in seconds
    units: dict[int, str] = field(default_factory=dict)  # by column, where no heading has it
    preferred: dict[Quantity, list[str]] = field(default_factory=dict)  # headings, best first
    entity: str = ""  # the sensor or meter whose rows these are
    notes: list[str] = field(default_factory=list)
    instants: set[int] = field(default_factory=set)  # columns that `stamps` does not apply to

    @property
    def is_state_log(self) -> bool:
        """Home Assistant writes a row when a value changes, and none while it stays."""
        keys = set(self.table.keys)
        return "state" in keys and bool(keys & {"last_changed", "last_updated", "last_updated_ts"})


def table_of(path: Path, headings: list[str], records: Iterable[Record]) -> Table:
    """A table from a format that fixes its own columns, and writes decimals with a point."""
    table = Table(path, headings, [], 1, [], ",", ".")
    for line, cells in records:
        append_row(table, line, cells)
    return table
