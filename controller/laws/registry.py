"""From `law: {kind: ...}` in a file to a class and its settings."""

import importlib
import re
from collections.abc import Callable
from functools import reduce
from typing import Any

import msgspec
from msgspec import Struct

from controller.laws.base import Law
from protocols.errors import FieldError, suggest
from protocols.files.document import Document

KINDS = (
    "none",
    "volt-var",
    "consensus",
    "feedback-opf",
    "bargaining",
    "population",
    "dc-game",
    "schedule",
)
_CLASS_PATH = re.compile(r"\w+(\.\w+)*:\w+")


class LawChoice(Struct, frozen=True):
    kind: str
    law: type[Law[Any]]
    settings: Any

    def as_mapping(self) -> dict[str, Any]:
        """The form that a file holds."""
        return {"kind": self.kind, **msgspec.to_builtins(self.settings)}


def find_law(kind: str) -> type[Law[Any]]:
    if kind in KINDS:
        law: type[Law[Any]] = importlib.import_module(
            f"controller.laws.{kind.replace('-', '_')}"
        ).LAW
        return law
    if not _CLASS_PATH.fullmatch(kind):
        cure = f"{suggest(kind, KINDS)} (your own is written package.module:Class)"
        raise FieldError(f"unknown law '{kind}'; {cure}", "kind")
    module, _, name = kind.partition(":")
    try:
        found = getattr(importlib.import_module(module), name)
    except Exception as error:  # a user's module can fail in any way
        cure = "install its package, or put its folder on PYTHONPATH"
        raise FieldError(f"cannot load '{kind}': {error!r}; {cure}", "kind") from None
    if not (isinstance(found, type) and issubclass(found, Law)) or found.__abstractmethods__:
        raise FieldError(f"'{kind}' must subclass controller.laws.Law and define step", "kind")
    return found


def node_settings(law: type[Law[Any]]) -> type[Struct]:
    return law.Settings


def scenario_settings(law: type[Law[Any]]) -> type[Struct]:
    return law.ScenarioSettings or law.Settings


def coordinator_settings(law: type[Law[Any]]) -> type[Struct]:
    if law.Coordinator is None:
        raise FieldError("this law has no coordinator; its nodes run by themselves", "kind")
    return law.Coordinator.Settings


def read_law(
    document: Document,
    settings_of: Callable[[type[Law[Any]]], type[Struct]],
    at: tuple[str, ...] = ("law",),
) -> LawChoice:
    """The law at `at`. A bare kind stands for that law with its defaults."""
    entry = reduce(lambda found, key: found.get(key), at, document.data) or "none"
    entries = dict(entry) if isinstance(entry, dict) else {"kind": entry}
    kind = entries.pop("kind", None)
    with document.checking(*at):
        if not isinstance(kind, str):
            raise FieldError(f"'kind' is missing; {suggest('', KINDS)}")
        law = find_law(kind)
        settings_type = settings_of(law)
    return LawChoice(kind, law, document.convert_value(entries, settings_type, at))
