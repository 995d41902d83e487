"""The year of time series that comes with a SimBench grid. It is read only if a run uses it.

A series is named by its table and column, as `load/H0-A_pload`.
"""

import io
import re
from array import array
from collections.abc import Callable, Collection, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from protocols.errors import InputError
from protocols.files.table import MAX_BYTES, column_key, read_table
from protocols.files.text import read_text
from simulator.series import Series, SeriesSpec
from simulator.series.read import read_series
from simulator.series.series import Polyline

# Gives those of the wanted columns that it has.
SeriesTable = Callable[[Collection[str]], dict[str, Series]]

# pandapower's names for the tables, and their files.
FILES = {
    "load": "LoadProfile",
    "renewables": "RESProfile",
    "powerplants": "PowerPlantProfile",
    "storage": "StorageProfile",
}
_ZONE = "Europe/Berlin"  # the stamps skip an hour in March, and repeat one in October
_STAMP = re.compile(r"(\d\d)\.(\d\d)\.(\d{4}) (\d\d:\d\d)")


def read_own_series(
    path: Path, tables: Mapping[str, SeriesTable], names: Collection[str]
) -> dict[str, Series]:
    found: dict[str, Series] = {}
    for table, read in tables.items():
        kind = table if table in ("load", "storage") else "generator"
        wanted = [name for name in names if name.startswith(f"{kind}/") and name not in found]
        if columns := [name.split("/", 1)[1] for name in wanted]:
            found |= {f"{kind}/{column}": series for column, series in read(columns).items()}
    for name in names:
        if name not in found:
            kind, column = name.split("/", 1)
            raise InputError(
                f"{path}: it has no {kind} profile '{column:.60}'; add the column, correct the "
                "element's profile, or set grid_profiles: false"
            )
    return found


def from_csv(path: Path, wanted: Collection[str]) -> dict[str, Series]:
    """As SimBench writes it, only the wanted columns are parsed. Else it is any time series."""
    heading, _, body = read_text(path, MAX_BYTES).partition("\n")
    headings = [column_key(each) for each in heading.split(";")]
    if headings[0] == "time" and body.strip():
        columns = [column for column in wanted if column_key(column) in headings]
        places = [headings.index(column_key(column)) for column in columns]
        try:
            if not columns:
                return {}
            values = np.loadtxt(io.StringIO(body), delimiter=";", usecols=places, ndmin=2)
            stamps = [row[: row.find(";")] for row in body.split("\n") if row]
            return _as_series(path.name, stamps, columns, values)
        except ValueError:
            pass
    headings = read_table(path, ["time"]).keys
    specs = (SeriesSpec(path.name, column=each, time_zone=_ZONE) for each in wanted)
    return {
        spec.column: read_series(path, spec, quantity="load")
        for spec in specs
        if spec.column is not None and column_key(spec.column) in headings
    }


def from_frame(
    path: Path, frame: Callable[[], Mapping[str, Any]], wanted: Collection[str]
) -> dict[str, Series]:
    """`frame` gives a table of pandas as its `columns` and its rows of `data`."""
    table = frame()
    try:
        headings, rows = list(table["columns"]), table["data"]
        columns = [column for column in wanted if column in headings]
        if not columns:
            return {}
        cells = np.asarray(rows, dtype=object)
        values = cells[:, [headings.index(column) for column in columns]].astype(float)
        return _as_series(path.name, cells[:, headings.index("time")].tolist(), columns, values)
    except (LookupError, TypeError, ValueError, OverflowError):
        raise InputError(
            f"{path}: its profiles need numbers at even steps, and a column 'time' written like "
            "01.01.2016 00:15; save the grid as SimBench gives it, or set grid_profiles: false"
        ) from None


def _as_series(
    name: str, stamps: Sequence[str], columns: list[str], values: Any
) -> dict[str, Series]:
    local = np.array([_STAMP.sub(r"\3-\2-\1T\4", each) for each in stamps], dtype="datetime64[s]")
    steps_s = np.diff(local).astype(float)
    if not len(steps_s) or len(values) != len(local) or not np.isfinite(values).all():
        raise ValueError("too short, or with gaps")
    step_s, zone = float(np.median(steps_s)), ZoneInfo(_ZONE)
    moments: list[datetime] = local.tolist()
    for at in np.flatnonzero(steps_s != step_s):  # only where the clocks change
        before = moments[at].replace(tzinfo=zone)
        after = moments[at + 1].replace(tzinfo=zone, fold=1)
        if after.timestamp() - before.timestamp() != step_s:
            raise ValueError("uneven steps")
    if step_s <= 0:
        raise ValueError("backwards")
    times_s = array("d", step_s * np.arange(len(local)))
    first_time = moments[0].replace(tzinfo=zone)
    reading = (
        f"{name}: SimBench's factors, every {step_s:g} s from {moments[0]:%Y-%m-%d %H:%M} to "
        f"{moments[-1]:%Y-%m-%d %H:%M}, {_ZONE}"
    )
    return {
        column: Series(
            name,
            Polyline(times_s, array("d", values[:, at].tobytes())),
            end_s=times_s[-1],
            first_time=first_time,
            reading=reading,
        )
        for at, column in enumerate(columns)
    }
