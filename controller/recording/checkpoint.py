"""The whole state of a core as JSON, whatever its law, and back without running code from it.

A value is a JSON scalar or a list that starts with its kind. Lists are numbered in the order
met, and `["same", n]` repeats one, so that what was shared stays shared.

Restoring lays the state over a core that was built afresh. What cannot be written down, such as
a lambda or a logger, is kept from there. Classes are looked up in `Names` and never imported.
"""

import logging
import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from enum import Enum
from math import isfinite
from types import FunctionType, MemberDescriptorType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from msgspec import Struct

from controller.laws import Law
from controller.node import NodeCore
from controller.recording import values
from controller.recording.names import Names, is_standard, name_of

MAX_VALUES = 100_000  # taking a checkpoint holds up one cycle

_SEQUENCES = {cls.__name__: cls for cls in (list, tuple, set, frozenset, deque)}
_MAPPINGS = {cls.__name__: cls for cls in (dict, Counter, OrderedDict, defaultdict)}


class CheckpointError(Exception):
    pass


def take(core: NodeCore) -> Any:
    try:
        return _Saver(Names(core)).save(core)
    except RecursionError:
        raise CheckpointError("the law's state is nested too deeply") from None


def restore(fresh: NodeCore, checkpoint: Any) -> list[str]:
    """Returns the places that were kept from `fresh` though they may have held state."""
    loader = _Loader(Names(fresh))
    try:
        if loader.load(checkpoint, fresh, "core") is not fresh:
            raise CheckpointError("it is not the state of a node")
    except CheckpointError:
        raise
    except Exception as error:  # damage can show as any of them
        raise CheckpointError(f"it is damaged, or the law has changed ({error!r:.200})") from None
    return loader.doubts


def _slots(cls: type) -> dict[str, MemberDescriptorType]:
    return {
        name: member
        for base in cls.__mro__
        for name, member in vars(base).items()
        if isinstance(member, MemberDescriptorType) and not name.startswith("__")
    }


def _attributes(value: Any) -> dict[str, Any]:
    slots = {name: getattr(value, name) for name in _slots(type(value)) if hasattr(value, name)}
    return {**getattr(value, "__dict__", {}), **slots}


def _is_plain(cls: type) -> bool:
    """All that an instance holds is in its attributes, and none of it is a resource."""
    if cls is SimpleNamespace:
        return True
    is_python: bool = cls.__new__ is object.__new__  # type: ignore[comparison-overlap]
    return is_python and not is_standard(cls) and not hasattr(cls, "__del__")


def _fields(cls: type) -> tuple[str, ...] | None:
    """Of a struct or a named tuple."""
    if issubclass(cls, Struct):
        return cls.__struct_fields__
    return getattr(cls, "_fields", None) if issubclass(cls, tuple) else None


def _describe(value: Any) -> str:
    return name_of(value if isinstance(value, type | FunctionType) else type(value))


def _may_hold_state(value: Any) -> bool:
    if isinstance(value, FunctionType):
        return value.__closure__ is not None
    return not (callable(value) or isinstance(value, ModuleType | logging.Logger))


