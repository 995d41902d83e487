"""The times of a table's rows, as seconds on a steady clock."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo
from functools import cached_property
from itertools import pairwise
from statistics import median_low

from protocols.errors import InputError
from protocols.files.table import Table
from simulator.series.calendar_time import as_typical_year, standard_time, with_zone
from simulator.series.export import Export
from simulator.series.series import DAY_S, epoch_s, later
from simulator.series.time_columns import (
    SPREADSHEET_DAYS,
    TIME_WORDS,
    UNIT_S,
    TimeCells,
    find_time_cells,
    from_serial,
    names_time,
    numbers_of_time,
)
from simulator.series.timestamps import (
    DateOrder,
    clock_s,
    compact_timestamp,
    order_named_in,
    parse_timestamp,
    possible_orders,
    zone_named_in,
)

__all__ = ["TIME_WORDS", "TimeAxis", "check_gaps", "check_rising", "read_time_axis", "read_times"]

_NUMBER = re.compile(r"[-+]?[\d.,]+([ '\u00a0\u202f]\d{3}[\d.,]*)*([eE][-+]?\d+)?")
_UNIX_S = (1e8, 1e10)  # 1973 to 2286
_LATEST_UNIX_S = 2.2e9  # 2039
SHORT_GAP_S = 900.0  # bridged without being asked, in a file with dates


@dataclass(frozen=True)
class TimeAxis:
    columns: list[int]
    times_s: list[float]  # from the first row where there are dates
    first_time: datetime | None
    from_midnight: bool = False  # times of day without a date
    is_typical: bool = False
    are_ends: bool = False  # intervals end at these times

    @cached_property
    def usual_step_s(self) -> float:
        return median_low([after - before for before, after in pairwise(self.times_s)] or [0.0])

    def of_rows(self, rows: Sequence[int]) -> "TimeAxis":
        """With dates, time 0 moves to the first of `rows`."""
        zero_s = self.times_s[rows[0]] if self.first_time else 0.0
        first_time = self.first_time and later(self.first_time, zero_s)
        times_s = [self.times_s[row] - zero_s for row in rows]
        return replace(self, times_s=times_s, first_time=first_time)


def read_time_axis(
    table: Table,
    column: str | None = None,
    zone: tzinfo | None = None,
    order: DateOrder | None = None,
) -> TimeAxis:
    """The times of a table whose rows must be in order."""
    axis = read_times(Export(table), find_time_cells(table, column), zone, order)
    check_rising(table, axis)
    return axis


def read_times(
    export: Export, cells: TimeCells, zone: tzinfo | None, order: DateOrder | None
) -> TimeAxis:
    """Times from seconds, times of day, Unix times or dates, in the order of the rows."""
    table, column, first = export.table, cells.columns[0], cells.texts[0]
    are_ends = export.stamps == "end" if export.stamps else cells.are_ends
    if re.fullmatch(r"[\d:.,]+ ?([ap]\.?m\.?)?", first, re.I) and re.match(
        r"\d\d?(:| ?[apAP])", first
    ):
        times_s = _from_clock(table, column, cells.texts)
        return TimeAxis(cells.columns, times_s, None, from_midnight=True, are_ends=are_ends)
    if _NUMBER.fullmatch(first) and not re.fullmatch(r"\d+\.\d\d?\.\d\d(\d\d)?\.?", first):
        moments = _compact_dates(table, column, cells.texts, order) or _dated_numbers(table, column)
        if moments is None:
            return _elapsed(table, column, are_ends)
    else:
        order = order or export.date_order or order_named_in(table.headings[column])
        moments = _from_dates(table, column, cells.texts, order)
    for row, moment in enumerate(moments):
        if not 1900 <= moment.year <= 2300:
            raise table.error(row, column, f"the year is {moment.year}; check the date")
    typical = as_typical_year(moments, are_ends, export.is_typical or not cells.has_year)
    if typical and zone:
        zone = standard_time(zone)
    stated = export.zone or _zone_in_table(table, cells.columns)
    moments = with_zone(table, column, typical or moments, stated or zone, are_ends)
    local = zone or export.local_zone
    first_time = moments[0].astimezone(local) if local and moments[0].tzinfo else moments[0]
    if first_time.tzinfo is None:
        times_s = [(moment - first_time).total_seconds() for moment in moments]
    else:
        first_s = epoch_s(first_time)
        times_s = [moment.timestamp() - first_s for moment in moments]
    return TimeAxis(cells.columns, times_s, first_time, False, bool(typical), are_ends)


def check_rising(table: Table, axis: TimeAxis) -> None:
    for row, (before_s, after_s) in enumerate(pairwise(axis.times_s), start=1):
        if after_s <= before_s:
            text = " ".join(table.rows[row][column] for column in axis.columns)
            message = f"'{text}' is not later than the row before; sort the rows by time "
            raise table.error(row, axis.columns[0], message + "and remove repeats" + _hint(axis))


def check_gaps(
    table: Table,
    axis: TimeAxis,
    rows: list[int],
    max_gap_s: float | None,
    length_s: Callable[[int, int], float] | None = None,
) -> list[float]:
    """Refuse a long hole between `rows`, and return the lengths of those that may be bridged.

    Uneven seconds are corners that someone chose, not holes. `length_s` may say that less than
    the whole time between two rows is unknown.
    """
    times_s, usual_s = axis.times_s, axis.usual_step_s
    regular = sum(abs(b - a - usual_s) <= 0.1 * usual_s for a, b in pairwise(times_s))
    is_dated = axis.first_time is not None
    if max_gap_s or regular > (0.5 if is_dated else 0.74) * (len(times_s) - 1):
        longest_step_s = 1.5 * usual_s
    else:
        longest_step_s = max(10 * usual_s, 3600) if is_dated else float("inf")
    gaps = [
        (length_s(before, after) if length_s else times_s[after] - times_s[before], before, after)
        for before, after in pairwise(rows)
        if after > before + 1 or times_s[after] - times_s[before] > longest_step_s
    ]
    allowed_s = max_gap_s or (SHORT_GAP_S if is_dated else 0.0)
    if refused := [gap for gap in gaps if gap[0] > allowed_s]:
        gap_s, before, after = refused[0]
        if after > before + 1:
            message = f"a gap of {gap_s:.10g} s: the value is missing"
        else:
            message = f"a gap of {gap_s:.10g} s before this row, where rows are {usual_s:g} s apart"
        others = f" and {len(refused) - 1:,} more" if len(refused) > 1 else ""
        message += f"; fill it, or set max_gap_s: {max(refused)[0]:.10g} to bridge it{others}"
        hint = _hint(axis) if after == before + 1 and abs(gap_s - usual_s - 3600) < 1 else ""
        raise table.error(before + 1, None, message + hint)
    return [gap_s for gap_s, _, _ in gaps if gap_s]


def _zone_in_table(table: Table, columns: list[int]) -> tzinfo | None:
    """In a heading of the time, or in a column that gives the same zone in every row."""
    texts = [table.headings[column] for column in columns]
    for column, key in enumerate(table.keys):
        if key in ("tz", "timezone", "time_zone") and len({row[column] for row in table.rows}) == 1:
            texts.append(table.rows[0][column])
    return next(filter(None, map(zone_named_in, texts)), None)


def _hint(axis: TimeAxis) -> str:
    if axis.first_time is None or axis.first_time.tzinfo is not None:
        return ""
    return ". If the clocks changed here, set time_zone, such as Europe/Berlin"


def _unit_s(table: Table, column: int) -> float | None:
    words = table.keys[column].split("_")
    return UNIT_S.get(words[-1], UNIT_S.get(words[0]))


def _compact_dates(
    table: Table, column: int, texts: list[str], order: DateOrder | None
) -> list[datetime] | None:
    """202506211000 is a date. As Unix time it would lie in 1976, and 2025062110 in 2034."""
    if _unit_s(table, column) in (0.001, 1.0) or re.search("unix|epoch", table.keys[column]):
        return None
    with suppress(ValueError):
        if compact_timestamp(texts[0]):
            return _from_dates(table, column, texts, "ymd")
    with suppress(ValueError):  # perhaps with a year of two digits
        if all(len(text) == 10 and compact_timestamp(f"20{text}") for text in texts):
            if order == "ymd" or int(texts[0]) > _LATEST_UNIX_S:
                return _from_dates(table, column, [f"20{text}" for text in texts], "ymd")
            cure = "set date_order: ymd for the first, or head the column time_s for the second"
            raise table.error(0, column, f"'{texts[0]}' may be YYMMDDhhmm or Unix time; {cure}")
    return None


def _dated_numbers(table: Table, column: int) -> list[datetime] | None:
    """Unix times or a spreadsheet's serial dates. None if the numbers count from 0."""
    numbers, unit_s = numbers_of_time(table, column), _unit_s(table, column)
    low, high = min(numbers), max(numbers)
    is_serial = unit_s in (None, DAY_S) and SPREADSHEET_DAYS[0] < low <= high < SPREADSHEET_DAYS[1]
    if is_serial and (high - low < len(numbers) - 1 or re.search("date|datum", table.keys[column])):
        return [from_serial(number) for number in numbers]
    if unit_s is None:
        unit_s = next((each for each in (1e-9, 1e-6, 1e-3) if low * each > _UNIX_S[0]), 1.0)
    if numbers[0] * unit_s <= _UNIX_S[0]:
        return None
    for row, number in enumerate(numbers):
        if not _UNIX_S[0] < number * unit_s < _UNIX_S[1]:
            raise table.error(row, column, "is no time; write seconds from 0, or 2025-06-01 12:00")
    if not names_time(table.headings[column]) and _unit_s(table, column) is None:
        raise table.error(None, column, "may be Unix time; if so, head it time. Or set time_column")
    return [datetime.fromtimestamp(number * unit_s, UTC) for number in numbers]


