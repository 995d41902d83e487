"""An export's rows for one sensor or meter, in the order of time."""

import re
from dataclasses import replace
from itertools import pairwise

from protocols.errors import InputError, suggest
from protocols.files.table import Table
from simulator.series.export import Export
from simulator.series.series import DAY_S
from simulator.series.spec import SeriesSpec
from simulator.series.time_axis import TimeAxis, check_rising, read_times
from simulator.series.time_columns import TimeCells, find_time_cells
from simulator.series.timestamps import clock_s

_ENTITY_KEYS = ("entity_id", "statistic_id", "entity")
_NAMING = re.compile(r"(^|_)(id|meter|number|no|nmi|mpan|channel|register|customer|serial|sn)($|_)")


def in_order(export: Export, spec: SeriesSpec) -> tuple[Export, TimeAxis]:
    export = replace(export, notes=list(export.notes))
    cells = find_time_cells(export.table, spec.time_column)
    if rows := _rows_of_entity(export, cells, spec):
        export.table = _with_rows(export.table, rows)
        cells = find_time_cells(export.table, spec.time_column)
    # Before zones are applied, since the order of the rows tells autumn's two hours apart.
    if _is_newest_first(export, cells, spec):
        export.table = _with_rows(export.table, range(len(cells.texts) - 1, -1, -1))
        cells = replace(cells, texts=cells.texts[::-1])
    axis = read_times(export, cells, spec.zone, spec.date_order)
    if axis.first_time and any(after <= before for before, after in pairwise(axis.times_s)):
        axis = _sorted(export, axis)
    check_rising(export.table, axis)
    return export, axis


def _with_rows(table: Table, rows: list[int] | range) -> Table:
    return replace(
        table, rows=[table.rows[row] for row in rows], lines=[table.lines[row] for row in rows]
    )


def _rows_of_entity(export: Export, cells: TimeCells, spec: SeriesSpec) -> list[int] | None:
    """None unless a column says to which sensor, meter or channel each row belongs."""
    table = export.table
    columns = [i for i, key in enumerate(table.keys) if key in _ENTITY_KEYS][:1]
    columns = columns or _columns_that_tell_apart(table, cells)
    if not columns and spec.entity and not export.entity:
        columns = [
            i for i in range(len(table.keys)) if any(r[i] == spec.entity for r in table.rows)
        ]
        if not columns:
            raise table.error(None, None, f"no row is of '{spec.entity}'; remove entity")
    if not columns:
        return None
    of_row = [" ".join(row[column] for column in columns) for row in table.rows]
    names = list(dict.fromkeys(of_row))
    wanted = spec.entity or (spec.column if spec.column in names else None)
    if wanted is None and len(names) == 1:
        wanted = names[0]
    if wanted is None or wanted not in names:
        question = f"the rows are of {len(names)} sensors or meters. Which one? Set entity"
        problem = f"no row is of '{wanted}'" if wanted else question
        raise table.error(None, columns[0], f"{problem}; {suggest(wanted or '', names)}")
    export.entity = wanted
    return [row for row, name in enumerate(of_row) if name == wanted]


def _columns_that_tell_apart(table: Table, cells: TimeCells) -> list[int]:
    """Where times come more than once: the columns of names that explain it."""
    count = len(cells.texts)
    distinct = len(set(cells.texts))
    if count - distinct <= max(1, count // 100):  # a clock change or a slip
        return []
    candidates = [
        column
        for column, key in enumerate(table.keys)
        if column not in cells.columns
        and (_NAMING.search(key) or table.rows[0][column][:1].isalpha())
        and 1 < len({row[column] for row in table.rows}) <= count // 2
    ]
    for columns in (*([column] for column in candidates), candidates):
        named = zip(cells.texts, table.rows, strict=True)
        pairs = {(text, *(row[column] for column in columns)) for text, row in named}
        if columns and count - len(pairs) <= (count - distinct) // 10:
            return columns
    return []


def _is_newest_first(export: Export, cells: TimeCells, spec: SeriesSpec) -> bool:
    """Judged on some rows, without zones, which cannot be applied to rows in reverse."""
    try:
        clocks = [clock_s(text) for text in cells.texts[:200]]
    except ValueError:
        return False
    if None not in clocks:
        steps = [(b or 0) - (a or 0) for a, b in pairwise(clocks)]
        return 2 * sum(step % DAY_S > DAY_S / 2 and step < 0 for step in steps) > len(steps) > 1
    count = len(cells.texts)
    rows = sorted({*range(0, count, max(count // 200, 1)), count - 1})
    sample = replace(export, table=_with_rows(export.table, rows), zone=None, is_typical=False)
    texts = [cells.texts[row] for row in rows]
    try:
        times_s = read_times(sample, replace(cells, texts=texts), None, spec.date_order).times_s
    except InputError:  # reported when all rows are read
        return False
    falls = sum(after < before for before, after in pairwise(times_s))
    return 3 * falls > 2 * (len(times_s) - 1)


def _sorted(export: Export, axis: TimeAxis) -> TimeAxis:
    """Sort the rows, and drop those that only repeat another. Two that disagree stop it."""
    table, times_s = export.table, axis.times_s
    row_at: dict[float, int] = {}
    for row, time_s in enumerate(times_s):
        other = row_at.get(time_s, row)
        if table.rows[other] != table.rows[row] and not export.is_state_log:
            return axis
        row_at[time_s] = row
    rows = [row_at[time_s] for time_s in sorted(row_at)]
    if len(rows) < len(times_s) and not export.is_state_log:
        export.notes.append(f"{len(times_s) - len(rows):,} rows repeat others, and are left out")
    if rows != sorted(rows):
        export.notes.append("its rows are not in the order of time, and were sorted")
    export.table = _with_rows(table, rows)
    return axis.of_rows(rows)
