"""Plain containers to typed structs, collecting every problem with its place.

msgspec stops at the first error and cannot read a scalar by the type that its field wants, so
the walk is ours. The types and their constraints are msgspec's.
"""

import math
import re
from collections.abc import Callable
from functools import cache
from typing import Any

import msgspec
from msgspec import inspect as types

from protocols.errors import FieldError, suggest

Place = tuple[str | int, ...]
Problem = tuple[Place, str]

_BAD: Any = object()
_BOOLS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_NUMBER = re.compile(r"[-+]?(\d[\d_]{0,30}(\.\d*)?|\.\d+)([eE][-+]?\d{1,3})?")
_HEX = re.compile(r"0[xX][0-9a-fA-F]{1,16}")
_QUOTES = "\u201c\u201d\u201e\u2018\u2019"
_MAPPINGS = (types.StructType, types.DictType)
_LISTS = (types.ListType, types.VarTupleType, types.TupleType, types.FrozenSetType)


class _WrongError(Exception):
    """The value at hand does not fit its type."""


def convert(value: Any, target: Any, at: Place = ()) -> tuple[Any, list[Problem]]:
    """The typed value, which means nothing unless the list of problems is empty."""
    walk = _Walk()
    return walk.convert(value, _type_info(target), at), walk.problems


@cache
def _type_info(target: Any) -> types.Type:
    return types.type_info(target)


def _bare(kind: types.Type) -> types.Type:
    return kind.type if isinstance(kind, types.Metadata) else kind


def _show(value: Any) -> str:
    if isinstance(value, dict):
        return "a mapping"
    if isinstance(value, list | tuple):
        return "a list"
    return "nothing" if value is None else repr(value)[:80]


class _Walk:
    def __init__(self) -> None:
        self.problems: list[Problem] = []

    def convert(self, value: Any, kind: types.Type, at: Place) -> Any:
        try:
            return self._convert(value, _bare(kind), at)
        except _WrongError as wrong:
            self.problems.append((at, str(wrong)))
        except ValueError as error:  # from a struct's __post_init__
            self.problems.append(
                (at + (error.at if isinstance(error, FieldError) else ()), str(error))
            )
        return _BAD

    def _convert(self, value: Any, kind: types.Type, at: Place) -> Any:
        if isinstance(kind, types.AnyType):
            return value
        if isinstance(kind, types.UnionType):
            return self._union(value, [_bare(member) for member in kind.types], at)
        if isinstance(kind, _MAPPINGS):
            if not isinstance(value, dict):
                raise _WrongError(f"expected 'key: value' entries, got {_show(value)}")
            if isinstance(kind, types.StructType):
                return self._struct(value, kind, at)
            return {
                self.convert(key, kind.key_type, (*at, key)): self.convert(
                    item, kind.value_type, (*at, key)
                )
                for key, item in value.items()
            }
        if isinstance(kind, _LISTS):
            return self._list(value, kind, at)
        if value is None or isinstance(value, dict | list | tuple):
            raise _WrongError(f"expected a single value, got {_show(value)}")
        return _SCALARS[type(kind)](value, kind)

    def _union(self, value: Any, members: list[types.Type], at: Place) -> Any:
        real = [member for member in members if not isinstance(member, types.NoneType)]
        if value is None and len(real) < len(members):
            return None
        if isinstance(value, dict):
            fits: list[types.Type] = [member for member in real if isinstance(member, _MAPPINGS)]
            if len(fits) > 1:
                fits = [_by_tag(value, fits)]
        elif isinstance(value, list | tuple):
            fits = [member for member in real if isinstance(member, _LISTS)]
        else:
            fits = [member for member in real if not isinstance(member, _MAPPINGS + _LISTS)]
            fits.sort(key=lambda member: isinstance(member, types.StrType))
        for member in fits[:-1]:
            try:
                return self._convert(value, member, at)
            except _WrongError:
                continue
        return self._convert(value, (fits or real)[-1], at)

    def _list(self, value: Any, kind: Any, at: Place) -> Any:
        if not isinstance(value, list | tuple):
            raise _WrongError(f"expected a list, got {_show(value)}")
        if isinstance(kind, types.TupleType):
            item_types = kind.item_types
            if len(value) != len(item_types):
                raise _WrongError(f"expected {len(item_types)} values, got {len(value)}")
        else:
            item_types = (kind.item_type,) * len(value)
            _check_length(value, kind, "entries")
        items = [self.convert(item, item_types[i], (*at, i)) for i, item in enumerate(value)]
        if isinstance(kind, types.ListType):
            return items
        return frozenset(items) if isinstance(kind, types.FrozenSetType) else tuple(items)

    def _struct(self, value: dict[str, Any], kind: types.StructType, at: Place) -> Any:
        before = len(self.problems)
        fields = {field.encode_name: field for field in kind.fields}
        given, misspelt = {}, ""
        for key, item in value.items():
            if key in fields:
                field = fields[key]
                # `inverters:` with nothing after it reads as the key left out.
                if item is not None or field.required or _is_optional(field.type):
                    given[field.name] = self.convert(item, field.type, (*at, key))
            elif key != kind.tag_field:
                cure = "put a space after the colon" if ":" in key else suggest(key, fields)
                if key.isdigit():
                    cure = "write decimals with a point"
                misspelt += cure if cure.startswith("did") else ""
                self.problems.append(((*at, key), f"unknown key '{key}'; {cure}"))
        for key, field in fields.items():
            if field.required and key not in value and f"'{key}'" not in misspelt:
                self.problems.append((at, f"'{key}' is missing; add it"))
        return kind.cls(**given) if len(self.problems) == before else _BAD


