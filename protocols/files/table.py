"""A CSV file as people really save it, with errors that name the row and the column."""

import csv
import io
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path

from protocols.errors import InputError, suggest
from protocols.files.numbers import DecimalMark, parse_number, shown_decimal_mark
from protocols.files.text import read_text

MAX_BYTES = 64 * 2**20
MAX_CELLS = 10_000_000
MAX_ROWS = 1_000_000
MAX_COLUMNS = 2_000

_DELIMITERS = "\t;|,"  # the comma last, because it may be a decimal mark
_SAMPLE_ROWS = 60
_BLANKS = " \t\n\u00a0\u202f\u200b\ufeff"
_MISSING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "null", "none"})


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
        if text.lower() in _MISSING:
            return None
        try:
            return parse_number(text, self._decimal_mark)
        except ValueError as error:
            raise self.error(row, column, str(error)) from None

    def error(self, row: int | None, column: int | None, message: str) -> InputError:
        """An error at a row, or at the header if `row` is None."""
        line = self.heading_line if row is None else self.lines[row]
        place = "" if column is None else f"column '{self.headings[column] or column + 1}': "
        return InputError(f"{self.path}: row {line}: {place}{message}")

    def _decimal_mark(self) -> DecimalMark | None:
        return self.decimal or self._shown_decimal_mark

    @cached_property
    def _shown_decimal_mark(self) -> DecimalMark | None:
        """What settles 1,234 and 1.234: the file's other numbers, else its delimiter's custom."""
        marks = {shown_decimal_mark(cell) for row in self.rows for cell in row} - {None}
        if marks:
            return marks.pop() if len(marks) == 1 else None
        has_comma = any("," in cell for row in self.rows for cell in row)
        if self.delimiter == ";":
            return "," if has_comma else None
        return None if has_comma else "."


def read_table(
    path: Path,
    known: Collection[str] = (),
    decimal: DecimalMark | None = None,
    max_rows: int = MAX_ROWS,
) -> Table:
    """Read a table. A row with one of the `known` column keys is taken as the header."""
    text = read_text(path, MAX_BYTES)
    too_long = InputError(f"{path}: past the limit of {max_rows:,} rows; use a smaller file")
    if text.count("\n") > 2 * (max_rows + _SAMPLE_ROWS):  # some exports double every line break
        raise too_long
    if stated := re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text, re.IGNORECASE):  # Excel's hint
        delimiter, text = stated[1], text[stated.end() :]
    else:
        delimiter = _find_delimiter(text)
    records = _records(path, text, delimiter)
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
                _append(table, line, cells)
            if len(table.rows) > max_rows:
                raise too_long
    return table


def _find_delimiter(text: str) -> str:
    lines = (line for line in text[:500_000].split("\n") if line.strip() and line[0] != "#")
    sample = [re.sub(r'"[^"]*"', "", line) for line in islice(lines, _SAMPLE_ROWS)]
    for delimiter in _DELIMITERS:
        if 2 * sum(delimiter in line.strip() for line in sample) >= len(sample):
            return delimiter
    return ","


def _records(path: Path, text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for record in reader:
            if any("\n" in cell for cell in record) and text.count('"') % 2:
                raise csv.Error("a quote is never closed")
            cells = [cell.strip(_BLANKS) for cell in record]
            while cells and not cells[-1]:
                cells.pop()
            if cells and not re.match(r"#($|[\s#])" if len(cells) > 1 else "#", cells[0]):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{path}: row {line}: not valid CSV ({error}); check the quotes") from None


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


def _append(table: Table, line: int, cells: list[str]) -> None:
    width = len(table.headings)
    table.lines.append(line)
    table.rows.append(cells + [""] * (width - len(cells)))
    if len(cells) > width:
        message = f"{len(cells)} cells under {width} headings; name every column"
        cure = ", and write decimals with a point" if table.delimiter == "," else ""
        raise table.error(-1, None, message + cure)
    if len(table.rows) * width > MAX_CELLS:
        raise table.error(-1, None, f"past the limit of {MAX_CELLS:,} cells")
