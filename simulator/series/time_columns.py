"""Which columns of a table hold the time, and their cells joined into one text for each row."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta

from protocols.files.table import Table, column_key
from simulator.series.series import DAY_S, TYPICAL_YEAR
from simulator.series.timestamps import clock_s, zone_named_in

UNIT_S = {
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
_DATE_WORDS = {"date", "datum", "fecha", "yyyymmdd"}
TIME_WORDS = {"t", "time", "timestamp", "datetime", "zeit", "uhrzeit", "zeitstempel", *_DATE_WORDS}
_END_WORDS = {"end", "ending", "ende", "bis", "to", "until", "he"}
_OTHER_TIME_KEYS = {"start", "from", "von", "last_changed", "last_updated", "last_updated_ts"}
_OTHER_TIME_KEYS |= {"start_ts", "zeitpunkt", "epoch", "unix", "utc", "observation_period"}
_PARTS = {
    name: part
    for part, names in (
        ("year", "year yr yyyy jahr"),
        ("month", "month mo mon mm monat"),
        ("day", "day dy dd tag"),
        ("day_of_year", "doy day_of_year julian_day jday"),
        ("hour", "hour hr hh stunde hora heure uur ora hour_ending hour_beginning he"),
        ("minute", "minute min mi"),
        ("second", "second sec ss sekunde"),
    )
    for name in names.split()
}
SPREADSHEET_DAYS = (30_000, 70_000)  # 1982 to 2091
_SPREADSHEET_ZERO = datetime(1899, 12, 30)

DATE = re.compile(
    r"\d{1,4}([-/.]) ?\d{1,2}\1 ?\d{1,4}|\d{1,2}[-.\s]+(de )?[^\W\d_]{3,9}[-.,\s]+(de )?\d\d"
    r"|[a-z]{3,9}\.? \d{1,2},? \d{4}|^(19|20)\d\d[01]\d[0-3]\d(?![\d.,])",
    re.IGNORECASE,
)
CLOCK = re.compile(r"\d\d?:\d\d|\b\d\d? ?[ap]\.?m\b|\d[:T]\d{4}\b", re.IGNORECASE)
NO_YEAR = re.compile(r"(\d\d)/(\d\d)  (?=\d\d:)")  # EnergyPlus writes the month, then the day
_MIDNIGHTS = {"0:00", "00:00", "0:00:00", "00:00:00"}
_CLOCK_ON = re.compile(r"\d\d?:\d\d.*")
_RANGE = re.compile(
    r"(.{0,30}?\d:\d\d(?::[\d.]+)?(?: ?[ap]m|z)?)\s*(?:/|-|\u2013|to|bis)\s*(.{0,30}\d:\d.{0,30})"
)


@dataclass(frozen=True)
class TimeCells:
    columns: list[int]
    texts: list[str]
    are_ends: bool = False  # the headings or the hours show that intervals end at these times
    has_year: bool = True


def names_time(heading: str) -> bool:
    key = column_key(heading)
    return key in _OTHER_TIME_KEYS or not TIME_WORDS.isdisjoint(key.split("_"))


def is_time_heading(heading: str) -> bool:
    return names_time(heading) or column_key(heading) in _PARTS.keys() | UNIT_S.keys()


def from_serial(days: float) -> datetime:
    """A spreadsheet counts days. Its rounding errors are far below a second."""
    return _SPREADSHEET_ZERO + timedelta(seconds=round(days * DAY_S))


def find_time_cells(table: Table, named: str | None = None) -> TimeCells:
    if not table.rows:
        raise table.error(None, None, "there are no rows under the header; add some")
    parts = _calendar_parts(table)
    column = _first_time_column(table) if named is None else table.column(named)
    has_date = DATE.search(table.rows[0][column]) is not None
    has_calendar = "day_of_year" in parts or {"month", "day"} <= parts.keys()
    if has_calendar and (column in parts.values() or not (named or has_date)):
        return _from_parts(table, parts)
    texts = _column(table, column)
    if NO_YEAR.match(texts[0]):
        dated = [NO_YEAR.sub(r"2004-\1-\2 ", text) for text in texts]
        return TimeCells([column], dated, are_ends=True, has_year=False)
    date = column if named else _date_beside(table, column)
    dates = _dates_only(table, date, texts if date == column else _column(table, date))
    if dates is not None and (clocks := _clocks(table, parts, date)) is not None:
        for row in range(1, len(dates)):  # a workbook often has it only in each day's first row
            dates[row] = dates[row] or dates[row - 1]
        texts = _with_closing_midnights(dates, clocks.texts)
        joined = [f"{day} {clock}" for day, clock in zip(dates, texts, strict=True)]
        return TimeCells([date, *clocks.columns], joined, clocks.are_ends or texts != clocks.texts)
    return TimeCells([column], texts, _are_ends(table, column, texts))


def _with_closing_midnights(dates: list[str], clocks: list[str]) -> list[str]:
    """Meters write a day's last interval as 00:00 under that day's date. It stands for 24:00."""
    closed = list(clocks)
    for row in range(2, len(clocks)):
        if clocks[row] in _MIDNIGHTS and dates[row - 2] == dates[row - 1] == dates[row]:
            with suppress(ValueError):  # reported when the times are read
                earlier_s, later_s = (clock_s(text) or 0.0 for text in clocks[row - 2 : row])
                if earlier_s < later_s and 2 * later_s - earlier_s == DAY_S:
                    closed[row] = "24:00"
    return closed


def _column(table: Table, column: int) -> list[str]:
    """A column's cells. Of a range such as `10:00 - 10:15`, only the start is kept."""
    texts = [row[column] for row in table.rows]
    if texts[0].startswith('="'):  # written so that a spreadsheet leaves it as text
        texts = [text.removeprefix("=").strip('"') for text in texts]
    ranges = [_RANGE.fullmatch(text.lower()) for text in texts[:3]]
    # 10:00-05:00 is a time with an offset, which does not change from row to row.
    if len(texts) > 1 and len({found[2] for found in ranges if found}) == len(ranges):
        return [found[1] if (found := _RANGE.fullmatch(text.lower())) else text for text in texts]
    return texts


