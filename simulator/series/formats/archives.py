"""Compressed files and workbooks. What they hold has the same limits as a plain file."""

import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import Any

from protocols.errors import InputError, suggest
from protocols.files.table import MAX_BYTES, MAX_CELLS, MAX_COLUMNS, MAX_ROWS, Record, too_many_rows
from simulator.series.export import Export
from simulator.series.layout import lay_out
from simulator.series.spec import SeriesSpec

MAX_WORKBOOK_BYTES = 4 * MAX_BYTES  # unpacked; its XML is several times as long as CSV
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError)
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # the others unpack without a limit


def is_workbook(path: Path, raw: bytes) -> bool:
    return raw.startswith(b"PK") and any(
        member.filename == "xl/workbook.xml" for member in _members(path, raw)
    )


def unpacked(path: Path, raw: bytes, name: str | None) -> bytes:
    """The content of a gzip or zip file, or `raw` itself."""
    try:
        if raw.startswith(b"\x1f\x8b"):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(MAX_BYTES + 1)
        elif members := _members(path, raw):
            names = [member.filename for member in members]
            if "content.xml" in names or "[Content_Types].xml" in names:
                raise InputError(
                    f"{path}: an office file that is not .xlsx; save it as .xlsx or CSV"
                )
            with zipfile.ZipFile(io.BytesIO(raw)) as archive:
                raw = archive.open(_chosen(path, names, name, "file")).read(MAX_BYTES + 1)
    except _DAMAGE as error:
        raise InputError(f"{path}: cannot unpack it ({error}); download it again") from None
    if len(raw) > MAX_BYTES:
        raise InputError(f"{path}: unpacked, it is past the limit of {MAX_BYTES / 2**20:g} MiB")
    return raw


def read_workbook(path: Path, raw: bytes, spec: SeriesSpec) -> Export:
    """The sheet that `spec` names, or the only one that holds a table over time."""
    import openpyxl

    try:
        _check_size(path, raw)
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheets = {sheet.title: sheet for sheet in book.worksheets}
            if spec.sheet is not None or len(sheets) == 1:
                name = _chosen(path, list(sheets), spec.sheet, "sheet")
                return _read_sheet(path, sheets[name], spec)
            exports = _tables_over_time(path, sheets, spec)
            return exports[_chosen(path, list(exports or sheets), None, "sheet")]
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        cure = "open it in a spreadsheet, and save the sheet as CSV"
        raise InputError(f"{path}: cannot read this workbook ({error!s:.80}); {cure}") from None


def _check_size(path: Path, raw: bytes) -> None:
    """Counting tags is a hundred times as quick as parsing them."""
    members = _members(path, raw)
    if sum(member.file_size for member in members) > MAX_WORKBOOK_BYTES:
        limit = f"the limit of {MAX_WORKBOOK_BYTES / 2**20:g} MiB"
        raise InputError(f"{path}: unpacked, it is past {limit}; save the sheet as CSV")
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        for member in members:
            content = archive.open(member).read(member.file_size)
            if member.filename.startswith("xl/") and b"<!ENTITY" in content:
                raise InputError(f"{path}: its XML defines entities; save the sheet as CSV")
            if content.count(b"</row>") > MAX_ROWS:
                raise too_many_rows(path)


def _members(path: Path, raw: bytes) -> list[zipfile.ZipInfo]:
    if not raw.startswith(b"PK\x03\x04"):
        return []
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    except _DAMAGE:
        raise InputError(f"{path}: a damaged zip archive or workbook; download it again") from None
    if any(member.compress_type not in _METHODS for member in members):
        raise InputError(f"{path}: compressed by an unusual method; unpack it")
    return [m for m in members if not m.is_dir() and not m.filename.startswith("__MACOSX")]


def _chosen(path: Path, names: list[str], wanted: str | None, what: str) -> str:
    if wanted is None and len(names) == 1:
        return names[0]
    if wanted is None:
        raise InputError(
            f"{path}: which {what} holds the time series? Set sheet; {suggest('', names)}"
        )
    if wanted not in names:
        raise InputError(f"{path}: it has no {what} '{wanted}'; {suggest(wanted, names)}")
    return wanted


def _tables_over_time(path: Path, sheets: dict[str, Any], spec: SeriesSpec) -> dict[str, Export]:
    exports = {}
    for name, sheet in sheets.items():
        try:
            export = _read_sheet(path, sheet, spec)
        except InputError as error:
            if "past the limit" in str(error):
                raise
            continue
        if len(export.table.rows) > 1:
            exports[name] = export
        if len(exports) > 1:
            return dict.fromkeys(sheets, export)  # the user has to choose, so read no more
    return exports


def _read_sheet(path: Path, sheet: Any, spec: SeriesSpec) -> Export:
    export = lay_out(path, _records(path, sheet), "\t", spec.decimal)
    export.kind = f"sheet '{sheet.title}'"
    return export


def _records(path: Path, sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # many programs state them wrongly
    count = 0
    for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
        count += len(row)
        if line > 2 * MAX_ROWS:
            raise too_many_rows(path)
        if count > 2 * MAX_CELLS:
            raise InputError(f"{path}: row {line}: past the limit of {MAX_CELLS:,} cells")
        cells = [_text(value) for value in row[: MAX_COLUMNS + 1]]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield line, cells


def _text(value: object) -> str:
    """A cell as CSV would have it. A number gets an exponent, so that 1.234 reads in one way."""
    match value:
        case None:
            return ""
        case float() if value % 1:
            return f"{value:.15e}"
        case float():
            return f"{value:.0f}"
        case datetime():
            return (value + timedelta(seconds=0.5)).isoformat(" ", "seconds")
        case time():
            return _text(datetime.combine(date(2000, 1, 1), value))[11:]
        case timedelta():
            minutes, seconds = divmod(round(value.total_seconds()), 60)
            return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return " ".join(str(value).split())
