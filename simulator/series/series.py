"""A value over time, and how several are put on one clock."""

import calendar
import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from pathlib import Path

from protocols.errors import InputError

DAY_S = 86_400.0
TYPICAL_YEAR = 2001  # the dates that a typical year is given; 2004 if it has a leap day
_MOST_HELD_S = 3600.0  # a run may start this long before a file's first row
_HELD = "its first value is held until"


@dataclass(frozen=True)
class Series:
    name: str
    shape: Callable[[float], float]  # over the series' own seconds
    start_s: float = 0.0  # its own time when the run starts
    end_s: float = math.inf  # a built-in day goes on for ever, and its zero is a midnight
    first_time: datetime | None = None  # of the first row, in a file with dates
    notes: tuple[str, ...] = ()  # for the user: what the reader assumed
    from_midnight: bool = False  # it has no dates, and its zero is a midnight
    is_typical: bool = False  # its dates hold for any year
    last_interval_s: float = 0.0  # before `end_s`, if its last value is that of an interval
    reading: str = ""  # for the user: how the file was read

    def at(self, time_s: float) -> float:
        """The value `time_s` into the run. Outside its rows a file holds the nearest value."""
        return self.shape(time_s + self.start_s)

    @property
    def duration_s(self) -> float:
        """How long a run has data for; infinite for a built-in day."""
        return self.end_s - self.start_s


@dataclass(frozen=True)
class Polyline:
    """Straight lines between points, level beyond the ends."""

    times_s: Sequence[float]
    values: Sequence[float]

    def __call__(self, time_s: float) -> float:
        times_s, values = self.times_s, self.values
        after = bisect_right(times_s, time_s)
        if after == 0:
            return values[0]
        if after == len(times_s):
            return values[-1]
        part = (time_s - times_s[after - 1]) / (times_s[after] - times_s[after - 1])
        return values[after - 1] + part * (values[after] - values[after - 1])


@dataclass(frozen=True)
class Staircase(Polyline):
    """Each value holds until the next point."""

    def __call__(self, time_s: float) -> float:
        return self.values[max(bisect_right(self.times_s, time_s) - 1, 0)]


@dataclass(frozen=True)
class _InAnyYear:
    """A typical year on a real calendar. Without a 29 February, it repeats the 28th."""

    shape: Callable[[float], float]
    first_time: datetime  # of `shape`
    zero: datetime  # the real moment that is time 0, on the same clock

    def __call__(self, time_s: float) -> float:
        return self.shape(_into_year_s(self.first_time, self.zero + timedelta(seconds=time_s)))


def align(series: list[Series], start: datetime | None = None) -> list[Series]:
    """Put time series on one clock. Time 0 is `start`, or else the latest of their first rows."""
    dated = [(item, item.first_time) for item in series if item.first_time is not None]
    zone = common_zone(series)
    if start is not None:
        start = in_zone(start, zone) if dated else start
        since = f"the start, {start:%Y-%m-%d %H:%M}; change start"
    elif dated:
        real = [pair for pair in dated if not pair[0].is_typical]
        latest, first = max(real or dated, key=lambda pair: epoch_s(pair[1]))
        start = first.astimezone(zone) if zone else first
        since = f"{latest.name} begins ({start}); use time series of the same days"
    else:
        return list(series)
    aligned = [_entered_at(item, start, since) for item in series]
    if zone is UTC and any(item.from_midnight for item in series):
        name = dated[0][0].name
        note = (
            f"{Path(name).name} is in UTC, so time series without dates follow UTC too; "
            "give it the site's time_zone"
        )
        aligned[0] = replace(aligned[0], notes=(*aligned[0].notes, note))
    return aligned