def _elapsed(table: Table, column: int, are_ends: bool) -> TimeAxis:
    numbers, unit_s = numbers_of_time(table, column), _unit_s(table, column)
    heading = table.headings[column]
    if unit_s is None and "date" in table.keys[column].split("_"):
        message = "is no date; write it as 2025-06-01 12:00, or head the column time_s"
        raise table.error(0, column, f"{message} if it is seconds")
    if unit_s is None and not names_time(heading):
        message = "no column is headed as the time; head it time_s, time_min or time_h"
        raise table.error(None, None, f"{message}, or set time_column")
    if unit_s is None and re.search(r"[(\[]", heading):
        message = "has no known unit of time; head it time_s, time_min or time_h"
        raise table.error(None, column, message)
    if numbers[0] < 0:
        raise table.error(0, column, "is no time; write seconds from 0, or 2025-06-01 12:00")
    times_s = [number * (unit_s or 1.0) for number in numbers]
    is_of_day = unit_s == 3600 or times_s[-1] >= DAY_S - 3600
    return TimeAxis([column], times_s, None, from_midnight=is_of_day, are_ends=are_ends)


def _from_clock(table: Table, column: int, texts: list[str]) -> list[float]:
    times_s: list[float] = []
    midnight_s = 0.0
    for row, text in enumerate(texts):
        try:
            time_s = clock_s(text)
        except ValueError:
            time_s = None
        if time_s is None:
            raise table.error(row, column, f"expected a time like 13:45, got {text!r:.40}")
        if times_s and midnight_s + time_s < times_s[-1] - DAY_S / 2:
            midnight_s += DAY_S
        times_s.append(midnight_s + time_s)
    return times_s


