"""The numbers in a MATPOWER case that MATLAB, Octave or SciPy saved as a .mat file.

SciPy's reader is not used, because one damaged byte can crash the process inside it. The layout
is that of MathWorks' level 5 MAT-files: elements that begin with their type and their size.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import numpy as np

from protocols.errors import InputError
from simulator.grid.importers.matlab import Matrix

MAX_BYTES = 64 * 2**20  # also once unpacked

_HEADER_BYTES = 128
_MOST_ELEMENTS = 10_000
_MATRIX, _COMPRESSED = 14, 15
_NUMBERS = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL_CLASS, _STRUCT_CLASS, _NUMBER_CLASSES = 1, 2, range(6, 16)
_SAVE_AGAIN = "save the case again in MATLAB with save('case.mat', 'mpc', '-v7')"

Fields = dict[str, Matrix]


def read_mat_case(path: Path) -> Fields:
    """Each numeric field of the struct that has a `bus`; or else the file's own variables."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}; check the path") from None
    order = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}.get(raw[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        what = "version 7.3 is not supported" if b"7.3" in raw[:20] else "not a .mat file"
        raise InputError(f"{path}: {what}; {_SAVE_AGAIN}")
    try:
        loose, structs = _Reader(path, order, len(raw)).variables(memoryview(raw)[_HEADER_BYTES:])
    except (ValueError, LookupError, struct.error, zlib.error):
        raise InputError(f"{path}: the file is damaged or cut short; {_SAVE_AGAIN}") from None
    cases = {name: fields for name, fields in structs.items() if "bus" in fields}
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"{path}: it holds {len(cases)} cases; {_SAVE_AGAIN}")
    return cases.get("mpc") or next(iter(cases.values()), None) or loose


class _Reader:
    def __init__(self, path: Path, order: str, size: int) -> None:
        self._path, self._order = path, order
        self._bytes_left = MAX_BYTES
        self._spend(size)

    def variables(self, data: memoryview) -> tuple[Fields, dict[str, Fields]]:
        loose: Fields = {}
        structs: dict[str, Fields] = {}
        for kind, body in self._elements(data):
            if kind == _COMPRESSED:
                unpacked = zlib.decompressobj().decompress(body, self._bytes_left + 1)
                self._spend(len(unpacked))
                [(kind, body)] = self._elements(memoryview(unpacked))
            if kind != _MATRIX or not body:
                continue
            parts = list(self._elements(body))
            name = _name(parts[2][1])
            if self._class(parts) == _STRUCT_CLASS:
                structs[name] = self._fields(parts)
            elif (matrix := self._matrix(parts)) is not None:
                loose[name] = matrix
        return loose, structs

    def _spend(self, size: int) -> None:
        self._bytes_left -= size
        if self._bytes_left < 0:
            limit = f"{MAX_BYTES / 2**20:g} MiB"
            raise InputError(f"{self._path}: larger than the limit of {limit}, packed or not")

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        for _ in range(_MOST_ELEMENTS):
            if at >= len(data):
                return
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # a small element has its size beside its type, and then its data
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
            elif at + 8 + size > len(data):
                break
            else:
                yield kind, data[at + 8 : at + 8 + size]
                at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        raise ValueError("cut short, or too many elements")

    def _class(self, parts: list[tuple[int, memoryview]]) -> int:
        return int(struct.unpack_from(f"{self._order}I", parts[0][1])[0]) & 0xFF

    def _fields(self, parts: list[tuple[int, memoryview]]) -> Fields:
        """Those of a struct's first member. Of its texts, only the fuels are kept."""
        (width,), names = struct.unpack(f"{self._order}I", parts[3][1]), parts[4][1]
        fields = {}
        for start, (_, body) in zip(range(0, len(names), width), parts[5:], strict=False):
            name, head = _name(names[start : start + width]), list(islice(self._elements(body), 4))
            if name == "genfuel" and head and self._class(head) == _CELL_CLASS:
                cells = list(self._elements(body))[3:]
                fields[name] = Matrix(np.zeros((0, 0)), [], tuple(self._word(c) for _, c in cells))
            elif head and (matrix := self._matrix(head)) is not None:
                fields[name] = matrix
        return fields

    def _word(self, cell: memoryview) -> str:
        """Plain letters read the same in every encoding, once the zero bytes are gone."""
        letters = b"".join(data[:200] for _, data in islice(self._elements(cell), 3, 4))
        return letters.replace(b"\0", b"").decode("ascii", "replace")

    def _matrix(self, parts: list[tuple[int, memoryview]]) -> Matrix | None:
        if self._class(parts) not in _NUMBER_CLASSES:
            return None
        shape = np.frombuffer(parts[1][1], f"{self._order}i4").tolist()
        kind, data = parts[3]
        numbers = np.frombuffer(data, self._order + _NUMBERS[kind])
        if len(shape) < 2 or math.prod(shape) != len(numbers):
            raise ValueError("the size does not fit the shape")
        if not len(numbers):
            return Matrix(np.zeros((0, 0)), [])
        self._spend(8 * len(numbers) - len(data))
        values = numbers.astype(float).reshape(shape[0], -1, order="F")
        return Matrix(values, list(range(1, shape[0] + 1)))


def _name(data: memoryview) -> str:
    return bytes(data[:64]).split(b"\0")[0].decode("ascii", "replace")
