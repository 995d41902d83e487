"""Reading a recording, which may be torn, damaged or somebody else's."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

import msgspec
from msgspec import UNSET, Raw, Struct, structs

from controller.node.cycle import Snapshot
from controller.recording import lines
from protocols.errors import InputError

MAX_LINE_BYTES = 64 * 2**20
_START = b'{"recording":"voltmesh"'
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"


class _Stamp(Struct):
    recording: str
    format: int


def find(paths: list[Path]) -> list[Path]:
    """Folders give their recordings, oldest first."""
    found = []
    for path in paths:
        inside = sorted(path.glob(f"*{lines.SUFFIX}"), key=_order) if path.is_dir() else [path]
        if not inside:
            raise InputError(f"{path}: no recording (*{lines.SUFFIX}) is in this folder")
        found += inside
    return found


def _order(path: Path) -> tuple[str, int]:
    numbered = re.fullmatch(r"(.*)\.([0-9]{1,18})", path.stem)
    return (numbered[1], int(numbered[2])) if numbered else (path.stem, 0)


class Recording:
    """`header` is None for a file that was cut off before it had one."""

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self.path = path
        self.line = 0
        self.is_torn = False
        self._file = file
        self.header = self._read_header()

    def error(self, message: str) -> InputError:
        return InputError(f"{self.path}:{self.line}: {message}")

    def cycles(self) -> Iterator[tuple[Snapshot, Raw]]:
        """Each snapshot, with the decision that was recorded for it."""
        device = None
        while text := self._next_line():
            try:
                cycle = lines.decode_cycle(text.rstrip(b"\0"))
            except (ValueError, RecursionError) as error:
                damage = self.error(
                    f"this line is damaged ({error}); replay what comes before it, "
                    f"which `head -n {self.line - 1}` gives, or a later file"
                )
                if self._is_at_end():
                    return
                raise damage from None
            device = device if cycle.device is UNSET else cycle.device
            yield structs.replace(cycle.snapshot, device=device), cycle.decision

    def _read_header(self) -> lines.Header | None:
        text = self._next_line().removeprefix(_BYTE_ORDER_MARK).rstrip(b"\0")
        try:
            stamp = msgspec.json.decode(text, type=_Stamp)
            if stamp.recording == "voltmesh" and stamp.format > lines.FORMAT:
                raise self.error(
                    f"this voltmesh reads recordings up to format {lines.FORMAT}; upgrade it"
                )
            if stamp.recording == "voltmesh":
                return msgspec.json.decode(text, type=lines.Header)
        except (ValueError, RecursionError):
            is_begun = _START.startswith(text[: len(_START)])
            if is_begun and self._is_at_end():
                return None
        raise self.error(
            "this is not the header of a recording; give a file that `record:` in a node file "
            "wrote, as it was written (unpacked, UTF-8, from its first line)"
        )

    def _next_line(self) -> bytes:
        """The next that is not blank, or nothing at the end."""
        while text := self._file.readline(MAX_LINE_BYTES):
            self.line += 1
            if len(text) == MAX_LINE_BYTES:
                raise self.error(f"this line is past the limit of {MAX_LINE_BYTES >> 20} MiB")
            if not text.isspace():
                break
        return text

    def _is_at_end(self) -> bool:
        """Then the line that failed is one that a power cut tore, perhaps with zeros after it."""
        self.is_torn = not self._next_line().strip(b"\0")
        return self.is_torn
