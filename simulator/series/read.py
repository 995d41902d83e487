"""A profile from a CSV file: one column of values, in a known unit, over a column of time."""

import re
from array import array
from pathlib import Path
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

from protocols.errors import FieldError, suggest
from protocols.files.document import Positive
from protocols.files.numbers import DecimalMark
from protocols.files.table import Table, column_key, read_table
from protocols.files.typed import Section
from simulator.series.series import Polyline, Series
from simulator.series.time_axis import TIME_WORDS, TimeAxis, check_gaps, read_time_axis
from simulator.series.timestamps import DateOrder

Quantity = Literal["load", "sun"]

# Both by column key. Panels are rated at 1,000 W/m2.
_FACTORS = {"pu": 1.0, "pct": 0.01, "percent": 0.01, "w_per_m2": 1e-3, "w_m2": 1e-3, "wm2": 1e-3}
_FACTORS |= {"kw_per_m2": 1.0, "factor": 1.0, "fraction": 1.0}
_KILOWATTS = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_UNSUPPORTED = ("wh", "kwh", "mwh", "gw", "va", "kva", "var", "kvar", "mvar", "hp", "lux")
_UNITS = "pu, %, W/m2, W, kW or MW"
_PLAUSIBLE = {"sun": (-0.05, 1.5), "load": (-10.0, 10.0)}  # sensors read just under 0 at night
_NAMES = {
    "sun": {"sun", "solar", "pv", "irradiance", "ghi"},
    "load": {"load", "demand", "consumption"},
}


class SeriesSpec(Section, frozen=True):
    """A CSV profile, with whatever the file itself leaves open."""

    file: str
    column: str | None = None
    time_column: str | None = None
    unit: str | None = None
    base_kw: Positive | None = None  # the power that counts as 1; the default is the peak
    time_zone: str | None = None
    date_order: DateOrder | None = None
    decimal: DecimalMark | None = None
    max_gap_s: Positive | None = None

    def __post_init__(self) -> None:
        if self.unit is not None and column_key(self.unit) not in _FACTORS | _KILOWATTS:
            raise FieldError(f"unknown unit '{self.unit}'; use {_UNITS}", "unit")
        if self.time_zone is not None:
            try:
                ZoneInfo(self.time_zone)
            except (KeyError, ValueError, OSError):
                cure = suggest(self.time_zone, sorted(available_timezones()))
                message = f"unknown time zone '{self.time_zone}'; {cure}"
                raise FieldError(message, "time_zone") from None


def read_timed_table(path: Path, spec: SeriesSpec) -> tuple[Table, TimeAxis]:
    named = [column_key(name) for name in (spec.column, spec.time_column) if name]
    table = read_table(path, {*TIME_WORDS, "time_s", *named}, spec.decimal)
    zone = ZoneInfo(spec.time_zone) if spec.time_zone else None
    return table, read_time_axis(table, spec.time_column, zone, spec.date_order)


def read_series(path: Path, spec: SeriesSpec | None = None, *, quantity: Quantity) -> Series:
    """The profile in `path`, as a factor. `spec.file` is not looked at."""
    spec = spec or SeriesSpec(path.name)
    table, axis = read_timed_table(path, spec)
    column = table.column(spec.column) if spec.column else _value_column(table, axis, quantity)
    values: dict[int, float] = {}
    for row in range(len(table.rows)):
        if (value := table.number(row, column)) is not None:
            values[row] = value
        elif spec.max_gap_s is None or row in (0, len(table.rows) - 1):
            cure = "fill it in, or set max_gap_s to bridge gaps between the first and last row"
            raise table.error(row, column, f"a gap: the value is missing; {cure}")
    if len(values) < 2:
        raise table.error(0, column, "a profile needs at least two rows; add another")
    check_gaps(table, axis, list(values), spec.max_gap_s)
    scale, notes = _scale(table, column, spec, max(map(abs, values.values())))
    low, high = _PLAUSIBLE[quantity]
    for row, value in values.items():
        if not low <= value * scale <= high:
            message = f"{value:g} would be {value * scale:g} times the nominal {quantity}"
            raise table.error(row, column, f"{message}; check it, or set unit ({_UNITS})")
    floor = 0.0 if quantity == "sun" else low
    shape = Polyline(
        array("d", (axis.times_s[row] for row in values)),
        array("d", (max(value * scale, floor) for value in values.values())),
    )
    return Series(str(path), shape, 0.0, axis.times_s[-1], axis.first_time, notes)


def _value_column(table: Table, axis: TimeAxis, quantity: Quantity) -> int:
    others = [i for i, key in enumerate(table.keys) if key and i not in axis.columns]
    if not others:
        raise table.error(None, None, "expected a column of time and a column of values")
    fitting = [i for i in others if _NAMES[quantity].intersection(table.keys[i].split("_"))]
    if len(fitting or others) > 1:
        choices = suggest("", (table.headings[i] for i in fitting or others))
        raise table.error(None, None, f"which column is the {quantity}? Set column; {choices}")
    return (fitting or others)[0]


def _unit(table: Table, column: int) -> str | None:
    """The key of the unit in a heading such as `P (kW)` or `p_kw`."""
    if bracketed := re.search(r"[(\[]([^)\]]*)[)\]]$", table.headings[column]):
        return column_key(bracketed[1].replace("^", "")) or "pu"
    key = f"_{table.keys[column]}"
    return next((u for u in (*_FACTORS, *_KILOWATTS, *_UNSUPPORTED) if key.endswith(f"_{u}")), None)


def _scale(
    table: Table, column: int, spec: SeriesSpec, peak: float
) -> tuple[float, tuple[str, ...]]:
    """What turns the column into a factor, and a note if that rests on an assumption."""
    unit = column_key(spec.unit) if spec.unit else _unit(table, column)
    if unit in _KILOWATTS:
        if spec.base_kw is not None:
            return _KILOWATTS[unit] / spec.base_kw, ()
        peak_kw = peak * _KILOWATTS[unit]
        note = f"{table.path.name}: its peak of {peak_kw:g} kW counts as 1; base_kw sets another"
        return 1 / (peak or 1), (note,)
    if unit is not None and unit not in _FACTORS:
        raise table.error(None, column, f"unknown unit; give the values in {_UNITS}, and set unit")
    if spec.base_kw is not None:
        raise table.error(None, column, "base_kw needs a column of power; set unit to W, kW or MW")
    return _FACTORS[unit or "pu"], ()
