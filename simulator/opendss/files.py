"""The files that a script names: where they are, and how much of them may be read."""

import math
import re
import struct
import time
import unicodedata
from pathlib import Path, PureWindowsPath

from protocols.errors import InputError
from protocols.files.text import read_text
from simulator.opendss.language import ScriptError

MAX_BYTES = 128 * 2**20  # of all files together; one that is read twice counts twice
MAX_FILES = 20_000
MAX_CPU_S = 20
_MAX_ROWS = 2_100_000  # of one file: the longest shape, and some remarks
_MAX_PATH_PARTS = 64
_FIELD = re.compile(r"[^\s,;\"']+")


class Files:
    def __init__(self) -> None:
        self._bytes = self._count = 0
        self._listings: dict[Path, dict[str, str]] = {}
        self._deadline_s = time.thread_time() + MAX_CPU_S

    def check_time(self) -> None:
        if time.thread_time() > self._deadline_s:
            raise ScriptError(f"reading takes more than {MAX_CPU_S} s; study a part of the feeder")

    def find(self, folder: Path, written: str, *, is_folder: bool = False) -> Path | None:
        """Letter case and backslashes count as on Windows.

        An absolute path from another machine is looked for by its end, in and above `folder`.
        """
        path = PureWindowsPath(written)
        parts = path.parts[1:] if path.anchor else path.parts
        if len(parts) > _MAX_PATH_PARTS:
            return None
        places = [(folder, parts)]
        if path.anchor:
            tails = [parts[skipped:] for skipped in range(len(parts))]
            places = [(Path(path.anchor.replace("\\", "/")), parts)] if _is_local(path) else []
            places += [(start, tail) for tail in tails for start in (folder, folder.parent)]
        for start, names in places:
            try:
                found = self._descend(start, names)
                if found and (found.is_dir() if is_folder else found.is_file()):
                    return found
            except (OSError, RuntimeError):  # a name that is too long, or a loop of links
                continue
        return None

    def need(self, folder: Path, written: str) -> Path:
        if found := self.find(folder, written):
            return found
        raise ScriptError(
            f"there is no file {written!r:.200} in {folder}; copy it there, or correct the path"
        )

    def text(self, path: Path) -> str:
        try:
            text = read_text(path, size) if (size := self._charge(path)) else ""
        except InputError as error:
            raise ScriptError(str(error)) from None
        _check_length(path, text.count("\n"))
        return text

    def rows(self, path: Path, *, has_header: bool = False) -> list[list[str]]:
        """The fields of each line of a text file of data."""
        lines = self.text(path).split("\n")[has_header:]
        return [fields for line in lines if (fields := _FIELD.findall(line))]

    def packed(self, path: Path, code: str) -> list[str]:
        """The numbers in a binary file of singles (`f`) or doubles (`d`)."""
        count = self._charge(path) // struct.calcsize(code)
        _check_length(path, count)
        try:
            values = struct.unpack_from(f"<{count}{code}", path.read_bytes() if count else b"")
        except (OSError, struct.error) as error:
            raise ScriptError(f"cannot read {path}: {error}") from None
        return list(map(repr, values))

    def _charge(self, path: Path) -> int:
        """The size of the file. One that claims to be empty is not opened: it may never end."""
        self.check_time()
        size = path.stat().st_size
        self._bytes += size
        self._count += 1
        if self._bytes > MAX_BYTES or self._count > MAX_FILES:
            raise ScriptError(
                f"past the limit of {MAX_BYTES >> 20} MiB or {MAX_FILES:,} files read in all; "
                "study a part of the feeder, or shorten its load shapes"
            )
        return size

    def _descend(self, path: Path, names: tuple[str, ...]) -> Path | None:
        for name in names:
            if not (path / name).exists():
                if path not in self._listings:
                    entries = sorted(entry.name for entry in path.iterdir())
                    self._listings[path] = {_folded(entry): entry for entry in entries}
                name = self._listings[path].get(_folded(name), "")
                if not name:
                    return None
            path /= name
        return path.resolve()


def _check_length(path: Path, rows: int) -> None:
    if rows > _MAX_ROWS:
        raise ScriptError(f"{path} is past the limit of {_MAX_ROWS:,} rows; shorten it")


def _is_local(path: PureWindowsPath) -> bool:
    """A network share is never opened, and a drive letter means something only on Windows."""
    return not path.drive or (len(path.drive) == 2 and Path(path.anchor).is_absolute())


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def numbers_in(rows: list[list[str]], column: int, path: Path) -> list[str]:
    """One column, counted from 0, that must hold only numbers."""
    for index, row in enumerate(rows):
        try:
            is_number = math.isfinite(float(row[column]))
        except (ValueError, IndexError):
            is_number = False
        if not is_number:
            raise ScriptError(
                f"row {index + 1} of {path} has no number in column {column + 1}; correct it, or "
                "write (file=..., header=yes) if it is a heading"
            )
    return [row[column] for row in rows]
