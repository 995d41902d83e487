"""A CSV file as people really save it, with errors that name the row and the column."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path

from protocols.errors import InputError, suggest
from protocols.files.numbers import (
    DecimalMark,
    groups_thousands,
    parse_number,
    shown_decimal_marks,
)
from protocols.files.text import read_text

MAX_BYTES = 64 * 2**20
MAX_CELLS = 10_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000

Record = tuple[int, list[str]]  # the line on which a row starts, and its cells

_DELIMITERS = "\t;|,"  # the comma last, because it may be a decimal mark
_SAMPLE_ROWS = 60
_BLANKS = " \t\n\u00a0\u202f\u200b\ufeff"
MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})


def column_key(heading: str) -> str:
    """A heading without its spelling: `R (Ohm/km)` and `r_ohm_per_km` have the same key."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading).lower()
    for sign, word in (("%", " pct"), ("/", " per "), ("ω", " ohm"), ("²", "2"), ("p.u", "pu")):
        text = text.replace(sign, word)
    return "_".join(re.findall(r"[^\W_]+", text))


@dataclass
class Table:
    """Trimmed cells. Every row is as wide as the header; empty rows and comments are gone."""

    path: Path
    headings: list[str]
    rows: list[list[str]]
    heading_line: int
    lines: list[int]  # where each row starts in the file, from 1
    delimiter: str
    decimal: DecimalMark | None = None  # as the user stated it
    # By column, where only the look of numbers such as 1,234 settled it.
    assumed_marks: dict[int, DecimalMark] = field(default_factory=dict, init=False)
    _marks: dict[int, DecimalMark | None] = field(default_factory=dict, init=False)

    @cached_property
    def keys(self) -> list[str]:
        return [column_key(heading) for heading in self.headings]

    def column(self, name: str) -> int:
        """The index of the column with this heading, however it is spelt."""
        if column_key(name) not in self.keys:
            cure = suggest(name, filter(None, self.headings))
            raise self.error(None, None, f"no column '{name}'; {cure}")
        return self.keys.index(column_key(name))

    def number(self, row: int, column: int) -> float | None:
        """A cell's finite value, or None if the cell is empty or says that it is missing."""
        text = self.rows[row][column]
        if text.lower() in MISSING:
            return None
        try:
            return parse_number(text, lambda: self.decimal_mark(column))
        except ValueError as error:
            raise self.error(row, column, str(error)) from None

    def error(self, row: int | None, column: int | None, message: str) -> InputError:
        """An error at a row, or at the header if `row` is None."""
        line = self.heading_line if row is None else self.lines[row]
        place = "" if column is None else f"column '{self.headings[column] or column + 1}': "
        return InputError(f"{self.path}: row {line}: {place}{message}")

    def decimal_mark(self, column: int) -> DecimalMark | None:
        """What settles 1,234 and 1.234: the column's other numbers, then the whole file's."""
        if column not in self._marks:
            self._marks[column] = self.decimal or self._find_decimal_mark(column)
        return self._marks[column]

    def _find_decimal_mark(self, column: int) -> DecimalMark | None:
        cells = {row[column] for row in self.rows}
        if marks := shown_decimal_marks(cells) or self._shown_decimal_marks:
            return next(iter(marks)) if len(marks) == 1 else None
        has_comma = any("," in cell for cell in cells)
        if self.delimiter == "," and not has_comma:
            return "."
        if (is_grouped := groups_thousands(cells)) is None:
            return None
        if is_grouped:
            self.assumed_marks[column] = "." if has_comma else ","
        elif has_comma == (self.delimiter == ";"):  # the custom that goes with the delimiter
            self.assumed_marks[column] = "," if has_comma else "."
        return self.assumed_marks.get(column)

    @cached_property
    def _shown_decimal_marks(self) -> set[DecimalMark]:
        marked = (cell for row in self.rows for cell in row if "," in cell or "." in cell)
        return shown_decimal_marks({cell for cell in marked if ":" not in cell})


