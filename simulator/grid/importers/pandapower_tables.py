"""The tables in a file from pandapower's `to_json`.

pandapower's own reader imports and calls whatever classes a file names, so it is not used.
"""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from protocols.errors import InputError
from protocols.files.text import read_text
from simulator.grid.model import MAX_ELEMENTS

MAX_BYTES = 64 * 2**20
_LARGEST, _SMALLEST = 1e12, 1e-9
_SAVE_AGAIN = "save the network with pandapower.to_json, version 2 or later"


@dataclass(frozen=True)
class Element:
    """One row. A cell that pandas calls missing is None."""

    path: Path
    table: str
    index: str
    cells: dict[str, Any]
    # For a row that came from another format: its name, its place, and that format's headings.
    own_name: str | None = None
    place: str | None = None
    headings: Mapping[str, str] = field(default_factory=dict)

    @property
    def key(self) -> str:
        """A name that is unique in the file."""
        return self.own_name or f"{self.table}{self.index}"

    @property
    def label(self) -> str:
        name = self.text("name")
        return (self.place or f"{self.table} {self.index}") + (f" ({name!r:.60})" if name else "")

    @property
    def in_service(self) -> bool:
        return self.flag("in_service", default=True)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}: {self.label}: {message}")

    def unsupported(self, what: str, cure: str) -> InputError:
        return self.error(f"{what} is not supported; {cure}")

    def heading(self, column: str) -> str:
        return self.headings.get(column, column)

    def has(self, column: str) -> bool:
        return self.cells.get(column) is not None

    def text(self, column: str, default: str = "") -> str:
        value = self.cells.get(column)
        return str(value).strip() if isinstance(value, str | int) else default

    def flag(self, column: str, *, default: bool = False) -> bool:
        value = self.cells[column] if self.has(column) else default
        if value not in (True, False):
            raise self.error(f"{self.heading(column)} must be true or false, got {value!r:.40}")
        return bool(value)

    def number(self, column: str, default: float | None = None) -> float:
        value = self.cells[column] if self.has(column) else default
        if value is None:
            raise self.error(f"{self.heading(column)} is missing; fill it in")
        if not isinstance(value, int | float) or not abs(value) <= _LARGEST:
            raise self.error(f"{self.heading(column)} must be a finite number, got {value!r:.40}")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        value = self.number(column, default)
        if value < _SMALLEST:
            raise self.error(f"{self.heading(column)} must be above 0, got {value:g}")
        return value

    def reference(self, column: str) -> str:
        """The index of the element that `column` points to."""
        return f"{self.number(column):.13g}"


class Net:
    """Tables are unpacked when asked for: a SimBench file is mostly a year of profiles."""

    def __init__(self, path: Path, content: Any = None) -> None:
        """`content` is the file's text, or what that holds, if the caller has it already."""
        self.path = path
        top = read_json(path) if content is None else content
        top = self._parse(top, "") if isinstance(top, str) else top
        if isinstance(top, dict) and top.get("_class") == "pandapowerNet":
            top = top.get("_object")
            top = self._parse(top, "") if isinstance(top, str) else top
        if not isinstance(top, dict) or not _is_frame(top.get("bus")):
            raise InputError(
                f"{path}: not a pandapower network or power-grid-model input; {_SAVE_AGAIN}"
            )
        self.entries: dict[str, Any] = top

    def profile_tables(self) -> dict[str, Any]:
        """SimBench's time series, each still packed for `unpack`."""
        tables = self.entries.get("profiles")
        return {k: v for k, v in tables.items() if _is_frame(v)} if isinstance(tables, dict) else {}

    def saved_object(self, row: Element, column: str) -> tuple[str, dict[str, Any]]:
        """The class and the attributes of an object in a cell, as plain values. Nothing is made."""
        entry = row.cells.get(column)
        if not isinstance(entry, dict):
            return "", {}
        saved = entry.get("_object", entry.get("_state"))
        saved = self._parse(saved, f"{row.label}: ") if isinstance(saved, str) else saved
        pairs = saved.items() if isinstance(saved, dict) else ()
        return str(entry.get("_class")), {key: _plain(value) for key, value in pairs}

    def table_names(self) -> list[str]:
        return [name for name, entry in self.entries.items() if _is_frame(entry)]

    def setting(self, name: str, default: float) -> float:
        value = self.entries.get(name, default)
        if isinstance(value, dict):  # a numpy scalar
            value = value.get("_object")
            value = self._parse(value, f"{name}: ") if isinstance(value, str) else value
        return Element(self.path, "the", "network", {name: value}).positive(name)

    def columns(self, table: str) -> list[Any]:
        """The headings; none if the table is absent, or not laid out like an element table."""
        columns = self._frame(table).get("columns")
        return columns if isinstance(columns, list) else []

    def elements(self, table: str) -> list[Element]:
        if table not in self.entries:
            return []
        frame = self._frame(table)
        try:
            if len(frame["index"]) > MAX_ELEMENTS:
                raise InputError(f"{self.path}: {table}: past the limit of {MAX_ELEMENTS:,} rows")
            elements = [
                Element(self.path, table, str(int(index)), _cells(frame["columns"], row))
                for index, row in zip(frame["index"], frame["data"], strict=True)
            ]
        except (KeyError, TypeError, ValueError, OverflowError):
            raise InputError(f"{self.path}: table {table} is damaged; {_SAVE_AGAIN}") from None
        seen = set()
        for element in elements:
            if element.index in seen:
                raise element.error("its index is used twice; give each row its own")
            seen.add(element.index)
        return elements

    def _frame(self, table: str) -> dict[str, Any]:
        return self.unpack(table, self.entries.get(table))

    def unpack(self, table: str, entry: Any) -> dict[str, Any]:
        frame = entry.get("_object") if _is_frame(entry) else None
        frame = self._parse(frame, f"table {table}: ") if isinstance(frame, str) else frame
        return frame if isinstance(frame, dict) else {}

    def _parse(self, text: str, place: str) -> Any:
        return _parse(self.path, text, place, _SAVE_AGAIN)


def read_json(path: Path) -> Any:
    cure = "save it again from pandapower or power-grid-model"
    return _parse(path, read_text(path, MAX_BYTES), "", cure)


def _parse(path: Path, text: str, place: str, cure: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}: not valid JSON ({error.msg})"
    except (RecursionError, ValueError):
        problem = "nested too deeply, or a number is too long"
    raise InputError(f"{path}: {place}{problem}; {cure}")


def _plain(value: Any, depth: int = 4) -> Any:
    """A number or an array of numpy, without its wrapping. Some versions save numbers as text."""
    if depth and isinstance(value, dict) and "_object" in value:
        inner = value["_object"]
        with suppress(ValueError):
            inner = float(inner) if isinstance(inner, str) else inner
        return _plain(inner, depth - 1)
    if depth and isinstance(value, list):
        return [_plain(each, depth - 1) for each in value]
    return value if value == value else None


def _is_frame(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") in ("DataFrame", "GeoDataFrame")


def _cells(columns: list[str], row: list[Any]) -> dict[str, Any]:
    pairs = zip(columns, row, strict=True)
    return {column: value if value == value else None for column, value in pairs}
