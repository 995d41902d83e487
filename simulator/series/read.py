"""A time series from a file: one column of values, in a known unit, over time."""

import zlib
from array import array
from dataclasses import dataclass, field, replace
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

from msgspec import structs

from protocols.files.table import MAX_BYTES, Table, column_key, read_table
from protocols.files.text import read_bytes
from simulator.series import columns, energy, gaps
from simulator.series.cell_units import with_units_apart
from simulator.series.export import Export
from simulator.series.formats import read_export
from simulator.series.reading import describe
from simulator.series.rows import in_order
from simulator.series.series import DAY_S, Polyline, Series, Staircase, later
from simulator.series.spec import Quantity, SeriesSpec
from simulator.series.time_axis import TIME_WORDS, TimeAxis, read_time_axis
from simulator.series.time_columns import names_ends
from simulator.series.units import UNIT_NAMES, Unit, unit_named

__all__ = ["Quantity", "SeriesSpec", "forget_tables", "read_series", "read_timed_table"]

_PLAUSIBLE = {"sun": (-0.05, 1.5), "load": (-10.0, 10.0)}  # sensors read just under 0 at night


@dataclass(frozen=True)
class _Version:
    """A file with a certain content: the key under which what was read from it is kept."""

    path: Path
    size: int
    checksum: int


@dataclass
class _Values:
    """A column as power or as a factor, before its gaps are dealt with."""

    axis: TimeAxis
    values: list[float | None]
    unit: Unit
    meaning: str = ""  # for the user
    lengths_s: list[float] | None = None  # where each value is of the interval from its time on
    notes: list[str] = field(default_factory=list)


def read_timed_table(path: Path, spec: SeriesSpec) -> tuple[Table, TimeAxis]:
    """A plain CSV table whose rows are in the order of time."""
    named = [column_key(name) for name in (spec.column, spec.time_column) if name]
    table = read_table(path, {*TIME_WORDS, "time_s", *named}, spec.decimal)
    return table, read_time_axis(table, spec.time_column, spec.zone, spec.date_order)


def read_series(path: Path, spec: SeriesSpec | None = None, *, quantity: Quantity) -> Series:
    """The time series in `path`, as a factor. `spec.file` is not looked at."""
    raw = read_bytes(path, MAX_BYTES)
    version = _Version(path, len(raw), zlib.crc32(raw))
    return _series(version, structs.replace(spec or SeriesSpec(""), file=""), quantity)


def forget_tables() -> None:
    """Free the cells that are kept so that a file of many time series is parsed once."""
    _tables.clear()


_tables: dict[tuple[_Version, SeriesSpec], tuple[Export, TimeAxis]] = {}


def _table(version: _Version, spec: SeriesSpec) -> tuple[Export, TimeAxis]:
    of_rows = structs.replace(spec, unit=None, base_kw=None, max_gap_s=None, counter=None)
    of_any_column = structs.replace(of_rows, column=None)
    if found := _tables.get((version, of_any_column)) or _tables.get((version, of_rows)):
        return found
    while len(_tables) > 1:
        del _tables[next(iter(_tables))]
    export = read_export(version.path, read_bytes(version.path, MAX_BYTES), spec)
    found = in_order(export, spec)
    chose_rows = found[0].entity or export.units  # `column` may have named a sensor or a channel
    _tables[version, of_rows if chose_rows else of_any_column] = found
    return found


@lru_cache(maxsize=256)  # a sweep loads its scenario again for every run
def _series(version: _Version, spec: SeriesSpec, quantity: Quantity) -> Series:
    export, axis = _table(version, spec)
    column = columns.find_column(export, axis, spec, quantity)
    export = with_units_apart(export, column)
    read = _read_column(export, axis, column, spec)
    axis, notes = read.axis, [*export.notes, *read.notes]
    sleeps = quantity == "sun" and read.unit.needs_base
    points = gaps.points(
        gaps.Column(export, axis, read.values, read.lengths_s, sleeps), spec.max_gap_s, notes
    )
    peak = max(abs(value) for _, value in points)
    scale = _scale(export.table, column, spec, read.unit, peak, notes)
    _check_range(export.table, column, read, scale, quantity)
    if quantity == "sun" and axis.first_time and axis.usual_step_s >= 0.95 * DAY_S:
        notes.append("its rows are a day or more apart, so its sun shines day and night")
    zero_s = points[0][0] if axis.first_time else 0.0
    floor = 0.0 if quantity == "sun" else _PLAUSIBLE[quantity][0]
    times_s = array("d", (time_s - zero_s for time_s, _ in points))
    factors = array("d", (max(value * scale, floor) for _, value in points))
    last_s = read.lengths_s[-1] if read.lengths_s else 0.0
    is_switch = export.table.rows[0][column].lower() in columns.STATES
    is_held = bool(export.is_state_log or is_switch or last_s or spec.interpolation)
    if not is_held and axis.first_time and _is_on_or_off(factors):
        notes.append("it is only ever on or off, so each value holds; interpolation changes that")
        is_held = True
    series = Series(
        str(version.path),
        _shape(times_s, factors, spec, last_s, is_held),
        end_s=times_s[-1] + last_s,
        first_time=axis.first_time and later(axis.first_time, zero_s),
        notes=tuple(f"{version.path.name}: {note}" for note in notes),
        from_midnight=axis.from_midnight,
        is_typical=axis.is_typical,
        last_interval_s=last_s,
    )
    reading = describe(series, export, axis, column, read.unit, read.meaning, peak, scale)
    return replace(series, reading=reading)


