"""What a checkpoint can see of a Python object."""

from collections import Counter, OrderedDict, defaultdict, deque
from types import FunctionType, MemberDescriptorType, SimpleNamespace
from typing import Any

from msgspec import Struct

from controller.recording.names import is_standard, name_of

SEQUENCES = {cls.__name__: cls for cls in (list, tuple, set, frozenset, deque)}
MAPPINGS = {cls.__name__: cls for cls in (dict, Counter, OrderedDict, defaultdict)}


def slots_of(cls: type) -> dict[str, MemberDescriptorType]:
    return {
        name: member
        for base in cls.__mro__
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType) and not name.startswith("__")
    }


def attributes_of(value: Any) -> dict[str, Any]:
    slots = {name: getattr(value, name) for name in slots_of(type(value)) if hasattr(value, name)}
    return {**getattr(value, "__dict__", {}), **slots}


def is_plain(cls: type) -> bool:
    """All that an instance holds is in its attributes, and none of it is a resource."""
    if cls is SimpleNamespace:
        return True
    is_python: bool = cls.__new__ is object.__new__  # type: ignore[comparison-overlap]
    return is_python and not is_standard(cls) and not hasattr(cls, "__del__")


def fields_of(cls: type) -> tuple[str, ...] | None:
    """Of a struct or a named tuple."""
    if issubclass(cls, Struct):
        return cls.__struct_fields__
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


def describe(value: Any) -> str:
    return name_of(value if isinstance(value, type | FunctionType) else type(value))


class Claims:
    """An object of the new core stands for one saved object at most, and a constant for none."""

    def __init__(self, constants: dict[str, Any]) -> None:
        self._taken = {id(value): value for value in constants.values()}

    def claim(self, fresh: Any, cls: type) -> bool:
        if type(fresh) is not cls or id(fresh) in self._taken:
            return False
        self._taken[id(fresh)] = fresh
        return True
