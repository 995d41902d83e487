"""Where the headings and the data are in an export, between its preamble and its footer."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, groupby, islice
from pathlib import Path

from protocols.errors import InputError
from protocols.files.numbers import DecimalMark
from protocols.files.table import (
    MAX_COLUMNS,
    Record,
    Table,
    append_row,
    column_key,
    find_delimiter,
    split_records,
)
from simulator.series.cell_units import split_unit
from simulator.series.export import Export
from simulator.series.time_columns import CLOCK, DATE, NO_YEAR, is_time_heading, names_time
from simulator.series.timestamps import order_named_in
from simulator.series.units import unit_in, unit_named

_SAMPLE_ROWS = 300
_MOST_HEADER_ROWS = 6
_LONGEST_TEXT = 2000  # characters that are looked at in a heading or a line of the preamble
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,' \u00a0\u202f]*([eE][-+]?\d+)?")
_TOTAL = re.compile(
    r"(grand |sub|daily |day )?(totals?|sum|summe|gesamt|average|mean|mittelwert)\b", re.IGNORECASE
)
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d|(he|h|hr|hour) ?\d\d?$", re.IGNORECASE)
_FEWEST_TIMES_OF_DAY = 24


@dataclass(frozen=True)
class _Block:
    """Rows of one shape, under rows of words."""

    header: list[Record]
    start: int  # in the sample
    rows: list[list[str]]
    time_column: int | None  # where a date or a time of day stands

    @property
    def rank(self) -> tuple[bool, bool, bool]:
        headings = [cell for _, cells in self.header for cell in cells if len(cells) > 1]
        is_named = any(names_time(cell) or column_key(cell) == "day" for cell in headings)
        is_dated = self.time_column is not None and any(map(_has_number, self.rows))
        return bool(headings), len(self.rows) > 1 and (is_named or is_dated), is_named


def read_csv(path: Path, text: str, decimal: DecimalMark | None) -> Export:
    head = text[:200_000].split("\n")[:_SAMPLE_ROWS]
    data = [line for line in head if re.match(r'[\s"=]*\d', line) and line.strip('"0123456789 ')]
    delimiter = find_delimiter("\n".join(data) if len(data) > 1 else text)
    if data and all(delimiter not in line and len(line.split()) > 1 for line in data):
        is_one_time = all(DATE.match(line.strip()) and len(line.split()) == 2 for line in data)
        delimiter = delimiter if is_one_time else " "
    delimiter, records = split_records(path, _uncommented(text, head, delimiter), delimiter)
    export = lay_out(path, records, delimiter, decimal, head)
    export.preamble = _preamble(head[: export.table.heading_line - 1])
    return export


def lay_out(
    path: Path,
    records: Iterator[Record],
    delimiter: str,
    decimal: DecimalMark | None,
    head: list[str] | None = None,
) -> Export:
    """`head` is the file's first lines, which show whether the header ends in empty cells."""
    sample = list(islice(records, _SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{path}: the file is empty; it needs a header row and data")
    sample = [record for record in sample if not _is_total(record[1])] or sample
    block = max(_blocks(sample), key=lambda each: each.rank, default=None)
    if block is None:
        message = "found no rows with a time and a number; a time series needs a column of each"
        raise InputError(f"{path}: row {sample[0][0]}: {message}")
    if not block.header:
        message = "expected column names; add a header row above the data"
        raise InputError(f"{path}: row {sample[block.start][0]}: {message}")
    line, headings = _headings(block)
    if len(headings) == 1 == max(map(len, block.rows)):
        message = "there is only one column; a time series needs times and values"
        raise InputError(f"{path}: row {line}: {message}")
    if head and line <= len(head):
        unnamed = len(head[line - 1].rstrip()) - len(head[line - 1].rstrip(f"{delimiter} "))
        headings += [""] * min(unnamed, max(map(len, block.rows)) - len(headings))
    table = Table(path, _told_apart(headings), [], line, [], delimiter, decimal)
    if len(headings) > MAX_COLUMNS:
        raise table.error(None, None, f"past the limit of {MAX_COLUMNS:,} columns")
    above = [cells for _, cells in sample[: block.start]]
    export = Export(table, preamble=_preamble([",".join(cells) for cells in above]))
    _fill(export, chain(sample[block.start :], records), block, above)
    return _a_row_for_each_time(export)


def _preamble(lines: list[str]) -> str:
    return "\n".join(line[:_LONGEST_TEXT] for line in lines)


def _uncommented(text: str, head: list[str], delimiter: str) -> str:
    """CAMS and many stations write their headings as the last line of a comment."""
    filled = [index for index, line in enumerate(head) if line.strip()]
    first = next((at for at, index in enumerate(filled) if not head[index].startswith("#")), 0)
    if first == 0 or not re.match(r"\s*\d", head[filled[first]]):
        return text
    for index in reversed(filled[:first]):
        if 0 < head[index].count(delimiter) == head[filled[first]].count(delimiter):
            lines = text.split("\n", index)
            return "\n".join([*lines[:-1], lines[-1].lstrip("# ")])
    return text


def _has_number(cells: list[str]) -> bool:
    return any(
        _NUMBER.fullmatch(cell) or cell.lower() in ("on", "off") or split_unit(cell)[1]
        for cell in cells
    )


def _is_total(cells: list[str]) -> bool:
    """Such as `Total,,50.2`. A row that has a time is data, whatever it is called."""
    if not _TOTAL.match(cells[0] or next(filter(None, cells), "")):
        return False
    return _has_number(cells) and not any(DATE.search(c) or CLOCK.search(c) for c in cells)


def _times_of_day(cells: list[str]) -> list[int]:
    """In the header of a table that has a row for each day: the columns of its intervals."""
    found = [i for i, cell in enumerate(cells) if _TIME_OF_DAY.match(cell)]
    return found if len(found) >= _FEWEST_TIMES_OF_DAY else []


def _shape(cells: list[str]) -> int | str:
    """The column of a row's date or time of day. Without one: whether it is words or numbers."""
    timed = [i for i, cell in enumerate(cells) if _is_time(cell)]
    if _times_of_day(cells) or (not timed and any(map(is_time_heading, cells[:3]))):
        return "words"
    if timed:
        return timed[0]
    return "numbers" if _has_number(cells) else "words"


def _is_time(cell: str) -> bool:
    text = cell.lstrip('="')
    if re.fullmatch(r"\d{8}", text) and not DATE.match(text):
        return False
    return bool(
        CLOCK.match(text)
        or DATE.match(text)
        or DATE.match(text.partition(" ")[2])
        or NO_YEAR.match(text)
    )


def _blocks(sample: list[Record]) -> Iterator[_Block]:
    header: list[Record] = []
    start = 0
    shapes = [_shape(cells) for _, cells in sample]
    first = next((row for row, shape in enumerate(shapes) if shape != "words"), 0)
    is_titled = any(len(cells) > 1 for _, cells in sample[:first])
    if shapes[first : first + 2] == ["numbers", 0] and not is_titled:
        shapes[first] = "words" if sample[first][1][0][:1].isalpha() else "numbers"  # when,1,2
    for shape, group in groupby(zip(shapes, sample, strict=True), key=lambda pair: pair[0]):
        records = [record for _, record in group]
        if shape == "words":
            header = [
                (line, [cell[:_LONGEST_TEXT] for cell in cells])
                for line, cells in records[-_MOST_HEADER_ROWS:]
            ]
        else:
            rows = [cells for _, cells in records]
            yield _Block(header, start, rows, shape if isinstance(shape, int) else None)
            header = []
        start += len(records)


def _is_unit_row(cells: list[str]) -> bool:
    named = [cell for cell in cells[1:] if cell]
    return any(map(unit_named, named)) or all(re.fullmatch(r"[(\[].*[)\]]|-", c) for c in named)


def _headings(block: _Block) -> Record:
    """The row of names, with the units that a row below it gives."""
    width = len(block.rows[0])

    def fit(index: int) -> tuple[bool, bool, bool, int]:
        cells = block.header[index][1]
        has_time = any(map(is_time_heading, cells))
        return len(cells) >= min(width, 2), has_time, not _is_unit_row(cells), index

    index = max(range(len(block.header)), key=fit)
    line, names = block.header[index]
    units = next((cells for _, cells in block.header[index + 1 :] if _is_unit_row(cells)), [])
    headings = names + [""] * (len(units) - len(names))
    for column, cell in enumerate(units):
        unit = re.sub(r"^[(\[](.*)[)\]]$", r"\1", cell).strip("-")
        is_telling = not is_time_heading(headings[column]) or re.search(
            r"(?i)utc|gmt|^(s|min|h)$", unit
        )
        if unit and not unit_in(headings[column]) and (is_telling or order_named_in(unit)):
            headings[column] = f"{headings[column]} ({unit})".strip()
    return line, headings


def _told_apart(headings: list[str]) -> list[str]:
    """Repeated headings get a number each: `Power #1`, `Power #2`."""
    keys = [column_key(heading) for heading in headings]
    counts, seen = Counter(keys), Counter[str]()
    named = []
    for heading, key in zip(headings, keys, strict=True):
        seen[key] += 1
        named.append(f"{heading} #{seen[key]}" if key and counts[key] > 1 else heading)
    return named


def _fill(export: Export, records: Iterator[Record], block: _Block, above: list[list[str]]) -> None:
    """Rows without a time are a footer if no data follows them. If some does, they are refused."""
    column, table = block.time_column or 0, export.table
    is_counted = block.time_column is not None or block.rows[0][0][:1].isdigit()
    pending: list[Record] = []
    for line, cells in records:
        cell = cells[column] if column < len(cells) else ""
        if not cell and column + 1 < len(cells) and CLOCK.match(cells[column + 1]):
            cell = cells[column + 1]  # the date is that of the row above
        is_data = (cell[:1].isdigit() and len(cells) > 1) or _is_time(cell)
        if is_data or (_has_number(cells[1:]) and not is_counted and not _is_total(cells)):
            if cell[-1:].isalpha() and cells in above:
                continue
            for record in pending:
                append_row(table, *record)
            pending.clear()
            append_row(table, line, cells)
        elif len(cells) == 1 and re.match(r"([^\W\d]+\W+){3}", cell or cells[0]):
            continue  # a sentence, such as the title of each day
        elif cells not in above and not _is_total(cells):  # joined files repeat their headers
            pending.append((line, cells))
            if len(pending) > _SAMPLE_ROWS:
                message = "no time in this row or the next 300; keep one table in the file"
                raise InputError(f"{table.path}: row {pending[0][0]}: {message}")
    if unread := [line for line, cells in pending if _has_number(cells)]:
        export.notes.append(f"row {unread[0]} has no time, and is left out as a footer")


def _a_row_for_each_time(export: Export) -> Export:
    """Meter operators often write a row for each day, with a column for each interval."""
    wide = export.table
    columns = _times_of_day(wide.headings)
    if not columns:
        return export
    found = [re.search(r"(\d\d?)(:\d\d)?(:00)?( ?[aApP][mM])?", wide.headings[i]) for i in columns]
    clocks = [f"{each[1]}{each[2] or ':00'}{each[4] or ''}" for each in found if each]
    are_ends = not re.match(r"0?0:00|12:00 ?[aA]", clocks[0])
    if are_ends:
        clocks[-1] = "24:00" if re.match(r"0?0:00|12:00 ?[aA]", clocks[-1]) else clocks[-1]
    kept = [
        i
        for i, heading in enumerate(wide.headings)
        if i not in columns and not _TOTAL.match(heading)
    ]
    headings = [*(wide.headings[i] for i in kept), "time of day", "usage"]
    table = replace(wide, headings=headings, rows=[], lines=[])
    for line, cells in zip(wide.lines, wide.rows, strict=True):
        shared = [cells[i] for i in kept]
        for column, clock in zip(columns, clocks, strict=True):
            append_row(table, line, [*shared, clock, cells[column]])
    return replace(
        export,
        table=table,
        kind="CSV with a row for each day",
        stamps="end" if are_ends else "start",
        preferred={"sun": ["usage"], "load": ["usage"]},
    )
