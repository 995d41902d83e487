"""How a file was read, in words, so that its owner can tell whether that is right."""

from datetime import datetime
from pathlib import Path

from simulator.series.export import Export
from simulator.series.series import DAY_S, Polyline, Series, Staircase, later
from simulator.series.time_axis import TimeAxis
from simulator.series.units import Unit


def describe(
    series: Series,
    export: Export,
    axis: TimeAxis,
    column: int,
    unit: Unit,
    meaning: str,
    peak: float,
    scale: float,
) -> str:
    """`peak` is in the unit of the column, or for energy in that unit an hour."""
    name = f"'{heading}'" if (heading := export.table.headings[column]) else f"number {column + 1}"
    between = "held" if isinstance(series.shape, Staircase) else "joined by straight lines"
    step = "uneven" if export.is_state_log else duration(axis.usual_step_s)
    if unit.needs_base:
        highest = f"{peak * unit.scale:.6g} kW, "
    else:
        highest = f"{1000 * peak * unit.scale:.6g} W/m2, " if "m2" in unit.name else ""
    lines = {
        "column": f"{name} of {export.entity}" if export.entity else name,
        "unit": f"{unit.name} {meaning}".strip(),
        "time zone": _zone(series.first_time, export),
        "span": _span(series),
        "step": f"{step}, {len(export.table.rows):,} rows, {between}",
        "peak": f"{highest}a factor of {peak * scale:.4g}",
    }
    title = f"{Path(series.name).name}, read as {export.kind}"
    return "\n".join([title, *(f"  {key:<10} {text}" for key, text in lines.items())])


def duration(seconds: float) -> str:
    for unit_s, name in ((DAY_S, "d"), (3600, "h"), (60, "min")):
        if seconds >= unit_s and (seconds % unit_s == 0 or seconds >= 10 * unit_s):
            return f"{seconds / unit_s:.4g} {name}"
    return f"{seconds:g} s"


def _zone(first: datetime | None, export: Export) -> str:
    if first is None:
        return "none, and no dates"
    if first.tzinfo is None:
        return "none given"
    is_converted = export.zone is not None and export.zone != first.tzinfo
    return f"{export.zone}, shown in {first.tzinfo}" if is_converted else str(first.tzinfo)


def _span(series: Series) -> str:
    if first := series.first_time:
        form = "%d %B %H:%M" if series.is_typical else "%Y-%m-%d %H:%M"
        span = f"{first:{form}} to {later(first, series.end_s):{form}} ({duration(series.end_s)})"
        return f"{span} of a typical year" if series.is_typical else span
    first_s = series.shape.times_s[0] if isinstance(series.shape, Polyline) else 0.0
    if series.from_midnight:
        ends = (divmod(round(time_s / 60), 60) for time_s in (first_s, series.end_s))
        return " to ".join(f"{hour:02}:{minute:02}" for hour, minute in ends)
    return f"{first_s:g} s to {series.end_s:g} s"