def _words(table: Table, column: int) -> set[str]:
    return set(table.keys[column].split("_"))


def _first_time_column(table: Table) -> int:
    columns, first = range(len(table.headings)), table.rows[0]
    timed = [i for i in columns if DATE.search(first[i]) or CLOCK.match(first[i].lstrip('="'))]
    named = [i for i in columns if names_time(table.headings[i])]
    filled = [i for i in named if i in timed or first[i][:1].isdigit()]
    by_unit = [i for i in columns if table.keys[i] in UNIT_S]
    found = filled or timed or named or by_unit or [0]
    # A query's or a bill's period is the same in every row.
    moving = [i for i in found if first[i] != table.rows[-1][i]]
    if any(DATE.search(first[i]) and CLOCK.search(first[i]) for i in moving):
        found, timed = moving, [i for i in timed if first[i] != table.rows[-1][i]]
    starts = [i for i in (*found, *timed) if not _words(table, i) & _END_WORDS]
    return (starts or found)[0]


def _date_beside(table: Table, column: int) -> int:
    """For a column that holds no date, such as the time of day: the column that does."""
    if DATE.search(table.rows[0][column]):
        return column
    return next((i for i, cell in enumerate(table.rows[0]) if DATE.search(cell)), column)


def _dates_only(table: Table, column: int, texts: list[str]) -> list[str] | None:
    """The column's dates, if it holds no time of day."""
    midnight = re.compile(r"[ T]00:00(:00)?$")  # as a workbook or pandas writes a date
    if _words(table, column) & _DATE_WORDS and all(_is_serial_day(text) for text in texts):
        return [f"{from_serial(int(text)):%Y-%m-%d}" for text in texts]
    if not DATE.search(texts[0]) or any(CLOCK.search(midnight.sub("", text)) for text in texts):
        return None
    return [midnight.sub("", text) for text in texts]


def _is_serial_day(text: str) -> bool:
    return len(text) == 5 and text.isdecimal() and SPREADSHEET_DAYS[0] < int(text)


def _calendar_parts(table: Table) -> dict[str, int]:
    parts: dict[str, int] = {}
    for column, key in enumerate(table.keys):
        part = _PARTS.get(key.removesuffix("_utc"))
        if part and re.fullmatch(r"\d+(\.0*)?", table.rows[0][column]):
            parts.setdefault("minute" if key == "mm" and "hour" in parts else part, column)
    return parts


