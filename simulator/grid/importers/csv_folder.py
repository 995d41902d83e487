"""A folder of CSV tables as a Grid. Each row is an entry of the inline format."""

import math
import re
from contextlib import suppress
from copy import copy
from pathlib import Path
from typing import Any

from msgspec import inspect as types
from msgspec.structs import replace

from protocols.errors import FieldError, InputError, suggest
from protocols.files import typed
from protocols.files.table import Table, read_table
from protocols.files.typed import Place
from simulator.grid import inline
from simulator.grid.importers.csv_columns import Column, match_columns, spellings
from simulator.grid.model import MAX_ELEMENTS, Grid, some_names

_ENTRIES = {
    "buses": inline.InlineBus,
    "lines": inline.InlineLine,
    "switches": inline.InlineSwitch,
    "transformers": inline.InlineTransformer,
    "loads": inline.InlineLoad,
    "generators": inline.InlineGenerator,
    "shunts": inline.InlineShunt,
    "sources": inline.InlineSource,
}
_BUS_KEYS = ["bus", "name", "nominal_voltage_kv", "source", "voltage_pu", "angle_deg"]
_REFERENCES = ("bus", "from", "to")
_TEXTS = (*_REFERENCES, "name", "vector_group", "regulated_bus", "profile", "type")
_SUFFIXES = (".csv", ".tsv", ".txt")
_MAX_REPORTED = 20
_TOTAL = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|som|gesamt(summe|ergebnis)?)\b"
)

_TRUTHS = dict.fromkeys(("1", "true", "yes", "y", "on", "closed", "wahr", "ja", "vrai"), True)
_TRUTHS |= dict.fromkeys(("0", "false", "no", "n", "off", "open", "falsch", "nein", "faux"), False)
_IS_SOURCE = dict.fromkeys(("slack", "source", "ref", "swing", "3"), True)
_IS_SOURCE |= dict.fromkeys(("pq", "load", "bus", "node", "b", "n", "m"), False)
_PHASES = {word: phase for i, phase in enumerate("abc", 1) for word in (phase, f"l{i}")}
_WORDS: dict[str, dict[str, Any]] = {
    "in_service": _TRUTHS,
    "closed": _TRUTHS,
    "source": _TRUTHS | _IS_SOURCE,
    "phase": _PHASES | {"abc": None},
}


def read_csv_folder(folder: Path) -> Grid:
    tables, data, notes = {}, {}, []
    for name, path in _find_files(folder).items():
        tables[name], data[name], unread = _read_entries(name, path)
        if unread:
            notes.append(f"{path.name}: columns that are not used: {some_names(unread)}")
    notes += _drop_totals(tables, data)
    if "loads" not in tables:
        notes.append(f"{folder} has no loads.csv, so the grid has no load")
    if marked := _take_sources(data.get("buses", [])):
        if "sources" in tables:
            message = "marks a source, and so does sources.csv; keep one of the two"
            raise tables["buses"].error(next(iter(marked)), None, message)
        data["sources"] = list(marked.values())
        tables["sources"] = copy(tables["buses"])
        tables["sources"].lines = [tables["buses"].lines[row] for row in marked]
    spec, problems = typed.convert(data, inline.InlineGrid)
    if not problems:
        try:
            grid = inline.build_grid(spec)
            return replace(grid, notes=(*grid.notes, *notes))
        except FieldError as error:
            problems = [(error.at, str(error))]
    lines = (_locate(folder, tables, at, message) for at, message in problems[:_MAX_REPORTED])
    raise InputError("\n".join(lines))


def _find_files(folder: Path) -> dict[str, Path]:
    try:
        paths = sorted(path for path in folder.iterdir() if path.suffix.lower() in _SUFFIXES)
    except OSError as error:
        raise InputError(f"{folder}: cannot read it: {error.strerror}") from None
    found: dict[str, Path] = {}
    for path in paths:
        name = path.name.lower().split(".")[0].strip()
        if name in found:
            raise InputError(f"{path}: {found[name].name} is the same table; keep one")
        if name in _ENTRIES:
            found[name] = path
        elif name and _lists_elements(path):
            cure = suggest(path.name, (f"{known}.csv" for known in _ENTRIES))
            raise InputError(f"{path}: this table is not supported; {cure}")
    if not found.keys() & {"lines", "transformers"}:
        raise InputError(f"{folder}: has no lines.csv; add buses.csv, lines.csv and loads.csv")
    return found


def _lists_elements(path: Path) -> bool:
    """Profiles and notes may share the folder. A table that refers to buses is part of the grid."""
    headings = spellings(list(_REFERENCES))
    with suppress(InputError):
        return any(key in headings for key in read_table(path, headings).keys)
    return False


