"""From a core to its checkpoint. `initial` is what a newly built core has in the same place."""

import random
from collections.abc import Mapping
from enum import Enum
from math import isfinite
from types import MethodType
from typing import Any

from msgspec import Struct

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
)
from controller.saved_state import NAME_BY_CLASS, state_attributes

MAX_VALUES = 100_000  # taking a checkpoint holds up one cycle

_SCALARS = (type(None), bool, int, float, complex, str, bytes, range)
_ABSENT: Any = object()


class Saver:
    def __init__(self, names: Names) -> None:
        self._constants = {id(value): name for name, value in reversed(names.constants.items())}
        self._claims = Claims(names.constants)
        self._numbers: dict[int, int] = {}
        self._alive: list[Any] = []  # or an id could come again
        self._count = 0

    def save(self, value: Any, initial: Any = _ABSENT) -> Any:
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
        if not self._claims.claim(initial, cls):
            initial = _ABSENT
        elif self._has_initial_items(value, initial):
            return ["initial"]
        return (
            values.dump(value) or self._container(value, initial) or self._instance(value, initial)
        )

    def _is_initial(self, value: Any, initial: Any) -> bool:
        """True only of a value that cannot change in place, so that nothing depends on its id."""
        cls = type(value)
        if id(value) in self._constants or isinstance(value, Enum):
            return value is initial
        if cls is not type(initial):
            return False
        if cls in _SCALARS:
            return repr(value) == repr(initial) if cls is float else bool(value == initial)
        if isinstance(value, Struct) and value.__struct_config__.frozen:
            pairs = ((getattr(value, n), getattr(initial, n)) for n in value.__struct_fields__)
            return all(self._is_initial(*pair) for pair in pairs)
        return isinstance(value, tuple | frozenset) and self._has_initial_items(value, initial)

    def _has_initial_items(self, value: Any, initial: Any) -> bool:
        """Of an array, or of a container that holds nothing that can change in place."""
        if (dumped := values.dump(value)) is not None:
            return not isinstance(value, float) and dumped == values.dump(initial)
        if type(value) in MAPPINGS.values():
            value, initial = value.items(), initial.items()
        elif not (type(value) in SEQUENCES.values() or isinstance(value, tuple)):
            return False
        return (
            0 < len(value) == len(initial) <= MAX_VALUES
            and getattr(value, "maxlen", None) == getattr(initial, "maxlen", None)
            and all(map(self._is_initial, value, initial))
        )

    def _item(self, value: Any, initial: Any) -> Any:
        if not self._is_initial(value, initial):
            return self.save(value, initial)
        self._alive.append(None)  # it takes a number like every list
        return ["initial"]

    def _container(self, value: Any, initial: Any) -> list[Any] | None:
        cls = type(value)
        if cls in SEQUENCES.values():
            max_length = getattr(value, "maxlen", None)
            if getattr(initial, "maxlen", _ABSENT) == max_length:
                max_length = "initial"
            is_ordered = initial is not _ABSENT and not isinstance(value, set | frozenset)
            olds = dict(enumerate(initial)) if is_ordered else {}
            items = [self.save(item, olds.get(at, _ABSENT)) for at, item in enumerate(value)]
            return [cls.__name__, max_length, items]
        if cls in MAPPINGS.values():
            olds = {} if initial is _ABSENT else initial
            factory = self.save(getattr(value, "default_factory", None))
            pairs = [
                [self.save(key), self._item(item, olds.get(key, _ABSENT))]
                for key, item in value.items()
            ]
            return [cls.__name__, factory, pairs]
        return None

    def _instance(self, value: Any, initial: Any) -> list[Any]:
        cls = type(value)
        if cls is random.Random:
            return ["random", value.getstate()]
        if (state := values.generator_state(value)) is not None:
            return ["generator", self.save(state)]
        if cls is MethodType and isinstance(value.__self__, Law):
            return ["method", self.save(value.__self__), value.__name__]
        if isinstance(value, Enum):
            return ["enum", name_of(cls), self.save(value.value)]
        if (fields := fields_of(cls)) is not None:
            save = self.save if cls in NAME_BY_CLASS else self._item
            saved = {n: save(getattr(value, n), getattr(initial, n, _ABSENT)) for n in fields}
            return ["record", name_of(cls), saved]
        if is_plain(cls):
            return self._object(value, None if initial is _ABSENT else attributes_of(initial))
        return ["kept", describe(value)]

    def _object(self, value: Any, initials: Mapping[str, Any] | None) -> list[Any]:
        """An object that a new core lacks is saved whole, with its configuration."""
        cls, attributes, olds = type(value), attributes_of(value), initials or {}
        state = {
            stored: self.save(attributes.pop(name), olds.get(name, _ABSENT))
            for stored, name in state_attributes(cls).items()
            if name in attributes
        }
        if initials is not None and cls in NAME_BY_CLASS:
            attributes = {}
        rest = {
            name: self.save(item, olds.get(name, _ABSENT))
            for name, item in attributes.items()
            if not self._is_initial(item, olds.get(name, _ABSENT))
        }
        return ["object" if initials is None else "changes", name_of(cls), state, rest]
