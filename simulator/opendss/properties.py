"""The properties of one `new` or `edit`, made safe: named in full, and with no file left to open.

The numbers of a data file are put into the command itself. The engine therefore opens nothing,
and the file may have any encoding.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from protocols.errors import suggest
from simulator.opendss import language
from simulator.opendss.files import Files, numbers_in
from simulator.opendss.language import CLASSES, ScriptError, shown
from simulator.opendss.tokens import Token, split

# For each class of table: the property that counts its rows, and the columns of its data files.
_TABLES = {
    "loadshape": ("npts", ("hour", "mult")),
    "tshape": ("npts", ("hour", "temp")),
    "priceshape": ("npts", ("hour", "price")),
    "xycurve": ("npts", ("xarray", "yarray")),
    "growthshape": ("npts", ("year", "mult")),
    "spectrum": ("numharm", ("harmonic", "%mag", "angle")),
}
_LISTS_OF_NAMES = ("list", "monbus")  # how the names of such properties end
_PACKED = {"sngfile": "f", "dblfile": "d"}


@dataclass
class _Table:
    rows: int = 0
    has_hours: bool = False  # its interval is 0, so its files begin with a column of hours


def check_count(name: str, value: str) -> None:
    if (most := language.MOST.get(name)) is not None:
        with suppress(ValueError):  # the engine judges what is not a plain number
            if not 0 <= float(value) <= most:
                raise ScriptError(f"{name} must be from 0 to {most:,}")


class Properties:
    def __init__(self, files: Files, skip: Callable[[str], None]) -> None:
        self._files, self._skip = files, skip
        self._tables: dict[tuple[str, str], _Table] = {}

    def forget(self) -> None:
        self._tables.clear()

    def vet(
        self, kind: str, name: str, tokens: list[Token], folder: Path, position: int = 0
    ) -> Iterator[Token]:
        """`position` is the number of properties before the first value without a name."""
        table = self._tables.setdefault((kind, name.lower()), _Table()) if kind in _TABLES else None
        for token in _named(kind, tokens, position):
            check_count(token.name, token.value)
            if token.value.lower().lstrip("+-") == "nan":  # the engine would take it
                raise ScriptError(f"{token.name} is no number; correct it")
            if not self._is_wanted(kind, token):
                continue
            if table is not None:
                yield from self._of_table(kind, table, token, folder)
            elif "=" in token.value:
                yield Token(token.name, " ".join(self._listed(token, folder)), True)
            else:
                yield token

    def _is_wanted(self, kind: str, token: Token) -> bool:
        name, value = token.name, token.value.lower()
        if name in language.NATIVE_CODE_PROPERTIES:
            if value != "none":
                raise ScriptError(f"{name} loads a native library, which is never done; remove it")
            return False
        if name == "action" and kind not in language.SWITCHING_CLASSES:
            if kind == "loadshape" and "normalize".startswith(value):
                return True
            if kind in _TABLES or value.startswith(("s", "z")):
                self._skip("actions that save a file")
            return False
        if name in language.SKIPPED_PROPERTIES:
            if not value.startswith(("n", "f")):
                self._skip(name)
            return False
        return True

    def _of_table(self, kind: str, table: _Table, token: Token, folder: Path) -> Iterator[Token]:
        counter, columns = _TABLES[kind]
        if token.name in language.FILE_PROPERTIES:
            if token.name == "pqcsvfile":
                columns = (*columns, "qmult")
            if columns[0] == "hour" and not table.has_hours:
                columns = columns[1:]
            arrays = self._columns(token, columns, folder, table.rows or None)
        elif "=" in token.value:
            arrays = {token.name: self._listed(token, folder, table.rows or None)}
        else:
            if token.name in (*columns, "pmult") and not table.rows:  # the engine would crash
                table.rows = len(re.findall(r"[^\s,]+", token.value))
                yield Token(counter, str(table.rows))
            self._track(kind, table, token)
            yield token
            return
        length = len(next(iter(arrays.values())))
        if not table.rows or length < table.rows:
            check_count(counter, str(length))
            table.rows = length
            yield Token(counter, str(length))
        for name, values in arrays.items():
            yield Token(name, " ".join(values), True)

    def _track(self, kind: str, table: _Table, token: Token) -> None:
        if token.name == "like" and (other := self._tables.get((kind, token.value.lower()))):
            table.rows, table.has_hours = other.rows, other.has_hours
        elif token.name == _TABLES[kind][0]:
            table.rows = int(token.value) if token.value.isdecimal() else language.MOST["npts"]
        elif token.name.endswith("interval"):
            table.has_hours = not token.value.strip("0.")

    def _columns(
        self, token: Token, names: tuple[str, ...], folder: Path, most: int | None
    ) -> dict[str, list[str]]:
        path = self._files.need(folder, token.value)
        if token.name in _PACKED:
            values = self._files.packed(path, _PACKED[token.name])
            rows = [values[at : at + len(names)] for at in range(0, len(values), len(names))]
        else:
            rows = self._files.rows(path)
        return {
            name: numbers_in(_some(rows[:most], path), at, path) for at, name in enumerate(names)
        }

    def _listed(self, token: Token, folder: Path, most: int | None = None) -> list[str]:
        """The values of an array that is written as (file=name, column=2, header=yes)."""
        first, *others = split(token.value) or [Token("", "")]
        how = first.name.lower()
        packed = next((code for name, code in _PACKED.items() if name.startswith(how)), None)
        if not how or (how != "file" and packed is None):
            raise ScriptError(f"the value of {token.name} holds '='; check its brackets")
        path = self._files.need(folder, first.value)
        if packed is not None:
            values = self._files.packed(path, packed)
            return numbers_in(_some([[value] for value in values[:most]], path), 0, path)
        given = {each.name[:1].lower(): each.value.lower() for each in others}
        column = given.get("c", "1")
        if not re.fullmatch(r"[1-9]\d{0,5}", column):
            raise ScriptError("the column of a file is a whole number from 1")
        rows = self._files.rows(path, has_header=given.get("h", "no").startswith(("y", "t")))
        if token.name.endswith(_LISTS_OF_NAMES):
            return [row[0] for row in _some(rows, path)]
        return numbers_in(_some(rows[:most], path), int(column) - 1, path)


def _some(rows: list[list[str]], path: Path) -> list[list[str]]:
    if not rows:
        raise ScriptError(f"{path} holds no data; fill it, or remove what names it")
    return rows


def _named(kind: str, tokens: list[Token], position: int) -> Iterator[Token]:
    """A value without a name sets the property after the last one."""
    words = CLASSES[kind]
    for token in tokens:
        if not token.value:  # the engine reads no further, so neither do we
            return
        if not token.name:
            position += 1
            if position > len(words.names):
                raise ScriptError(f"more values than a {kind} has properties; check the spaces")
        elif name := words.expand(token.name):
            position = words.names.index(name) + 1
        else:
            cure = suggest(token.name[:40], words.names)
            raise ScriptError(f"{shown(token.name)} is no property of a {kind}; {cure}")
        yield token._replace(name=words.names[position - 1])
