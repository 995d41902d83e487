"""From energy to power: a meter's running total, or the energy of each interval."""

import re
from calendar import monthrange
from datetime import timedelta
from itertools import pairwise

from simulator.series.export import Export
from simulator.series.series import DAY_S, later
from simulator.series.time_axis import TimeAxis
from simulator.series.units import Unit

_COUNTER_WORDS = re.compile(
    r"counter|cumul|accumul|meter_reading|register|z(ä|ae)hlerstand|lifetime|total_yield|"
    r"gesamtertrag|today|day_yield|tagesertrag|e_total"
)
_INTERVAL_WORDS = re.compile(r"(^|_)(per|interval|usage)(_|$)")
_RESET = 0.1  # a counter that falls below this share has begun again from 0
_QUESTION = "set counter: true if it is one, or counter: false"


def is_counter(
    export: Export,
    column: int,
    axis: TimeAxis,
    values: list[float | None],
    unit: Unit,
    notes: list[str],
) -> bool:
    """Whether a column is a running total. Where its numbers could be either, the user is asked."""
    table = export.table
    known = [value for value in _without_dropouts(values) if value is not None]
    steps = [after - before for before, after in pairwise(known)]
    rises = [step for step in steps if step > 0]
    if export.stamps is not None or not rises:
        return False
    resets = sum(after < before and after <= _RESET * before for before, after in pairwise(known))
    falls = sum(step < 0 for step in steps) - resets
    is_named = _COUNTER_WORDS.search(f"{table.keys[column]} {export.entity}") is not None
    stands_high = min(known) > 20 * max(map(abs, steps))
    span_s = axis.times_s[-1] - axis.times_s[0]
    # A total of each day begins again once a day at most.
    only_rises = falls <= len(rises) // 50 and resets <= min(span_s / DAY_S + 1, len(rises) / 2)
    is_long = len(rises) >= 12 * max(resets, 1) and span_s >= 0.75 * DAY_S
    if not unit.is_energy:
        is_large = stands_high and len(rises) > 1 and known[0] > 1000
        is_suspect = is_named or is_large or "energy" in export.entity
        if only_rises and is_suspect and unit.needs_base and axis.first_time:
            message = "only rises, like a meter's total; if it is one, set unit: kWh. If it is "
            raise table.error(None, column, f"{message}{unit.name}, set counter: false")
        if only_rises and is_long and not resets and unit.needs_base and axis.first_time:
            notes.append("it only rises; if it is a meter's running total, set unit: kWh")
        return False
    if export.is_state_log:
        if falls > max(len(rises) // 2, 2) and not stands_high:  # a sensor's name can mislead
            message = "rises and falls, unlike a meter's total; set unit, such as W, if it is power"
            raise table.error(None, column, f"{message}, or counter: true")
        return True
    if only_rises and (is_named or stands_high or is_long):
        return True
    could_be = (only_rises and not resets) or min(known) > 100 * max(map(abs, steps))
    if could_be and not _INTERVAL_WORDS.search(table.keys[column]):
        message = "may be a meter's running total, or the energy of each interval"
        raise table.error(None, column, f"{message}; {_QUESTION}")
    return False


def power_from_counter(
    export: Export, column: int, times_s: list[float], readings: list[float | None]
) -> list[float | None]:
    """For each reading but the last: the mean power until the next one."""
    readings = _without_dropouts(readings)
    known = [(row, value) for row, value in enumerate(readings) if value is not None]
    largest_rise = max((after - before for (_, before), (_, after) in pairwise(known)), default=0)
    powers: list[float | None] = [None] * len(readings)
    for (row, before), (next_row, after) in pairwise(known):
        energy = after - before  # the total of a net meter also falls
        if energy < 0 and 0 <= after <= max(_RESET * before, 0):
            energy = after
        elif energy < -10 * largest_rise:
            message = f"the total falls from {before:g} to {after:g}; split the file here"
            raise export.table.error(next_row, column, message)
        powers[row] = energy * 3600 / (times_s[next_row] - times_s[row])
    return powers


def _without_dropouts(readings: list[float | None]) -> list[float | None]:
    """Many loggers write 0 while a meter does not answer. Afterwards the total carries on."""
    cleaned, zeros, last = list(readings), [], None
    for row, value in enumerate(readings):
        if value == 0:
            zeros.append(row)
        elif value is not None:
            if zeros and last is not None and 0 < last <= value < 1.1 * last:
                for zero in zeros:
                    cleaned[zero] = None
            zeros, last = [], value
    return cleaned


def interval_lengths_s(export: Export, axis: TimeAxis) -> list[float]:
    """How long each row's interval is. A longer step than usual is a gap, unless it recurs."""
    table, usual_s = export.table, axis.usual_step_s
    if (column := export.length_column) is not None:
        lengths_s = [table.number(row, column) or usual_s for row in range(len(table.rows))]
        return [max(length_s, 1.0) for length_s in lengths_s]
    if months_s := _lengths_of_months_s(axis):
        return months_s
    steps_s = [after - before for before, after in pairwise(axis.times_s)]
    lengths_s = []
    for index, step_s in enumerate(steps_s):
        if step_s > 1.1 * usual_s and steps_s[max(index - 4, 0) : index + 5].count(step_s) < 5:
            step_s = usual_s
        lengths_s.append(step_s)
    return [lengths_s[0], *lengths_s] if axis.are_ends else [*lengths_s, lengths_s[-1]]


def _lengths_of_months_s(axis: TimeAxis) -> list[float] | None:
    """For a row a month. The first and the last have no neighbour that shows their length."""
    steps_s = [after - before for before, after in pairwise(axis.times_s)]
    if axis.first_time is None or not all(27.9 < step_s / DAY_S < 31.1 for step_s in steps_s):
        return None
    edge = later(axis.first_time, axis.times_s[0 if axis.are_ends else -1])
    if edge.day != 1:
        return None
    month = edge - timedelta(days=1) if axis.are_ends else edge
    edge_s = monthrange(month.year, month.month)[1] * DAY_S
    return [edge_s, *steps_s] if axis.are_ends else [*steps_s, edge_s]
