"""The time column of a table, as seconds on a steady clock."""

import re
from dataclasses import dataclass
from datetime import UTC, datetime, tzinfo
from itertools import pairwise
from statistics import median_low

from protocols.errors import InputError
from protocols.files.table import Table
from simulator.series.series import DAY_S, epoch_s
from simulator.series.timestamps import DateOrder, clock_s, parse_timestamp, possible_orders

_UNIT_S = {
    name: seconds
    for seconds, names in (
        (0.001, "ms"),
        (1.0, "s sec second seconds"),
        (60.0, "min minute minutes"),
        (3600.0, "h hr hour hours"),
        (DAY_S, "d day days"),
    )
    for name in names.split()
}
_DATE_WORDS = {"date", "datum"}
TIME_WORDS = {"t", "time", "timestamp", "datetime", "zeit", "uhrzeit", "zeitstempel", *_DATE_WORDS}
_NUMBER = re.compile(r"[-+]?[\d., '\u00a0\u202f]+([eE][-+]?\d+)?")
_UNIX_S = (1e8, 1e10)  # 1973 to 2286
_SPREADSHEET_DAYS = (30_000, 70_000)  # 1982 to 2091


@dataclass(frozen=True)
class TimeAxis:
    columns: list[int]
    times_s: list[float]  # rising; from the first row where there are dates
    first_time: datetime | None


def read_time_axis(
    table: Table,
    column: str | None = None,
    zone: tzinfo | None = None,
    order: DateOrder | None = None,
) -> TimeAxis:
    """Times from seconds, times of day, Unix times or dates, which may span two columns."""
    if not table.rows:
        raise table.error(None, None, "there are no rows under the header; add some")
    columns = _time_columns(table) if column is None else [table.column(column)]
    texts = [" ".join(row[i] for i in columns) for row in table.rows]
    first_time = None
    if _NUMBER.fullmatch(texts[0]) and not re.fullmatch(r"\d+\.\d\d?\.\d\d(\d\d)?\.?", texts[0]):
        times_s = _from_numbers(table, columns[0])
        if times_s[0] > _UNIX_S[0]:
            first_time = datetime.fromtimestamp(times_s[0], zone or UTC)
    elif re.fullmatch(r"[\d:.,]+ ?([ap]\.?m\.?)?", texts[0], re.IGNORECASE) and ":" in texts[0]:
        times_s = _from_clock(table, columns[0])
    else:
        moments = _from_dates(table, columns[0], texts, order)
        moments = _in_zone(table, columns[0], moments, zone)
        first_time, times_s = moments[0], [epoch_s(moment) for moment in moments]
    if first_time is not None:
        times_s = [time_s - times_s[0] for time_s in times_s]
    axis = TimeAxis(columns, times_s, first_time)
    for row, (before_s, after_s) in enumerate(pairwise(times_s), start=1):
        if after_s <= before_s:
            message = f"'{texts[row]}' is not later than the row before; sort the rows by time "
            raise table.error(row, columns[0], message + "and remove repeats" + _hint(axis))
    return axis


def check_gaps(table: Table, axis: TimeAxis, rows: list[int], max_gap_s: float | None) -> None:
    """Refuse a hole between `rows`. Uneven seconds are corners that someone chose, not holes."""
    steps_s = [axis.times_s[after] - axis.times_s[before] for before, after in pairwise(rows)]
    usual_s = median_low(steps_s)
    regular = sum(abs(step_s - usual_s) <= 0.1 * usual_s for step_s in steps_s)
    if max_gap_s is not None:
        allowed_s = max(max_gap_s, 1.5 * usual_s)
    elif regular > (0.74 if axis.first_time is None else 0.5) * len(steps_s):
        allowed_s = 1.5 * usual_s
    elif axis.first_time is not None:
        allowed_s = max(10 * usual_s, 3600)
    else:
        return
    for row, step_s in zip(rows[1:], steps_s, strict=True):
        if step_s > allowed_s:
            message = (
                f"a gap of {step_s:.10g} s before this row, where rows are {usual_s:g} s apart; "
                f"fill it, or set max_gap_s: {step_s:.10g} to draw a straight line across"
            )
            hint = _hint(axis) if abs(step_s - usual_s - 3600) < 1 else ""
            raise table.error(row, axis.columns[0], message + hint)


