"""A value over time, and how several are put on one clock."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime

from protocols.errors import InputError

DAY_S = 86_400.0


@dataclass(frozen=True)
class Series:
    name: str
    shape: Callable[[float], float]  # over the series' own seconds
    start_s: float = 0.0  # its own time when the run starts
    end_s: float = math.inf  # a built-in day goes on for ever, and its zero is a midnight
    first_time: datetime | None = None  # of the first row, in a file with dates
    notes: tuple[str, ...] = ()  # for the user: what the reader assumed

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


def align(series: list[Series]) -> list[Series]:
    """Start all dated files at the latest of their first rows, and built-in days at that hour."""
    dated = [(item, item.first_time) for item in series if item.first_time is not None]
    if not dated:
        return list(series)
    unzoned = [item.name for item, first in dated if first.tzinfo is None]
    if 0 < len(unzoned) < len(dated):
        raise InputError(
            f"{unzoned[0]}: its times have no zone and another profile's do, so they cannot be "
            "lined up; add time_zone, such as Europe/Berlin or UTC"
        )
    latest, start = max(dated, key=lambda pair: epoch_s(pair[1]))
    aligned = []
    for item in series:
        shift_s = 0.0
        if item.first_time is not None:
            shift_s = epoch_s(start) - epoch_s(item.first_time)
            if shift_s and shift_s >= item.duration_s:
                raise InputError(
                    f"{item.name}: ends before {latest.name} begins ({start}); "
                    "use profiles of the same days"
                )
        elif item.end_s == math.inf:
            shift_s = start.hour * 3600 + start.minute * 60 + start.second
        aligned.append(replace(item, start_s=item.start_s + shift_s))
    return aligned


def epoch_s(moment: datetime) -> float:
    """Seconds on a steady clock. A time without a zone never takes this machine's."""
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