def _clocks(table: Table, parts: dict[str, int], date: int) -> TimeCells | None:
    """The time of day: from a column of its own, or from the hour and the minute."""
    first = table.rows[0]
    others = [i for i in range(len(first)) if i != date]
    timed = [i for i in others if CLOCK.match(first[i].lstrip('="'))]
    timed = timed or [i for i in others if DATE.search(first[i]) and CLOCK.search(first[i])]
    if timed:
        column = next((i for i in timed if not _words(table, i) & _END_WORDS), timed[0])
        texts = _column(table, column)
        if DATE.search(texts[0]):
            texts = [found[0] if (found := _CLOCK_ON.search(text)) else text for text in texts]
        return TimeCells([column], texts, _are_ends(table, column, texts))
    if "hour" in parts:
        columns = [parts[part] for part in ("hour", "minute", "second") if part in parts]
        fields = [_whole_numbers(table, column) for column in columns]
        fields += [[0] * len(table.rows)] * (3 - len(columns))
        texts = [f"{h:02}:{m:02}:{s:02}" for h, m, s in zip(*fields, strict=True)]
        return TimeCells(columns, texts, _are_ends(table, columns[0], texts))
    for column in others:
        heading = table.headings[column]
        is_clock = table.keys[column] in ("time", "zeit", "uhrzeit", "hhmm", "utc_time", "time_utc")
        if (is_clock or zone_named_in(heading)) and first[column][:1].isdigit():
            texts = _clocks_from_numbers(table, column)
            return TimeCells([column], texts, _are_ends(table, column, texts))
    return None


def _clocks_from_numbers(table: Table, column: int) -> list[str]:
    """A share of the day, an hour, or 1345 for 13:45."""
    numbers = numbers_of_time(table, column)
    if max(numbers) <= 1 and any(number % 1 for number in numbers):
        seconds = [round(number * DAY_S) for number in numbers]
    elif max(numbers) <= 24:
        seconds = [round(number * 3600) for number in numbers]
    elif all(number <= 2400 and number % 100 < 60 for number in numbers):
        seconds = [round(number // 100 * 3600 + number % 100 * 60) for number in numbers]
    else:
        raise table.error(0, column, "is no time of day; write it as 13:45, or set time_column")
    return [f"{each // 3600:02}:{each // 60 % 60:02}:{each % 60:02}" for each in seconds]


def _from_parts(table: Table, parts: dict[str, int]) -> TimeCells:
    names = ["month", "day"] if {"month", "day"} <= parts.keys() else ["day_of_year"]
    fields = [_whole_numbers(table, parts[name]) for name in names]
    if "year" in parts:
        years = _whole_numbers(table, parts["year"])
    else:  # a leap year has room for every date, but moves the days after February
        years = [TYPICAL_YEAR if len(names) == 1 and max(fields[0]) < 366 else 2004] * len(
            fields[0]
        )
    if len(names) == 2:
        dates = [f"{y:04}-{m:02}-{d:02}" for y, m, d in zip(years, *fields, strict=True)]
    else:
        dates = [_day_of_year(year, day) for year, day in zip(years, fields[0], strict=True)]
    columns = [parts[name] for name in (*names, "year", "day_of_year") if name in parts]
    clocks = _clocks(table, parts, columns[0])
    if clocks is None:
        return TimeCells(columns, dates, has_year="year" in parts)
    texts = [f"{date} {clock}" for date, clock in zip(dates, clocks.texts, strict=True)]
    return TimeCells(columns + clocks.columns, texts, clocks.are_ends, "year" in parts)


def _day_of_year(year: int, day: int) -> str:
    if not (1 <= day <= 366 and 1900 <= year <= 2200):
        return f"day {day} of {year}"  # refused with its row, like any date that cannot be read
    return f"{datetime(year, 1, 1) + timedelta(day - 1):%Y-%m-%d}"


def _number(table: Table, row: int, column: int) -> float:
    if (number := table.number(row, column)) is None:
        raise table.error(row, column, "the time is missing; fill it in, or remove the row")
    return number


def numbers_of_time(table: Table, column: int) -> list[float]:
    return [_number(table, row, column) for row in range(len(table.rows))]


def _whole_numbers(table: Table, column: int) -> list[int]:
    known: dict[str, int] = {}
    for row, cells in enumerate(table.rows):
        if cells[column] not in known:
            if (number := _number(table, row, column)) % 1:
                raise table.error(row, column, f"expected a whole number, got {number:g}")
            known[cells[column]] = int(number)
    return [known[cells[column]] for cells in table.rows]


def names_ends(table: Table, columns: Sequence[int]) -> bool:
    """Whether a heading such as `period_end` says that each row is of an interval."""
    return any(_words(table, column) & _END_WORDS for column in columns)


def _are_ends(table: Table, column: int, texts: Sequence[str]) -> bool:
    """A day that has a 24:00 and no 00:00 is stamped at the ends of its intervals."""
    if names_ends(table, [column]):
        return True
    joined = "\n".join(texts[:3000])
    return bool(re.search(r"(?<![:\d])24:00", joined)) and not re.search(
        r"(?<![-+:\d])0?0:00", joined
    )