def read_table(
    path: Path,
    known: Collection[str] = (),
    decimal: DecimalMark | None = None,
    max_rows: int = MAX_ROWS,
) -> Table:
    """Read a table. A row with one of the `known` column keys is taken as the header."""
    text = read_text(path, MAX_BYTES)
    delimiter, records = split_records(path, text, max_rows=max_rows)
    sample = list(islice(records, _SAMPLE_ROWS))
    if not sample:
        raise InputError(f"{path}: the file is empty; it needs a header row and data")
    start = _find_header([cells for _, cells in sample], known)
    heading_line, headings = sample[start]
    table = Table(path, headings, [], heading_line, [], delimiter, decimal)
    _check_header(table)
    for part in (sample[start + 1 :], records):
        for line, cells in part:
            if cells != headings:  # files that were joined repeat it
                append_row(table, line, cells, max_rows)
    return table


def split_records(
    path: Path, text: str, delimiter: str | None = None, max_rows: int = MAX_ROWS
) -> tuple[str, Iterator[Record]]:
    """The delimiter, and the rows of `text` that are neither empty nor comments."""
    if text.count("\n") > 2 * (max_rows + _SAMPLE_ROWS):  # some exports double every line break
        raise too_many_rows(path, max_rows)
    if stated := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):  # Excel's hint
        delimiter, text = stated[1], text[stated.end() :]
    delimiter = delimiter or find_delimiter(text)
    return delimiter, _records(path, text, delimiter)


def too_many_rows(path: Path, max_rows: int = MAX_ROWS) -> InputError:
    return InputError(f"{path}: past the limit of {max_rows:,} rows; use a smaller file")


def find_delimiter(text: str) -> str:
    lines = (line for line in text[:500_000].split("\n") if line.strip() and line[0] != "#")
    sample = [re.sub(r'"[^"]*"', "text", line) for line in islice(lines, _SAMPLE_ROWS)]
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line.strip() for line in sample) >= len(sample):
            return delimiter
    return ","


def _records(path: Path, text: str, delimiter: str) -> Iterator[Record]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line, has_odd_quote = 1, text.count('"') % 2
    try:
        for record in reader:
            if has_odd_quote and any("\n" in cell for cell in record):
                raise csv.Error("a quote is never closed")
            cells = [cell.strip(_BLANKS) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not (cells[0].startswith("#") and _is_comment(cells)):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}: row {line}: not valid CSV ({error}); check the quotes") from None


def _is_comment(cells: list[str]) -> bool:
    return len(cells) == 1 or re.match(r"#($|[\s#])", cells[0]) is not None


def _is_data(cells: list[str]) -> bool:
    return all(re.match(r"[-+.,]?\d|$", cell) for cell in cells)


def _find_header(sample: list[list[str]], known: Collection[str]) -> int:
    """Titles may stand above the header: they are narrower, or hold no known heading."""
    width = sorted(len(cells) for cells in sample)[len(sample) // 2]
    wide = [i for i, cells in enumerate(sample) if len(cells) >= min(width, 2)]
    matches = {i: sum(column_key(cell) in known for cell in sample[i]) for i in wide}
    named = [i for i in wide if matches[i] and not any(map(_is_data, sample[:i]))]
    if named:
        return max(named, key=lambda i: (matches[i], len(sample[i]), i))
    first_data = next((i for i in wide if _is_data(sample[i])), None)
    if first_data is not None:
        while first_data > 1 and sample[first_data - 1][0][:1].isdigit():  # data with a remark
            first_data -= 1
        return max(first_data - 1, 0)
    return next(i for i, cells in enumerate(sample) if len(cells) >= width)


def _check_header(table: Table) -> None:
    if len(table.headings) > MAX_COLUMNS:
        raise table.error(None, None, f"past the limit of {MAX_COLUMNS:,} columns")
    if _is_data(table.headings):
        raise table.error(None, None, "expected column names; add a header row above the data")
    for column, key in enumerate(table.keys):
        if key and table.keys.index(key) != column:
            raise table.error(None, column, "appears twice; rename or remove one")


def append_row(table: Table, line: int, cells: list[str], max_rows: int = MAX_ROWS) -> None:
    if len(table.rows) >= max_rows:
        raise too_many_rows(table.path, max_rows)
    width = len(table.headings)
    table.lines.append(line)
    table.rows.append(cells + [""] * (width - len(cells)))
    if len(cells) > width:
        message = f"{len(cells)} cells under {width} headings; name every column"
        cure = ", and write decimals with a point" if table.delimiter == "," else ""
        raise table.error(-1, None, message + cure)
    if len(table.rows) * width > MAX_CELLS:
        raise table.error(-1, None, f"past the limit of {MAX_CELLS:,} cells")