def _from_dates(
    table: Table, column: int, texts: list[str], order: DateOrder | None
) -> list[datetime]:
    readings: list[list[datetime]] = []
    failures: list[tuple[int, InputError]] = []
    for candidate in (order,) if order else possible_orders(texts[0]):
        moments: list[datetime] = []
        try:
            for text in texts:
                if not order and candidate == "ymd" and possible_orders(text) != ("ymd",):
                    raise ValueError(text)
                moments.append(parse_timestamp(text, candidate))
            readings.append(moments)
        except (ValueError, OverflowError):
            row = len(moments)
            message = f"cannot read {texts[row][:40]!r} as a date; write all as 2025-06-01 12:00"
            failures.append((row, table.error(row, column, message)))
    if not readings:
        raise max(failures, key=lambda failure: failure[0])[1]
    if len(readings) > 1:
        readings = [moments for moments in readings if _runs_through_days(moments)] or readings
    for row, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one != other:
            message = f"'{texts[row]}' may be {one.day} {one:%B} or {other.day} {other:%B}"
            raise table.error(row, column, f"{message}; set date_order to dmy or mdy")
    return readings[0]


def _runs_through_days(moments: Sequence[datetime]) -> bool:
    """With day and month swapped, a file of several days would skip a month every midnight."""
    return all(abs(epoch_s(b) - epoch_s(a)) < DAY_S for a, b in pairwise(moments))