class _Saver:
    def __init__(self, names: Names) -> None:
        self._constants = {id(value): name for name, value in reversed(names.constants.items())}
        self._numbers: dict[int, int] = {}
        self._alive: list[Any] = []  # or an id could come again
        self._count = 0

    def save(self, value: Any) -> Any:
        self._count += 1
        if self._count > MAX_VALUES:
            raise CheckpointError(f"the law's state has more than {MAX_VALUES:,} values")
        cls = type(value)
        if value is None or cls in (bool, int, str) or (cls is float and isfinite(value)):
            return value
        if id(value) in self._constants:
            return ["constant", self._constants[id(value)]]
        if id(value) in self._numbers:
            return ["same", self._numbers[id(value)]]
        self._numbers[id(value)] = len(self._alive)
        self._alive.append(value)
        return values.dump(value) or self._container(value) or self._instance(value)

    def _container(self, value: Any) -> list[Any] | None:
        cls = type(value)
        if cls in _SEQUENCES.values():
            return [cls.__name__, getattr(value, "maxlen", None), list(map(self.save, value))]
        if cls in _MAPPINGS.values():
            factory = self.save(getattr(value, "default_factory", None))
            pairs = [[self.save(key), self.save(item)] for key, item in value.items()]
            return [cls.__name__, factory, pairs]
        return None

    def _instance(self, value: Any) -> list[Any]:
        cls = type(value)
        if cls is random.Random:
            return ["random", value.getstate()]
        if (state := values.generator_state(value)) is not None:
            return ["generator", self.save(state)]
        if cls is MethodType and isinstance(value.__self__, Law):
            return ["method", self.save(value.__self__), value.__name__]
        if isinstance(value, Enum):
            return ["enum", name_of(cls), self.save(value.value)]
        if (fields := _fields(cls)) is not None:
            return ["record", name_of(cls), self._named((n, getattr(value, n)) for n in fields)]
        if _is_plain(cls):
            return ["object", name_of(cls), self._named(_attributes(value).items())]
        return ["kept", _describe(value)]

    def _named(self, pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
        return {name: self.save(value) for name, value in pairs}


class _Loader:
    """`fresh` is what stands in the same place of the new core, or None."""

    def __init__(self, names: Names) -> None:
        self.doubts: list[str] = []
        self._names = names
        self._loaded: dict[int, Any] = {}
        self._count = 0
        self._taken = {id(value): value for value in names.constants.values()}

    def load(self, saved: Any, fresh: Any, place: str) -> Any:
        if not isinstance(saved, list):
            return saved
        kind, *parts = saved
        if kind == "constant":
            return self._names.constants[parts[0]]
        if kind == "same":
            return self._loaded[parts[0]]
        number, self._count = self._count, self._count + 1
        if kind in _SEQUENCES:
            value = self._sequence(number, _SEQUENCES[kind], parts, fresh, place)
        elif kind in _MAPPINGS:
            value = self._mapping(number, _MAPPINGS[kind], parts, fresh, place)
        elif kind == "object":
            value = self._object(number, self._class(parts[0], fresh), parts[1], fresh, place)
        else:
            value = self._whole(kind, parts, fresh, place)
        self._loaded[number] = value
        return value

    def _claim(self, fresh: Any, cls: type) -> bool:
        """Filling `fresh` in place keeps a lambda that refers to it right. It serves only once."""
        if type(fresh) is not cls or id(fresh) in self._taken:
            return False
        self._taken[id(fresh)] = fresh
        return True

    def _class(self, name: str, fresh: Any) -> type:
        if name == name_of(SimpleNamespace):
            return SimpleNamespace
        cls = type(fresh) if name_of(type(fresh)) == name else self._names.classes.get(name)
        if cls is None:
            raise CheckpointError(f"it holds a {name!r}, which is no class of this law")
        return cls

    def _sequence(self, number: int, cls: Any, parts: list[Any], fresh: Any, place: str) -> Any:
        max_length, saved_items = parts
        olds = dict(enumerate(fresh)) if type(fresh) in (list, tuple, deque) else {}
        items = (
            self.load(item, olds.get(index), f"{place}[{index}]")
            for index, item in enumerate(saved_items)
        )
        if cls in (tuple, frozenset):
            return cls(items)
        if not (getattr(fresh, "maxlen", None) == max_length and self._claim(fresh, cls)):
            fresh = deque(maxlen=max_length) if cls is deque else cls()
        self._loaded[number] = fresh
        fresh.clear()
        (fresh.update if cls is set else fresh.extend)(list(items))
        return fresh

    def _mapping(self, number: int, cls: Any, parts: list[Any], fresh: Any, place: str) -> Any:
        olds = dict(fresh) if isinstance(fresh, dict) else {}
        value = self._loaded[number] = fresh if self._claim(fresh, cls) else cls()
        value.clear()
        factory = self.load(parts[0], getattr(fresh, "default_factory", None), place)
        if cls is defaultdict:
            value.default_factory = factory
        for saved_key, saved_item in parts[1]:
            key = self.load(saved_key, None, place)
            value[key] = self.load(saved_item, olds.get(key), f"{place}[{key!r}]")
        return value

    def _object(self, number: int, cls: Any, saved: dict[str, Any], fresh: Any, place: str) -> Any:
        _require(_is_plain(cls), place, name_of(cls))
        olds, slots = _attributes(fresh) if type(fresh) is cls else {}, _slots(cls)
        value = self._loaded[number] = fresh if self._claim(fresh, cls) else cls.__new__(cls)
        for name, saved_item in saved.items():
            item = self.load(saved_item, olds.get(name), f"{place}.{name}")
            if name in slots:
                slots[name].__set__(value, item)
            else:
                vars(value)[name] = item
        return value

    def _whole(self, kind: str, parts: list[Any], fresh: Any, place: str) -> Any:
        """A value that nothing inside it can refer to."""
        makers: dict[str, Callable[..., Any]] = {
            "random": self._random,
            "generator": self._generator,
            "method": self._method,
            "enum": self._enum,
            "record": self._record,
            "kept": self._kept,
        }
        return makers[kind](fresh, place, *parts) if kind in makers else values.load(kind, *parts)

    def _random(self, fresh: Any, _place: str, state: list[Any]) -> random.Random:
        generator: random.Random = fresh if self._claim(fresh, random.Random) else random.Random(0)
        generator.setstate((state[0], tuple(state[1]), state[2]))
        return generator

    def _generator(self, fresh: Any, place: str, state: Any) -> Any:
        _require(values.generator_state(fresh) is not None, place, "numpy generator")
        fresh.bit_generator.state = self.load(state, None, place)
        return fresh

    def _method(self, fresh: Any, place: str, saved_law: Any, name: str) -> MethodType:
        law = self.load(saved_law, getattr(fresh, "__self__", None), place)
        function = getattr(type(law), name)
        _require(isinstance(law, Law) and isinstance(function, FunctionType), place, "method")
        return MethodType(function, law)

    def _enum(self, fresh: Any, place: str, name: str, saved: Any) -> Any:
        cls = self._class(name, fresh)
        _require(issubclass(cls, Enum), place, name)
        return cls(self.load(saved, None, place))

    def _record(self, fresh: Any, place: str, name: str, saved: dict[str, Any]) -> Any:
        cls = self._class(name, fresh)
        fields = _fields(cls)
        _require(fields is not None and saved.keys() <= set(fields), place, name)
        olds = fresh if type(fresh) is cls else None
        return cls(
            **{
                field: self.load(item, getattr(olds, field, None), f"{place}.{field}")
                for field, item in saved.items()
            }
        )

    def _kept(self, fresh: Any, place: str, description: str) -> Any:
        _require(_describe(fresh) == description, place, description)
        if _may_hold_state(fresh):
            self.doubts.append(place)
        return fresh


def _require(condition: bool, place: str, what: str) -> None:
    if not condition:
        raise CheckpointError(f"{place} holds a {what!r}, which a checkpoint cannot make")
