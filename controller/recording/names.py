"""The classes and constants that a checkpoint may name. A name from a file is only looked up here.

They come from the core's modules and the law's own package, as far as those are imported already.
"""

import sys
from collections import deque
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

from controller.node import NodeCore
from controller.saved_state import CLASS_BY_NAME, NAME_BY_CLASS
from protocols.device import RELEASED

_CORE = ("controller.", "protocols.device.", "protocols.mqtt.messages.")
_READS_FILES = ("controller.config", "controller.laws.registry")
_FACTORIES = (list, dict, set, deque, int, float)  # of a defaultdict
_BY_VALUE = (type(None), bool, int, float, str, bytes, tuple, frozenset)


class CheckpointError(Exception):
    pass


def name_of(thing: Any) -> str:
    """Of a class or a function: its declared name, or else where it is defined."""
    return NAME_BY_CLASS.get(thing) or _path_of(thing)


def _path_of(thing: Any) -> str:
    return f"{getattr(thing, '__module__', None)}:{thing.__qualname__}"


class Names:
    def __init__(self, core: NodeCore) -> None:
        choice = core.config.law_choice
        self.classes: dict[str, type] = dict(CLASS_BY_NAME)
        self.constants: dict[str, Any] = {
            "config": core.config,
            "law": choice,
            "released": RELEASED,
            "settings": choice.settings,
            **{name_of(factory): factory for factory in _FACTORIES},
        }
        self._law_modules = [
            base.__module__ for base in choice.law.__mro__ if not is_standard(base)
        ]
        packages = {module.partition(".")[0] + "." for module in self._law_modules}
        self._prefixes = (*_CORE, *packages)
        for module in self._modules():
            self._add(f"{module.__name__}:", module.__name__, module)

    def _modules(self) -> Iterator[ModuleType]:
        """Found by following imports, so that the daemon and a replay find the same ones."""
        names = [NodeCore.__module__, *self._law_modules]
        for name in names:
            if name in sys.modules:
                yield sys.modules[name]
                for value in vars(sys.modules[name]).values():
                    home = _home_of(value)
                    is_trusted = f"{home}.".startswith(self._prefixes) and home not in _READS_FILES
                    if is_trusted and home not in names:
                        names.append(home)

    def _add(self, prefix: str, module: str, holder: Any) -> None:
        for name, value in vars(holder).items():
            if name.startswith(("__", "_abc_")) or type(value) in _BY_VALUE:
                continue
            if isinstance(value, type | FunctionType):
                if _path_of(value) != prefix + name:
                    continue  # imported, or an alias
                if isinstance(value, type):
                    self.classes[prefix + name] = value
                    self._add(f"{prefix}{name}.", module, value)
                if module in self._law_modules:  # a law does no I/O, so its own are safe to call
                    self.constants[prefix + name] = value
            elif not (callable(value) or isinstance(value, ModuleType)):
                self.constants[prefix + name] = value


def is_standard(cls: type) -> bool:
    return cls.__module__.partition(".")[0] in sys.stdlib_module_names


def _home_of(value: Any) -> str:
    if isinstance(value, ModuleType):
        return value.__name__
    return value.__module__ or "" if isinstance(value, type | FunctionType) else ""