def common_zone(series: Sequence[Series]) -> tzinfo | None:
    """The site's zone, as far as the dated time series show it. None if they have no zones."""
    found = [item.first_time.tzinfo for item in series if item.first_time]
    if None in found and any(found):
        name = next(i.name for i in series if i.first_time and i.first_time.tzinfo is None)
        raise InputError(
            f"{name}: its times have no zone and another file's do, so they cannot be "
            "lined up; add time_zone, such as Europe/Berlin or UTC"
        )
    # A named zone knows summer time, and an offset says more about the site than UTC does.
    return min(found, key=lambda zone: (isinstance(zone, timezone), zone is UTC), default=None)


def in_zone(moment: datetime, zone: tzinfo | None) -> datetime:
    """A moment that the user typed, on the time series' clock."""
    if moment.tzinfo is None:
        return moment.replace(tzinfo=zone)
    if zone is None:
        raise InputError(f"{moment} has a zone and the time series have none; remove its offset")
    return moment.astimezone(zone)


def with_hold_noted(series: Series) -> Series:
    """Tell the user if the run begins before the time series' first row."""
    notes = tuple(note for note in series.notes if _HELD not in note)
    if isinstance(series.shape, Polyline) and (first_s := series.shape.times_s[0]) > series.start_s:
        cure = "" if series.first_time else "; start_s skips ahead"
        held_s = first_s - series.start_s
        notes += (f"{Path(series.name).name}: {_HELD} {held_s:g} s into the run{cure}",)
    return replace(series, notes=notes)


def _entered_at(item: Series, start: datetime, since: str) -> Series:
    if (first := item.first_time) is None:
        shift_s = time_of_day_s(start)
        if shift_s and not item.from_midnight and item.end_s < math.inf:
            note = f"{Path(item.name).name} has no time of day, so its 0 s is {start:%H:%M}"
            return replace(item, notes=(*item.notes, note))
    elif item.is_typical:
        item, shift_s = _moved_to_year(item, first, start)
    else:
        shift_s = epoch_s(start) - epoch_s(first)
    if item.first_time and shift_s + item.start_s < -_MOST_HELD_S:
        raise InputError(f"{item.name}: begins at {item.first_time:%Y-%m-%d %H:%M}, after {since}")
    if shift_s and shift_s >= item.duration_s:
        raise InputError(f"{item.name}: ends before {since}")
    return with_hold_noted(replace(item, start_s=item.start_s + shift_s))


def _moved_to_year(item: Series, first: datetime, start: datetime) -> tuple[Series, float]:
    """The typical year in the year of `start`, and how far into it `start` lies."""
    start = start.astimezone(first.tzinfo) if first.tzinfo else start
    if start == first:
        return item, 0.0
    shape = _InAnyYear(item.shape, first, start)
    if item.end_s >= 364 * DAY_S:  # a whole year goes on past New Year's Eve
        return replace(item, shape=shape, first_time=start, end_s=math.inf), 0.0
    shift_s = (_into_year_s(first, start) + _MOST_HELD_S) % (365 * DAY_S) - _MOST_HELD_S
    return replace(item, first_time=start - timedelta(seconds=shift_s)), shift_s


def _into_year_s(first: datetime, moment: datetime) -> float:
    """How long after `first` a typical year comes to the date and time of `moment`."""
    year = (first + timedelta(days=1)).year  # another zone may move its start into December
    has_leap_day = calendar.isleap(year)
    day = 28 if (moment.month, moment.day) == (2, 29) and not has_leap_day else moment.day
    since_s = (moment.replace(year=year, day=day) - first).total_seconds()
    return since_s % ((365 + has_leap_day) * DAY_S)


def epoch_s(moment: datetime) -> float:
    """Seconds on a steady clock. A time without a zone never takes this machine's."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def time_of_day_s(moment: datetime) -> float:
    return moment.hour * 3600.0 + moment.minute * 60 + moment.second


def later(moment: datetime, seconds: float) -> datetime:
    """Adding to a datetime moves its wall clock, which is wrong across a clock change."""
    if moment.tzinfo is None:
        return moment + timedelta(seconds=seconds)
    return (moment.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(moment.tzinfo)
