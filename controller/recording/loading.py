"""From a checkpoint to a core. Classes are looked up in `Names`, and never imported."""

import logging
import random
from collections import defaultdict, deque
from collections.abc import Callable
from enum import Enum
from types import FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

from controller.laws import Law
from controller.recording import values
from controller.recording.names import CheckpointError, Names, name_of
from controller.recording.objects import (
    MAPPINGS,
    SEQUENCES,
    Claims,
    attributes_of,
    describe,
    fields_of,
    is_plain,
    slots_of,
)
from controller.saved_state import NAME_BY_CLASS, state_attributes


class Loader:
    """`fresh` is what stands in the same place of the new core, or None."""

    def __init__(self, names: Names) -> None:
        self.doubts: list[str] = []
        self._names = names
        self._loaded: dict[int, Any] = {}
        self._count = 0
        # Filling an object of the new core in place keeps a lambda that refers to it right.
        self._claim = Claims(names.constants).claim

    def load(self, saved: Any, fresh: Any, place: str) -> Any:
        if not isinstance(saved, list):
            return saved
        kind, *parts = saved
        if kind == "constant":
            return self._names.constants[parts[0]]
        if kind == "same":
            return self._loaded[parts[0]]
        number, self._count = self._count, self._count + 1
        if kind in SEQUENCES:
            value = self._sequence(number, SEQUENCES[kind], parts, fresh, place)
        elif kind in MAPPINGS:
            value = self._mapping(number, MAPPINGS[kind], parts, fresh, place)
        elif kind in ("object", "changes"):
            value = self._object(number, kind, parts, fresh, place)
        elif kind == "initial":
            self._claim(value := fresh, type(fresh))
        else:
            value = self._whole(kind, parts, fresh, place)
        self._loaded[number] = value
        return value

    def _class(self, name: str, fresh: Any) -> type:
        if name == name_of(SimpleNamespace):
            return SimpleNamespace
        cls = type(fresh) if name_of(type(fresh)) == name else self._names.classes.get(name)
        if cls is None:
            raise CheckpointError(f"it holds a {name!r}, which is no class of this law")
        return cls

    def _sequence(self, number: int, cls: Any, parts: list[Any], fresh: Any, place: str) -> Any:
        max_length, saved_items = parts
        if max_length == "initial":
            max_length = getattr(fresh, "maxlen", None)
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

    def _object(self, number: int, kind: str, parts: list[Any], fresh: Any, place: str) -> Any:
        cls: Any = self._class(parts[0], fresh)
        state, rest = parts[1:]
        _require(is_plain(cls), place, name_of(cls))
        olds = attributes_of(fresh) if type(fresh) is cls else {}
        is_claimed = self._claim(fresh, cls)
        value = fresh if is_claimed else cls.__new__(cls)
        # Changes alone do not make an object. If today's code has another here, that one stays.
        fits = is_claimed or kind == "object"
        self._loaded[number] = value if fits else fresh
        names, slots = state_attributes(cls), slots_of(cls)
        if unknown := state.keys() - names.keys() or (
            kind == "changes" and cls in NAME_BY_CLASS and rest
        ):
            raise CheckpointError(f"{place} has no attribute {min(unknown)!r}")
        attributes = [(key, names[key], item) for key, item in state.items()]
        for key, name, saved in attributes + [(key, key, item) for key, item in rest.items()]:
            item = self.load(saved, olds.get(name), f"{place}.{key}")
            if name in slots:
                slots[name].__set__(value, item)
            else:
                vars(value)[name] = item
        if not fits:
            self.doubts.append(place)
        elif cls in NAME_BY_CLASS and hasattr(cls, "after_restore"):
            value.after_restore()
        return self._loaded[number]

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
        fields = fields_of(cls)
        _require(fields is not None and saved.keys() <= set(fields), place, name)
        olds = fresh if type(fresh) is cls else None
        return cls(
            **{
                field: self.load(item, getattr(olds, field, None), f"{place}.{field}")
                for field, item in saved.items()
            }
        )

    def _kept(self, fresh: Any, place: str, description: str) -> Any:
        _require(describe(fresh) == description, place, description)
        if _may_hold_state(fresh):
            self.doubts.append(place)
        return fresh


def _require(condition: bool, place: str, what: str) -> None:
    if not condition:
        raise CheckpointError(f"{place} holds a {what!r}, which a checkpoint cannot make")


def _may_hold_state(value: Any) -> bool:
    if isinstance(value, FunctionType):
        return value.__closure__ is not None
    return not (callable(value) or isinstance(value, ModuleType | logging.Logger))
