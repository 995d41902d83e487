"""Measuring stations whose files have no headings: SURFRAD, SOLRAD, USCRN, BSRN, SRML; and TMY2."""

import re
from collections.abc import Callable, Iterator
from datetime import UTC
from pathlib import Path

from protocols.errors import InputError
from protocols.files.table import MAX_ROWS, Record, too_many_rows
from simulator.series.export import Export, table_of
from simulator.series.spec import SeriesSpec
from simulator.series.timestamps import fixed_zone

_GHI = "GHI (W/m2)"
_NOAA = re.compile(r"[^\n]*\n *-?[\d.]+ +-?[\d.]+ +\d+ +(m|-?\d+) +version \d")
_USCRN = re.compile(r"\d{5} \d{8} \d{4} \d{8} \d{4} ")
_BSRN = re.compile(r"\*[UC]0001\n *\d+ +(\d+) +(\d{4})")
_SRML = re.compile(r"\d{5}\t((?:19|20)\d\d)((?:\t\d{4}\t\d+)+)\s*\n")
_TMY2 = re.compile(r" \d{5} .{22} .. +(-?\d+) [NS] [^\n]*\n \d{20}")


def without_padding(raw: bytes) -> bytes:
    """USCRN files have runs of zero bytes where the logger stopped."""
    return raw.replace(b"\0", b" ") if _USCRN.match(raw[:40].decode("latin-1")) else raw


def read(path: Path, text: str, _spec: SeriesSpec) -> Export | None:
    for pattern, reader in _READERS:
        if found := pattern.match(text[:2000]):
            if text.count("\n") > 2 * MAX_ROWS:
                raise too_many_rows(path)
            export = reader(path, text.split("\n"), found)
            export.preferred = {"sun": [_GHI]}
            return export
    return None


def _fields(path: Path, lines: list[str], first: int, wanted: list[int]) -> Iterator[Record]:
    for line, text in enumerate(lines[first:], start=first + 1):
        if cells := text.split():
            if len(cells) <= max(wanted):
                raise InputError(f"{path}: row {line}: the row is cut short; remove it")
            yield line, [cells[index] for index in wanted]


def _flagged(records: Iterator[Record], is_bad: Callable[[str], bool]) -> Iterator[Record]:
    """The last cell is the quality flag of the one before it."""
    return ((n, [*cells[:-2], "" if is_bad(cells[-1]) else cells[-2]]) for n, cells in records)


def _noaa(path: Path, lines: list[str], found: re.Match[str]) -> Export:
    records = _flagged(_fields(path, lines, 2, [0, 2, 3, 4, 5, 8, 9]), lambda flag: flag == "1")
    table = table_of(path, ["year", "month", "day", "hour", "minute", _GHI], records)
    if found[1] == "m":
        return Export(table, "SURFRAD", zone=UTC)
    return Export(table, "SOLRAD", zone=UTC, local_zone=fixed_zone(int(found[1]) % -24))


def _uscrn(path: Path, lines: list[str], _found: re.Match[str]) -> Export:
    is_hourly = len(lines[0].split()) > 30
    fields = _fields(path, lines, 0, [1, 2, 13, 14] if is_hourly else [1, 2, 10, 11])
    records = _flagged(fields, lambda flag: flag != "0")
    rows = ((line, [f"{date}:{time}", value]) for line, (date, time, value) in records)
    return Export(table_of(path, ["time", _GHI], rows), "USCRN", zone=UTC, stamps="end")


def _bsrn(path: Path, lines: list[str], found: re.Match[str]) -> Export:
    """Logical record 0100 has two lines for each minute. The first starts with the day."""
    rows, is_basic = [], False
    for line, text in enumerate(lines, start=1):
        if text.startswith("*"):
            is_basic = text[2:6] == "0100"
        elif is_basic and text[:3].strip().isdecimal() and text[4:9].strip().isdecimal():
            hour, minute = divmod(int(text[4:9]), 60)
            time = f"{found[2]}-{found[1]}-{text[:3].strip()} {hour}:{minute:02}"
            rows.append((line, [time, text[10:16].strip()]))
    return Export(table_of(path, ["time", _GHI], rows), "BSRN", zone=UTC)


def _srml(path: Path, lines: list[str], found: re.Match[str]) -> Export:
    """The University of Oregon's network. Elements 1000 to 1009 are global irradiance."""
    elements = found[2].split()[::2]
    index = next((i for i, element in enumerate(elements) if element.startswith("100")), None)
    if index is None:
        raise InputError(f"{path}: this SRML file has no global irradiance (element 100x)")
    fields = _fields(path, lines, 1, [0, 1, 2 + 2 * index, 3 + 2 * index])
    rows = ((n, [found[1], *cells]) for n, cells in _flagged(fields, lambda flag: flag == "99"))
    table = table_of(path, ["year", "doy", "hhmm", _GHI], rows)
    return Export(table, "SRML", zone=fixed_zone(-8), stamps="end")


def _tmy2(path: Path, lines: list[str], found: re.Match[str]) -> Export:
    rows = (
        (line, [text[3:5], text[5:7], text[7:9], text[17:21]])
        for line, text in enumerate(lines[1:], start=2)
        if text.strip()
    )
    table = table_of(path, ["month", "day", "hour", _GHI], rows)
    hours = (int(found[1]) + 12) % 24 - 12
    return Export(table, "TMY2", zone=fixed_zone(hours), stamps="end")


_READERS = ((_NOAA, _noaa), (_USCRN, _uscrn), (_BSRN, _bsrn), (_SRML, _srml), (_TMY2, _tmy2))
