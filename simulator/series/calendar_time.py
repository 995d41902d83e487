"""What the calendar does to a file's dates: typical years, and changes of the clock."""

from collections import Counter
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise

from protocols.errors import InputError
from protocols.files.table import Table
from simulator.series.series import TYPICAL_YEAR, epoch_s

_SECOND = timedelta(seconds=1)


def standard_time(zone: tzinfo) -> tzinfo:
    """The zone without its summer time, which a typical year does not have."""
    moment = datetime(2021, 1, 1, tzinfo=zone)
    return timezone((moment.utcoffset() or timedelta()) - (moment.dst() or timedelta()))


def as_typical_year(
    moments: list[datetime], are_ends: bool, is_stated: bool
) -> list[datetime] | None:
    """The same dates in one year, if the file is a typical year: its months are of any years."""
    before = timedelta(seconds=1 if are_ends else 0)  # 31 January 24:00 belongs to January
    if not (is_stated or _years_jump(moments, before)):
        return None
    inside = [moment - before for moment in moments]
    year = 2004 if any((each.month, each.day) == (2, 29) for each in inside) else TYPICAL_YEAR
    moved = [moment.replace(year=year) + before for moment in inside]
    return moved if all(epoch_s(a) < epoch_s(b) for a, b in pairwise(moved)) else None


def _years_jump(moments: list[datetime], before: timedelta) -> bool:
    changes = [(a - before, b - before) for a, b in pairwise(moments) if a.year != b.year]
    is_next_month = [b.month == a.month + 1 for a, b in changes if a.year != b.year]
    return bool(is_next_month) and all(is_next_month)


def with_zone(
    table: Table, column: int, moments: list[datetime], zone: tzinfo | None, are_ends: bool
) -> list[datetime]:
    """Give times their zone, if they have none of their own."""
    if are_ends and zone:
        # Some meters end the last interval before a clock change by the old clock.
        with suppress(InputError):
            inside = _placed(table, column, [moment - _SECOND for moment in moments], zone)
            ends = [moment.astimezone(UTC) + _SECOND for moment in inside]
            if all(before < after for before, after in pairwise(ends)):
                return [ends[0].astimezone(inside[0].tzinfo), *ends[1:]]
    return _placed(table, column, moments, zone)


def _placed(
    table: Table, column: int, moments: list[datetime], zone: tzinfo | None
) -> list[datetime]:
    placed: list[datetime] = []
    twice: list[int] = []  # the rows in the hour that autumn repeats
    for row, moment in enumerate(moments):
        if zone is None:
            if (moment.tzinfo is None) != (moments[0].tzinfo is None):
                raise table.error(row, column, "only some rows have a zone; set time_zone")
        elif moment.tzinfo is None:
            moment = moment.replace(tzinfo=zone)
            if (second := moment.replace(fold=1)).utcoffset() != moment.utcoffset():
                if second.timestamp() < moment.timestamp():
                    message = f"the clocks skip {moment:%H:%M} that day in {zone}; check time_zone"
                    raise table.error(row, column, message)
                twice.append(row)
        placed.append(moment)
    _tell_hours_apart(placed, twice)
    return placed


def _tell_hours_apart(moments: list[datetime], rows: list[int]) -> None:
    """A time that comes twice is first in summer time. Any other follows the row before it."""
    counts = Counter(moments[row] for row in rows)
    seen = set()
    for row in rows:
        moment = moments[row]
        if counts[moment] > 1:
            is_second = moment in seen
        else:
            is_second = row > 0 and moment.timestamp() <= moments[row - 1].timestamp()
        seen.add(moment)
        moments[row] = moment.replace(fold=is_second)
