"""NEM12, the interval data of Australian meters."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from protocols.errors import InputError, suggest
from protocols.files.table import Record, split_records
from simulator.series.export import Export, table_of
from simulator.series.spec import SeriesSpec
from simulator.series.timestamps import fixed_zone
from simulator.series.units import unit_named

# Some operators leave out the 100 record.
_START = re.compile(r"(?:sep=.\W*)?(100,NEM1([23])|200,\w{10},\w*,\w*,\w\w,)", re.IGNORECASE)
_NULL = "N"  # the quality of an interval that has no data


@dataclass
class _Day:
    line: int
    unit: str
    minutes: int
    values: list[str]


@dataclass
class _Channel:
    meter: str  # its NMI
    suffix: str  # E1 is the first register of import, and B1 of export
    days: dict[str, _Day] = field(default_factory=dict)
    revised: int = 0  # days that a later version replaced


def read(path: Path, text: str, spec: SeriesSpec) -> Export | None:
    found = _START.match(re.sub("[;\t]", ",", re.sub('[" \n]', "", text[:300])))
    if found is None:
        return None
    if found[2] == "3":
        raise InputError(f"{path}: NEM13 holds only totals over months; ask for the NEM12 file")
    delimiter, records = split_records(path, text)
    channel = _choose(path, _channels(path, records), spec)
    unit = next(iter(channel.days.values())).unit
    if unit_named(unit) is None:
        message = f"channel {channel.suffix} is in {unit}, which is no active energy or power"
        raise InputError(f"{path}: {message}; set column to another, such as E1")
    headings = ["start", "length", channel.suffix]
    table = table_of(path, headings, _intervals(path, channel, unit))
    if delimiter != ",":  # saved again by a spreadsheet, perhaps with decimal commas
        table.delimiter, table.decimal = delimiter, spec.decimal
    # The market keeps Australian Eastern Standard Time. Western Australia is outside it.
    zone = fixed_zone(8 if spec.time_zone == "Australia/Perth" else 10)
    export = Export(table, "NEM12", zone=zone, stamps="start", length_column=1, units={2: unit})
    export.entity = channel.meter
    if channel.revised:
        export.notes.append(f"{channel.revised:,} days come twice, and the later version is used")
    if channel.suffix.startswith("E"):
        export.preferred = {"load": [channel.suffix]}
    else:
        export.preferred = {"sun": [channel.suffix]}
    return export


def _channels(path: Path, records: Iterator[Record]) -> list[_Channel]:
    channels: dict[tuple[str, str], _Channel] = {}
    details: list[str] = []
    day = None
    for line, cells in records:
        try:
            if cells[0] == "200":
                details, day = cells, None
            elif cells[0] == "300":
                day = _day(line, cells, details[7], int(details[8]))
                key = details[1], details[4].upper()
                channel = channels.setdefault(key, _Channel(*key))
                channel.revised += cells[1] in channel.days
                channel.days[cells[1]] = day
            elif cells[0] == "400" and day and cells[3] == _NULL:
                for index in range(int(cells[1]) - 1, int(cells[2])):
                    day.values[index] = ""
        except (IndexError, ValueError, ZeroDivisionError):
            message = f"this {cells[0]} record does not fit the interval of its 200 record"
            raise InputError(f"{path}: row {line}: {message}; ask for the file again") from None
    if not channels:
        raise InputError(f"{path}: this NEM12 file has no readings (300 records)")
    return list(channels.values())


def _day(line: int, cells: list[str], unit: str, minutes: int) -> _Day:
    count = 1440 // minutes
    values, quality = cells[2 : 2 + count], "".join(cells[2 + count : 3 + count]) or "A"
    if len(values) < count or 1440 % minutes or minutes < 0 or not quality[0].isalpha():
        raise ValueError(line)
    return _Day(line, unit, minutes, [""] * count if quality == _NULL else values)


def _choose(path: Path, channels: list[_Channel], spec: SeriesSpec) -> _Channel:
    meters = list(dict.fromkeys(channel.meter for channel in channels))
    if spec.entity not in meters and (spec.entity or len(meters) > 1):
        raise InputError(f"{path}: which meter? Set entity; {suggest(spec.entity or '', meters)}")
    by_suffix = {c.suffix: c for c in channels if c.meter == (spec.entity or meters[0])}
    active = [suffix for suffix in by_suffix if suffix[:1] in "EB"] or list(by_suffix)
    wanted = spec.column.upper() if spec.column else active[0] if len(active) == 1 else ""
    if wanted not in by_suffix:
        question = "which channel? Set column (E is import, B is export)"
        raise InputError(f"{path}: {question}; {suggest('', by_suffix)}")
    return by_suffix[wanted]


def _intervals(path: Path, channel: _Channel, unit: str) -> Iterator[Record]:
    for date, day in sorted(channel.days.items()):
        if day.unit.lower() != unit.lower():
            message = f"the unit changes from {unit} to {day.unit}; split the file here"
            raise InputError(f"{path}: row {day.line}: {message}")
        for index, value in enumerate(day.values):
            hour, minute = divmod(index * day.minutes, 60)
            yield day.line, [f"{date}:{hour:02}{minute:02}", str(60 * day.minutes), value]