def _is_optional(kind: types.Type) -> bool:
    bare = _bare(kind)
    return isinstance(bare, types.UnionType) and bare.includes_none


def _by_tag(value: dict[str, Any], members: list[Any]) -> types.Type:
    tag_field = members[0].tag_field
    by_tag: dict[str, types.Type] = {member.tag: member for member in members}
    if tag_field not in value:
        raise _WrongError(f"'{tag_field}' is missing; {suggest('', by_tag)}")
    tag = str(value[tag_field])
    if tag not in by_tag:
        raise FieldError(f"unknown {tag_field} '{tag}'; {suggest(tag, by_tag)}", tag_field)
    return by_tag[tag]


def _check_length(value: Any, kind: Any, unit: str) -> None:
    if kind.min_length is not None and len(value) < kind.min_length:
        raise _WrongError(f"needs at least {kind.min_length} {unit}")
    if kind.max_length is not None and len(value) > kind.max_length:
        raise _WrongError(f"{len(value):,} {unit} is past the limit of {kind.max_length:,}")


def _text(value: Any, kind: types.StrType) -> str:
    text = str(value)
    if text[:1] and text[0] in _QUOTES:
        raise _WrongError(f"{_show(text)} has curly quotes; use straight ones")
    _check_length(text, kind, "characters")
    if kind.pattern and not re.search(kind.pattern, text):
        raise _WrongError(f"{_show(text)} does not match {kind.pattern}")
    return text


def _parse_number(value: Any) -> float:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    text = str(value).strip().replace("\u2212", "-")
    if _HEX.fullmatch(text):
        return int(text, 16)
    if _NUMBER.fullmatch(text):
        text = text.replace("_", "")
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    cure = "write decimals with a point" if "," in text else "write digits only, with no unit"
    raise _WrongError(f"expected a number, got {_show(value)}; {cure}")


def _number(value: Any, kind: types.IntType | types.FloatType) -> float:
    number = _parse_number(value)
    if not math.isfinite(number):
        raise _WrongError(f"expected a finite number, got {_show(value)}")
    if isinstance(kind, types.IntType) and number != int(number):
        raise _WrongError(f"expected a whole number, got {number:g}")
    for words, bound, broken in (
        ("above", kind.gt, kind.gt is not None and number <= kind.gt),
        ("at least", kind.ge, kind.ge is not None and number < kind.ge),
        ("below", kind.lt, kind.lt is not None and number >= kind.lt),
        ("at most", kind.le, kind.le is not None and number > kind.le),
    ):
        if broken:
            raise _WrongError(f"must be {words} {bound:g}, got {number:g}")
    return int(number) if isinstance(kind, types.IntType) else float(number)


def _bool(value: Any, _kind: types.BoolType) -> bool:
    if str(value).lower() not in _BOOLS:
        raise _WrongError(f"expected true or false, got {_show(value)}")
    return _BOOLS[str(value).lower()]


def _literal(value: Any, kind: types.LiteralType) -> Any:
    choices = {str(choice): choice for choice in kind.values}
    if str(value) not in choices:
        raise _WrongError(f"{_show(value)} is not known; {suggest(str(value), choices)}")
    return choices[str(value)]


def _enum(value: Any, kind: types.EnumType) -> Any:
    return kind.cls(_literal(value, types.LiteralType(tuple(item.value for item in kind.cls))))


_SCALARS: dict[type, Callable[[Any, Any], Any]] = {
    types.StrType: _text,
    types.IntType: _number,
    types.FloatType: _number,
    types.BoolType: _bool,
    types.LiteralType: _literal,
    types.EnumType: _enum,
}


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """The base of every struct that a user writes in a file."""
