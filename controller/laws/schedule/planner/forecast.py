"""A forecast table: one row for each period, and a column for all that changes between them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import pairwise

from controller.laws.feeder import Timetable
from controller.laws.schedule.settings import MAX_PERIODS, MAX_PRICE
from controller.laws.schedule.system import Unit
from protocols.errors import suggest
from protocols.files.table import Table, column_key

PRICES = ("buy", "sell", "shortage", "surplus", "consumer")

# What may follow a column's name, and the factor that it stands for.
_POWER = {"": 1.0, "kw": 1.0, "w": 1e-3, "mw": 1e3}
_FACTOR = {"": 1.0, "pu": 1.0, "factor": 1.0, "pct": 0.01}
_PRICE = {"": 1.0, "per_kwh": 1.0, "per_mwh": 1e-3}
_CURRENCY = re.compile(r"_(eur|usd|gbp|chf|aud|cad)(?=_per_)")
_FIGURE = re.compile(r"\W*\d")
_UNITS = ((_POWER, "W, kW or MW"), (_FACTOR, "pu or %"), (_PRICE, "per kWh or per MWh"))

Subject = tuple[str, str]  # what a column gives, and of which unit or owner; of all if empty


@dataclass(frozen=True)
class ForecastTable:
    table: Table
    columns: Mapping[Subject, tuple[int, float]]  # the index, and the factor of its unit
    rows: range  # without those that are over before the run starts
    period_s: float
    delay_s: float  # from the start of the run to that of the first of `rows`
    first_time: datetime | None  # of row 0, where the rows have dates

    def value(self, row: int, subject: Subject, low: float, high: float) -> float | None:
        """None if there is no such column."""
        if subject not in self.columns:
            return None
        column, factor = self.columns[subject]
        number = self.table.number(row, column)
        if number is None:
            raise self.table.error(row, column, "the value is missing; fill it in")
        if not low <= number * factor <= high * (1 + 1e-9):
            limits = f"{low / factor:g} to {high / factor:g}"
            message = f"{number:g} is outside {limits}; check it, and the unit in the heading"
            raise self.table.error(row, column, message)
        return min(number * factor, high)

    def price(self, row: int, owner: str, price: str) -> float | None:
        return self.value(row, (price, owner), -MAX_PRICE, MAX_PRICE)


def read_forecast(
    timetable: Timetable,
    owners: Sequence[str],
    renewables: Sequence[Unit],
    lone_period_s: float,
) -> ForecastTable:
    """`lone_period_s` is the length of the period in a table of one row."""
    table, times_s = timetable.table, timetable.times_s
    steps_s = [after - before for before, after in pairwise(times_s)]
    period_s = round(sorted(steps_s)[(len(steps_s) - 1) // 2], 6) if steps_s else lone_period_s
    for row, step_s in enumerate(steps_s, start=1):
        if abs(step_s - period_s) > 1e-3 or not 0.1 <= step_s <= 86_400:
            message = (
                f"{step_s:g} s after the row before, where rows are {period_s:g} s apart; space "
                "them evenly, by 0.1 s to a day. If the clocks changed here, set time_zone"
            )
            raise table.error(row, timetable.time_columns[0], message)
    first = next((row for row, time_s in enumerate(times_s) if time_s + period_s > 0), None)
    if first is None:
        raise table.error(-1, None, "the forecast ends before the run starts; check start_s")
    if len(times_s) - first > MAX_PERIODS:
        message = f"past the limit of {MAX_PERIODS} periods; plan a part at a time"
        raise table.error(first + MAX_PERIODS, None, message)
    columns = _columns(timetable, _headings(owners, renewables))
    rows = range(first, len(times_s))
    return ForecastTable(table, columns, rows, period_s, times_s[first], timetable.first_time)


def _headings(
    owners: Sequence[str], renewables: Sequence[Unit]
) -> list[tuple[str, Subject, dict[str, float]]]:
    """Each name that a column may have, with its subject and its units."""
    headings = [(unit.name, ("output", unit.name), _POWER) for unit in renewables]
    headings += [("sun", ("solar", ""), _FACTOR), ("wind", ("wind", ""), _FACTOR)]
    headings.append(("load", ("load", ""), _FACTOR))
    for owner in owners:
        headings.append((f"{owner} load", ("load", owner), _FACTOR))
        headings += [(f"{owner} {price}", (price, owner), _PRICE) for price in PRICES]
    return headings


def _columns(
    timetable: Timetable, headings: list[tuple[str, Subject, dict[str, float]]]
) -> dict[Subject, tuple[int, float]]:
    table = timetable.table
    meanings: dict[str, list[tuple[str, Subject, float]]] = {}
    for name, subject, units in headings:
        for unit, factor in units.items():
            meanings.setdefault(_squeezed(f"{name} {unit}"), []).append((name, subject, factor))
    columns: dict[Subject, tuple[int, float]] = {}
    for column, key in enumerate(table.keys):
        if column in timetable.time_columns:
            continue
        found = meanings.get(_squeezed(_CURRENCY.sub("", key)), [])
        if len(found) > 1:  # such as a unit that is named `wind`
            found = [each for each in found if each[0] == table.headings[column]] or found
            if len(found) > 1:
                message = f"may mean {' or '.join(each[1][0] for each in found)} of {found[0][0]}"
                raise table.error(None, column, f"{message}; add its unit, or rename the unit")
        if not found and not any(_FIGURE.match(row[column]) for row in table.rows):
            continue  # remarks, or nothing
        if not found:
            raise table.error(None, column, _not_known(table.headings[column], headings))
        _, subject, factor = found[0]
        if subject in columns:
            twin = table.headings[columns[subject][0]]
            raise table.error(None, column, f"gives the same as '{twin}'; remove one")
        columns[subject] = column, factor
    if not columns:
        cure = suggest("", (name for name, _, _ in headings))
        raise table.error(None, None, f"there is only a column of time; {cure}")
    return columns


def _squeezed(heading: str) -> str:
    return column_key(heading).replace("_", "")


def _not_known(heading: str, headings: list[tuple[str, Subject, dict[str, float]]]) -> str:
    for name, _, units in sorted(headings, key=lambda each: -len(each[0])):
        if column_key(heading).startswith(f"{column_key(name)}_"):
            return f"unknown unit; give {name} in {next(t for u, t in _UNITS if u is units)}"
    cure = suggest(heading, (name for name, _, _ in headings))
    return f"is no solar or wind unit, load or price; {cure}"