def _hint(axis: TimeAxis) -> str:
    if axis.first_time is None or axis.first_time.tzinfo is not None:
        return ""
    return ". If the clocks changed here, set time_zone, such as Europe/Berlin"


def _time_columns(table: Table) -> list[int]:
    words = [set(key.split("_")) for key in table.keys]
    named = [i for i, found in enumerate(words) if found & TIME_WORDS]
    for date in (i for i in named if words[i] & _DATE_WORDS and ":" not in table.rows[0][i]):
        for clock in named:
            if re.match(r"\d\d?:", table.rows[0][clock]):
                return [date, clock]
    by_unit = [i for i, key in enumerate(table.keys) if key in _UNIT_S]
    return (named or by_unit or [0])[:1]


def _from_numbers(table: Table, column: int) -> list[float]:
    numbers = []
    for row in range(len(table.rows)):
        if (number := table.number(row, column)) is None:
            raise table.error(row, column, "the time is missing; fill it in, or remove the row")
        numbers.append(number)
    words = table.keys[column].split("_")
    unit_s = _UNIT_S.get(words[-1], _UNIT_S.get(words[0]))
    if unit_s is None:
        unit_s = 0.001 if numbers[0] > 1000 * _UNIX_S[0] else 1.0
        is_serial = _SPREADSHEET_DAYS[0] < numbers[0] < _SPREADSHEET_DAYS[1] and (
            numbers[-1] - numbers[0] < len(numbers) - 1
        )
        if is_serial or ("date" in words and numbers[0] < _UNIX_S[0]):
            message = "looks like a date saved as a number; format it as 2025-06-01 12:00"
            raise table.error(0, column, f"{message}, or head the column time_s if it is seconds")
        if not TIME_WORDS.intersection(words) or re.search(r"[(\[]", table.headings[column]):
            message = "has no known unit of time; head it time_s, time_min or time_h"
            raise table.error(None, column, message)
    if not 0 <= numbers[0] * unit_s < _UNIX_S[1]:
        raise table.error(0, column, "is no time; write seconds from 0, or 2025-06-01 12:00")
    return [number * unit_s for number in numbers]


def _from_clock(table: Table, column: int) -> list[float]:
    times_s: list[float] = []
    midnight_s = 0.0
    for row, cells in enumerate(table.rows):
        try:
            time_s = clock_s(cells[column])
        except ValueError:
            time_s = None
        if time_s is None:
            raise table.error(row, column, f"expected a time like 13:45, got {cells[column]!r:.40}")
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
    for row, (one, other) in enumerate(zip(readings[0], readings[-1], strict=True)):
        if one != other:
            message = f"'{texts[row]}' may be {one.day} {one:%B} or {other.day} {other:%B}"
            raise table.error(row, column, f"{message}; set date_order to dmy or mdy")
    return readings[0]


def _in_zone(
    table: Table, column: int, moments: list[datetime], zone: tzinfo | None
) -> list[datetime]:
    """Give times their zone. In the hour that autumn repeats, the order of rows decides."""
    placed: list[datetime] = []
    for row, moment in enumerate(moments):
        if zone is None:
            if (moment.tzinfo is None) != (moments[0].tzinfo is None):
                raise table.error(row, column, "only some rows have a zone; set time_zone")
        elif moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
            if moment.replace(fold=1).timestamp() < moment.timestamp():
                message = f"the clocks skip {moment:%H:%M} that day in {zone}; check time_zone"
                raise table.error(row, column, message)
            if placed and moment.timestamp() <= placed[-1].timestamp():
                moment = moment.replace(fold=1)
        placed.append(moment)
    if zone is not None and moments[0].tzinfo is not None:
        placed[0] = placed[0].astimezone(zone)
    return placed
