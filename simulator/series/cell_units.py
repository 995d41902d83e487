"""Cells that carry their unit, as dashboards write them: `950 W`, and then `1.05 kW`."""

import re
from dataclasses import replace

from protocols.files.table import Table
from simulator.series.export import Export
from simulator.series.units import Unit, unit_named

_WITH_UNIT = re.compile(r"([-+\u2212]?[.,]?\d[\d.,' \u00a0\u202f]{0,30}?)\s?([a-zA-Z%][^\s]{0,7})")


def split_unit(cell: str) -> tuple[str, Unit | None]:
    """The number, and its unit. A cell without a known unit comes back whole."""
    found = _WITH_UNIT.fullmatch(cell)
    unit = unit_named(found[2]) if found else None
    return (found[1], unit) if found and unit else (cell, None)


def with_units_apart(export: Export, column: int) -> Export:
    """A copy in which the column holds plain numbers, and its format gives their unit."""
    table = export.table
    cells = {row[column] for row in table.rows if not row[column][-1:].isdigit()}
    parts = {cell: split_unit(cell) for cell in cells}
    units = sorted({unit for _, unit in parts.values() if unit}, key=lambda unit: unit.scale)
    if not units:
        return export
    if len({(unit.needs_base, unit.is_energy) for unit in units}) > 1:
        names = " and ".join(unit.name for unit in units)
        raise table.error(None, column, f"the values are in {names}; give all in one unit")
    plain = replace(table, rows=[list(row) for row in table.rows])
    for cells_of_row in plain.rows:
        cell = cells_of_row[column]
        cells_of_row[column] = parts[cell][0] if cell in parts else cell
    if len(units) > 1:
        scaled = [_in_unit(units[0], table, plain, row, column) for row in range(len(plain.rows))]
        for cells_of_row, cell in zip(plain.rows, scaled, strict=True):
            cells_of_row[column] = cell
    return replace(export, table=plain, units=export.units | {column: units[0].name})


def _in_unit(wanted: Unit, written: Table, plain: Table, row: int, column: int) -> str:
    number, unit = split_unit(written.rows[row][column])
    if unit is None:
        if number[-1:].isdigit() and plain.number(row, column):
            raise written.error(row, column, f"{number} has no unit, but other rows have; add it")
        return number
    return f"{(plain.number(row, column) or 0.0) * unit.scale / wanted.scale:.15e}"
