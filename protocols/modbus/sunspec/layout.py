"""The standard's own model tables, from the JSON that pysunspec2 ships."""

from functools import cache
from importlib.util import find_spec
from pathlib import Path

import msgspec
from msgspec import Struct

from protocols.modbus.codec import NumberType, Register, Words, decode_text

MARKER = [0x5375, 0x6E53]  # "SunS"
BASES = (40000, 50000, 0)
END = 0xFFFF
COMMON = 1
# In order of preference. The last digit of a 1xx or 2xx model is its wiring. Integers come
# before floats, whose word order some makers change: a Kostal swaps it from the factory.
INVERTER_MODELS = (701, 103, 102, 101, 113, 112, 111)
METER_MODELS = (203, 202, 201, 204, 213, 212, 211, 214)
_FIXED_GROUPS = (704,)  # the models whose groups do not repeat

_NUMBER_TYPES: dict[str, NumberType] = {
    "int16": "i16",
    "sunssf": "i16",
    "pad": "i16",
    "int32": "i32",
    "int64": "i64",
    "float32": "f32",
    "float64": "f64",
}
_UNSIGNED_TYPES: dict[int, NumberType] = {1: "u16", 2: "u32", 4: "u64"}


class Point(Struct, frozen=True, gc=False):
    name: str
    type: str
    size: int
    sf: str | int | None = None
    access: str = "R"
    offset: int = 0  # from the model's ID register


class _Group(Struct):
    name: str
    points: list[Point]
    groups: list["_Group"] = []


class _Definition(Struct):
    group: _Group


@cache
def _definition(model_id: int) -> _Group:
    # Finding the package does not import it, which keeps the daemon small.
    spec = find_spec("sunspec2")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("pysunspec2 is not installed", name="sunspec2")
    path = Path(spec.origin).parent / "models" / "json" / f"model_{model_id}.json"
    return msgspec.json.decode(path.read_bytes(), type=_Definition).group


@cache
def layout(model_id: int) -> dict[str, Point]:
    """A model's fixed points by name, ID and L included. One in a group is "Group.Point"."""
    top, points, offset = _definition(model_id), {}, 0
    named = [(point.name, point) for point in top.points]
    for group in top.groups if model_id in _FIXED_GROUPS else ():
        named += [(f"{group.name}.{point.name}", point) for point in group.points]
    for name, point in named:
        points[name] = msgspec.structs.replace(point, offset=offset)
        offset += point.size
    return points


def standard_length(model_id: int) -> int:
    """L, for a model whose groups do not repeat."""
    top = _definition(model_id)
    return sum(point.size for group in (top, *top.groups) for point in group.points) - 2


class Model(Struct, frozen=True):
    """One model at its place on a device."""

    id: int
    address: int
    length: int

    @property
    def end(self) -> int:
        return self.address + 2 + self.length

    def span(self, name: str) -> range:
        """A point's addresses. There are none if this device's model stops short of it."""
        point = layout(self.id).get(name)
        if point is None or self.address + point.offset + point.size > self.end:
            return range(0)
        return range(self.address + point.offset, self.address + point.offset + point.size)

    def register(self, name: str) -> Register | None:
        if not (span := self.span(name)):
            return None
        point = layout(self.id)[name]
        kind = _NUMBER_TYPES.get(point.type) or _UNSIGNED_TYPES[point.size]
        if not isinstance(point.sf, str):
            return Register(span.start, kind, 10.0 ** (point.sf or 0))
        factor = self.span(point.sf)
        return Register(span.start, kind, scale_factor_at=factor.start) if factor else None

    def value(self, name: str, words: Words) -> float | None:
        register = self.register(name)
        return register.decode(words) if register else None

    def text(self, name: str, words: Words) -> str | None:
        return decode_text([words.get(address, 0) for address in self.span(name)])
