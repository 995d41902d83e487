"""`--sweep KEY=VALUES`: one key of the scenario, and the values to try."""

import copy
import math
from dataclasses import dataclass
from typing import Any

from protocols.errors import InputError
from protocols.files.document import Document

MAX_VALUES = 1_000
_EXAMPLE = "write solar_scale=1,1.5,2 or solar_scale=1:3:0.5"
_OWN_OPTION = {"seed": "--seeds", "law": "--laws", "law.kind": "--laws"}

Value = float | str


@dataclass(frozen=True)
class Sweep:
    key: str  # dots lead into mappings and lists
    values: tuple[Value, ...]

    @classmethod
    def parse(cls, text: str) -> "Sweep":
        key, _, listed = (part.strip() for part in text.partition("="))
        if key in _OWN_OPTION:
            raise InputError(f"--sweep: '{key}' has its own option; use {_OWN_OPTION[key]}")
        if ";" in listed:
            raise InputError(f"--sweep: put commas between values, points in them; {_EXAMPLE}")
        values = [value for part in listed.split(",") for value in _values(part.strip())]
        if not all(key.split(".")) or not values:
            raise InputError(f"--sweep: '{text}' is not KEY=VALUES; {_EXAMPLE}")
        if len(values) > MAX_VALUES:
            raise _too_many()
        return cls(key, tuple(dict.fromkeys(values)))

    def applied(self, document: Document, value: Value) -> Document:
        return with_key(document, self.key, value)


def with_key(document: Document, key: str, value: Value) -> Document:
    """A copy of the document in which `key` has that value."""
    data = holder = copy.copy(document.data)
    *path, last = key.split(".")
    for depth, step in enumerate(path):
        place = _place(holder, step, key)
        inner: Any = holder.get(place) if isinstance(holder, dict) else holder[place]
        if isinstance(inner, str) and path[: depth + 1] in (["law"], ["laws", step]):
            inner = {"kind": inner}
        holder[place] = {} if inner is None else copy.copy(inner)
        holder = holder[place]
    holder[_place(holder, last, key)] = value
    return Document(data, document.path)


def shown(value: Value) -> str:
    return value if isinstance(value, str) else f"{value:.12g}"


def _place(holder: Any, step: str, key: str) -> Any:
    if isinstance(holder, dict):
        return step
    if not isinstance(holder, list):
        raise InputError(f"{key}: what comes before '{step}' is a single value; sweep that")
    if not step.isdecimal() or int(step) >= len(holder):
        raise InputError(f"{key}: '{step}' is no place in a list of {len(holder)}; count from 0")
    return int(step)


def _values(text: str) -> list[Value]:
    """One value, or FROM:TO:STEP with both ends."""
    numbers = [_number(part) for part in text.split(":")]
    if None in numbers:
        return [text] if text else []
    first, *rest = (number for number in numbers if number is not None)
    if not rest:
        return [first]
    if len(rest) != 2 or rest[1] <= 0 or rest[0] < first:
        raise InputError(f"--sweep: '{text}' is not FROM:TO:STEP, rising; {_EXAMPLE}")
    last, step = rest
    if (last - first) / step > MAX_VALUES:
        raise _too_many()
    count = math.floor((last - first) / step + 1e-9) + 1
    return [float(shown(first + index * step)) for index in range(count)]


def _number(text: str) -> float | None:
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def _too_many() -> InputError:
    return InputError(f"--sweep: past the limit of {MAX_VALUES:,} values; take larger steps")
