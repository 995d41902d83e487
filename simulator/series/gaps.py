"""The rows of a time series that have no value: nights, the file's ends, and gaps."""

from dataclasses import dataclass

from simulator.series.export import Export
from simulator.series.series import DAY_S, later
from simulator.series.time_axis import TimeAxis, check_gaps

_NIGHT_S = (3 * 3600.0, 20 * 3600.0)  # the shortest and the longest
_TWILIGHT = 0.3  # of the peak, at most, on both sides of a night that has no rows
_DUSK = 0.1  # the same, where the clock is UTC and does not say when night is


@dataclass(frozen=True)
class Column:
    """A time series' values, row by row."""

    export: Export
    axis: TimeAxis
    values: list[float | None]
    lengths_s: list[float] | None  # where each value is that of an interval, from its row's time
    sleeps: bool  # it is an inverter's output, which reports nothing at night


def points(column: Column, max_gap_s: float | None, notes: list[str]) -> list[tuple[float, float]]:
    """Times and values, with 0 for the nights. A gap that is too long is refused."""
    times_s, values = column.axis.times_s, column.values
    known = {row: value for row, value in enumerate(values) if value is not None}
    rows, peak = list(known), max(known.values())
    found = [(times_s[row], value) for row, value in known.items()]
    nights: list[tuple[float, float]] = []

    def unknown_s(before: int, after: int) -> float:
        step_s, has_empty_rows = times_s[after] - times_s[before], after > before + 1
        if column.export.is_state_log and not has_empty_rows:
            return 0.0
        if column.lengths_s and not has_empty_rows and step_s <= 1.5 * column.lengths_s[before]:
            return 0.0
        if not has_empty_rows and _lacks_repeated_hour(column.axis, before, after):
            notes.append("it lacks the hour that the clock change repeats, which is bridged")
            return 0.0
        brightest = max(known[before], known[after]) / (peak or 1)
        if column.sleeps and _is_night(column.axis, before, after, brightest):
            if has_empty_rows:
                nights.append((times_s[before + 1], times_s[after - 1]))
            else:
                usual_s = min(column.axis.usual_step_s, step_s / 3)
                nights.append((times_s[before] + usual_s, times_s[after] - usual_s))
            return 0.0
        return times_s[after] - times_s[before + 1] if column.export.is_state_log else step_s

    bridged_s = check_gaps(column.export.table, column.axis, rows, max_gap_s, unknown_s)
    if bridged_s and max_gap_s is None:
        count = "a gap" if len(bridged_s) == 1 else f"{len(bridged_s):,} gaps"
        notes.append(f"{count} of up to {max(bridged_s):g} s bridged; max_gap_s sets the limit")
    for first, last, where in ((0, rows[0] - 1, "first"), (rows[-1] + 1, len(values) - 1, "last")):
        if first <= last and column.sleeps and times_s[last] - times_s[first] <= _NIGHT_S[1]:
            nights.append((times_s[first], times_s[last]))
        elif first <= last:
            count = "row has" if first == last else f"{last - first + 1:,} rows have"
            notes.append(f"the {where} {count} no value, so the time series is that much shorter")
    if nights:
        notes.append("the hours without values are read as night, with no output")
        found = sorted({*found, *((time_s, 0.0) for night in nights for time_s in night)})
    return found


def _is_night(axis: TimeAxis, before: int, after: int, brightest: float) -> bool:
    """`brightest` is the higher of the two values around the hole, as a share of the peak."""
    start_s, end_s = axis.times_s[before], axis.times_s[after]
    if not _NIGHT_S[0] <= end_s - start_s <= _NIGHT_S[1]:
        return False
    first = axis.first_time
    if first is None:
        return axis.from_midnight and after > before + 1 and start_s // DAY_S != end_s // DAY_S
    if first.tzname() == "UTC":
        return brightest <= _DUSK
    since_one_s = (first.hour - 1) * 3600 + first.minute * 60
    passes_one_o_clock = (start_s + since_one_s) // DAY_S != (end_s + since_one_s) // DAY_S
    return passes_one_o_clock and (after > before + 1 or brightest <= _TWILIGHT)


def _lacks_repeated_hour(axis: TimeAxis, before: int, after: int) -> bool:
    """Many meters write the same number of rows on the day that has 25 hours."""
    start_s, end_s = axis.times_s[before], axis.times_s[after]
    if axis.first_time is None or end_s - start_s != 3600 + axis.usual_step_s:
        return False
    start, end = later(axis.first_time, start_s), later(axis.first_time, end_s)
    return start.utcoffset() != end.utcoffset()