def _read_entries(name: str, path: Path) -> tuple[Table, list[dict[str, Any]], list[str]]:
    kind: Any = types.type_info(_ENTRIES[name])
    keys = _BUS_KEYS if name == "buses" else [field.encode_name for field in kind.fields]
    table = read_table(path, spellings(keys), max_rows=MAX_ELEMENTS)
    columns, unread = match_columns(table, keys)
    if name == "buses":
        _choose_bus_names(table, columns)
    for field in kind.fields:
        if field.required and field.encode_name not in columns:
            raise table.error(None, None, f"column '{field.encode_name}' is missing; add it")
    entries = []
    for row in range(len(table.rows)):
        try:
            cells = {key: _cell(table, row, key, column) for key, column in columns.items()}
        except InputError:
            if not says_total(table, row) or all(table.rows[row]):
                raise
            cells = {}  # it adds up a column that holds no quantity, or has its word there
        entries.append({key: value for key, value in cells.items() if value is not None})
    return table, entries, unread


def says_total(table: Table, row: int) -> bool:
    return any(_TOTAL.match(cell.lower()) for cell in table.rows[row])


def _adds_up(entries: list[dict[str, Any]], row: int) -> bool:
    """Whether the last row is the sum of the others, as if the bus numbers were summed too."""
    *others, last = entries
    return (row == len(others) > 1) and any(
        last.get(key) and math.isclose(last[key], sum(e.get(key, 0) for e in others), rel_tol=1e-3)
        for key in ("p_kw", "r_ohm", "length_km")
    )


def _drop_totals(tables: dict[str, Table], data: dict[str, list[dict[str, Any]]]) -> list[str]:
    """Remove a spreadsheet's sums, with notes. A bus of the grid may still be named Total."""
    ends = ({entry.get("from"), entry.get("to")} for entries in data.values() for entry in entries)
    joined = {bus for pair in ends if len(pair - {None}) == 2 for bus in pair}
    notes = []
    for name, table in tables.items():
        keys = {"buses": ["name"], "lines": ["from", "to"]}
        keys |= dict.fromkeys(("switches", "transformers"), keys["lines"])
        for row in reversed(range(len(table.rows))):
            is_joined = all(data[name][row].get(key) in joined for key in keys.get(name, ["bus"]))
            if says_total(table, row) and (not is_joined or _adds_up(data[name], row)):
                notes.append(
                    f"{table.path.name}: row {table.lines[row]} is a total, and is skipped"
                )
                del data[name][row], table.rows[row], table.lines[row]
    return notes


def _choose_bus_names(table: Table, columns: dict[str, Column]) -> None:
    """Other tables refer to a bus by `bus` or `id`; beside those, `name` only describes it."""
    if "bus" in columns:
        columns["name"] = columns.pop("bus")
    elif "id" in table.keys:
        columns["name"] = Column(table.keys.index("id"))


def _cell(table: Table, row: int, key: str, column: Column) -> Any:
    text = table.rows[row][column.index]
    if text in ("", "-"):
        return None
    if key in _TEXTS:
        # A spreadsheet or pandas may have saved bus 7 as 7.0 in one table only.
        return re.sub(r"^(\d+)[.,]0$", r"\1", text)
    if key in _WORDS:
        words = _WORDS[key]
        if key == "source" and table.keys[column.index].endswith("type"):
            words = _IS_SOURCE | {"1": False}  # as MATPOWER numbers them
        word = re.sub(r"[.,]0+$", "", text.lower())
        if word not in words:
            raise table.error(
                row, column.index, f"{text!r:.40} is not known; {suggest(word, words)}"
            )
        return words[word]
    if (number := table.number(row, column.index)) is None:
        raise table.error(row, column.index, f"got {text!r}; write a number, or leave it empty")
    return number * column.factor


def _take_sources(buses: list[dict[str, Any]]) -> dict[int, dict[str, Any]]:
    """Move what buses.csv says of sources out of its entries. The keys are its rows."""
    sources: dict[int, dict[str, Any]] = {}
    is_marked = any("source" in bus for bus in buses)
    for row, bus in enumerate(buses):
        setting: dict[str, Any] = {
            key: bus.pop(key) for key in ("voltage_pu", "angle_deg") if key in bus
        }
        if bus.pop("source", False) or (setting and not is_marked and not sources):
            sources[row] = {"bus": bus.get("name", "?"), **setting}
    return sources


def _locate(folder: Path, tables: dict[str, Table], at: Place, message: str) -> str:
    if len(at) < 2:
        return f"{folder}: {message}, in buses.csv"
    key = "".join(f"{step}: " for step in at[2:])
    return str(tables[str(at[0])].error(int(at[1]), None, key + message))