def _read_column(export: Export, axis: TimeAxis, column: int, spec: SeriesSpec) -> _Values:
    table = export.table
    notes: list[str] = []
    values = columns.read_values(export, column, notes)
    known = [value for value in values if value is not None]
    if len(known) < 2:
        raise table.error(
            0, column, "a time series needs at least two rows with values; add another"
        )
    if column in export.instants:
        export = replace(export, stamps=None)
    if spec.stamps:
        export, axis = (
            replace(export, stamps=spec.stamps),
            replace(axis, are_ends=spec.stamps == "end"),
        )
    given = unit_named(spec.unit) if spec.unit else None
    stated = columns.stated_unit(export, column, is_needed=given is None)
    unit = given or stated or columns.assumed_unit(export, column, spec, max(known), notes)
    in_file = stated if stated and stated.is_energy and not unit.is_energy else unit
    is_counter = spec.counter
    if is_counter is None:
        is_counter = energy.is_counter(export, column, axis, values, in_file, notes)
    if is_counter:
        if not in_file.is_energy:
            raise table.error(None, column, "a counter holds energy; set unit to Wh, kWh or MWh")
        return _from_counter(export, axis, column, _Values(axis, values, in_file, notes=notes))
    if stated and given and stated != given:
        notes.append(f"the file says {stated.name}, but unit says {given.name}, which is used")
    read = _Values(axis, values, unit, notes=notes)
    is_mean = export.stamps or (axis.are_ends and names_ends(table, axis.columns))
    return _from_intervals(export, read) if unit.is_energy or is_mean else read


def _from_counter(export: Export, axis: TimeAxis, column: int, read: _Values) -> _Values:
    powers = energy.power_from_counter(export, column, axis.times_s, read.values)
    rows = [row for row, power in enumerate(powers) if power is not None]
    if not rows:
        raise export.table.error(0, column, "a meter's total needs at least two readings")
    last = next(row for row in range(rows[-1] + 1, len(powers)) if read.values[row] is not None)
    lengths_s = [axis.usual_step_s] * rows[-1] + [axis.times_s[last] - axis.times_s[rows[-1]]]
    read.notes.append("it is a meter's running total, so the power is its rise over each step")
    return replace(
        read, values=powers[: rows[-1] + 1], lengths_s=lengths_s, meaning="running total"
    )


def _from_intervals(export: Export, read: _Values) -> _Values:
    axis, values = read.axis, read.values
    lengths_s = energy.interval_lengths_s(export, axis)
    if read.unit.is_energy:
        pairs = zip(values, lengths_s, strict=True)
        values = [value and value * 3600 / length_s for value, length_s in pairs]
    if axis.are_ends:
        starts_s = [end_s - each_s for end_s, each_s in zip(axis.times_s, lengths_s, strict=True)]
        axis = replace(axis, times_s=starts_s)
    what = "in" if read.unit.is_energy else "as the mean of"
    meaning = f"{what} the interval that {'ends' if axis.are_ends else 'starts'} at each time"
    return replace(read, axis=axis, values=values, lengths_s=lengths_s, meaning=meaning)


def _is_on_or_off(factors: "array[float]") -> bool:
    switchings = sum(before != after for before, after in pairwise(factors))
    return switchings >= 3 and len(levels := set(factors)) == 2 and 0 in levels


def _shape(
    times_s: "array[float]", factors: "array[float]", spec: SeriesSpec, last_s: float, is_held: bool
) -> Polyline:
    if spec.interpolation == "hold" or (spec.interpolation is None and is_held):
        return Staircase(times_s, factors)
    if not last_s:
        return Polyline(times_s, factors)
    ends_s = [*times_s[1:], times_s[-1] + last_s]
    middles_s = ((start_s + end_s) / 2 for start_s, end_s in zip(times_s, ends_s, strict=True))
    return Polyline(array("d", (times_s[0], *middles_s)), array("d", (factors[0], *factors)))


def _scale(
    table: Table, column: int, spec: SeriesSpec, unit: Unit, peak: float, notes: list[str]
) -> float:
    """What turns the values into a factor."""
    if not unit.needs_base:
        if spec.base_kw is not None:
            message = "base_kw needs a column of power or energy; set unit, such as W or kWh"
            raise table.error(None, column, message)
        return unit.scale
    if spec.base_kw is not None:
        return unit.scale / spec.base_kw
    notes.append(f"its peak of {peak * unit.scale:g} kW counts as 1; base_kw sets another")
    return 1 / (peak or 1)


def _check_range(table: Table, column: int, read: _Values, scale: float, what: Quantity) -> None:
    low, high = _PLAUSIBLE[what]
    if "m2" in read.unit.name:  # the edge of a cloud adds light for a minute or so
        high = max(high, 2.0)
    for row, value in enumerate(read.values):
        if value is not None and not low <= value * scale <= high:
            message = (
                f"{table.rows[row][column]} would be {value * scale:g} times the nominal {what}"
            )
            cure = "base_kw" if read.unit.needs_base else f"unit ({UNIT_NAMES})"
            if value < 0 and what == "sun":
                cure = "column to one in which generation is positive"
            raise table.error(row, column, f"{message}; check it, or set {cure}")
