"""YAML text to plain containers that remember their lines.

Scalars stay text. The field that receives one decides its type, so a node called `no` or `007`
keeps its name and `1e3` is a number, which YAML's own rules get wrong. Tags construct nothing.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

import yaml

MAX_DEPTH = 32
MAX_VALUES = 1_000_000  # counted with aliases expanded
_NULLS = frozenset({"", "~", "null", "Null", "NULL"})
_SURROGATE_PAIR = re.compile(r"\\\\|\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.IGNORECASE)
_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class Mapping(dict[str, Any]):
    lines: dict[str | int, int]


class Sequence(list[Any]):
    lines: dict[str | int, int]


class YamlError(Exception):
    def __init__(self, line: int, message: str) -> None:
        super().__init__(message)
        self.line = line


def parse(text: str) -> Any:
    # Text pasted from a web page or a word processor has spaces that YAML takes for letters.
    text = text.replace("\u00a0", " ").replace("\u202f", " ").replace("\u200b", "")
    if text.lstrip().startswith("{"):
        text = _SURROGATE_PAIR.sub(_as_one_character, text)
    try:
        return _Builder(yaml.parse(text, Loader=_LOADER)).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text.split("\n")) from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, max(text.find(chr(error.character)), 0)) + 1
        raise YamlError(line, f"control character {error.character:#04x}; remove it") from None


def _as_one_character(escape: re.Match[str]) -> str:
    """JSON writes a character such as an emoji as two escapes, which YAML refuses."""
    return escape[0] if escape[0] == "\\\\" else str(json.loads(f'"{escape[0].lower()}"'))


def _syntax_error(error: yaml.MarkedYAMLError, lines: list[str]) -> YamlError:
    index = min(error.problem_mark.line if error.problem_mark else 0, len(lines) - 1)
    if "\t" in lines[index]:
        return YamlError(index + 1, "a tab; indent with spaces")
    message = f"not valid YAML: {error.problem}"
    if error.context_mark and error.context_mark.line != index:
        message += f" ({error.context} from line {error.context_mark.line + 1})"
    return YamlError(index + 1, message + "; check indentation, colons, quotes and brackets")


def _line(event: yaml.Event) -> int:
    return event.start_mark.line + 1 if event.start_mark else 1


class _Builder:
    def __init__(self, events: Iterator[yaml.Event]) -> None:
        self._events = events
        self._anchors: dict[str, tuple[Any, int]] = {}
        self._count = 0

    def document(self) -> Any:
        found = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent) and (value := self._value(event, 0)) is not None:
                if found is not None:
                    raise YamlError(_line(event), "a second document; keep one in each file")
                found = value
        return found

    def _value(self, event: Any, depth: int) -> Any:
        if depth > MAX_DEPTH or self._count > MAX_VALUES:
            limits = f"{MAX_DEPTH} levels or {MAX_VALUES:,} values"
            raise YamlError(_line(event), f"past the limit of {limits}")
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise YamlError(_line(event), f"'*{event.anchor}' has no anchor; quote the text")
            value, size = self._anchors[event.anchor]
            self._count += size
            return value
        if event.tag and not event.tag.endswith((":str", ":int", ":float", ":bool")):
            raise YamlError(_line(event), f"the tag '{event.tag}' is not supported; remove it")
        before = self._count
        self._count += 1
        if isinstance(event, yaml.ScalarEvent):
            value = None if not event.style and event.value in _NULLS else event.value
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(depth + 1)
        else:
            value = self._mapping(depth + 1)
        if event.anchor:
            self._anchors[event.anchor] = (value, self._count - before)
        return value

    def _sequence(self, depth: int) -> Sequence:
        items = Sequence()
        items.lines = {}
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.lines[len(items)] = _line(event)
            items.append(self._value(event, depth))
        return items

    def _mapping(self, depth: int) -> Mapping:
        entries = Mapping()
        entries.lines = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            key, line = self._value(event, depth), _line(event)
            if not isinstance(key, str):
                raise YamlError(line, "a key must be a plain word")
            if key in entries:
                first = entries.lines[key]
                raise YamlError(line, f"duplicate key '{key}' (first on line {first}); keep one")
            entries[key] = self._value(next(self._events), depth)
            entries.lines[key] = line
        _merge(entries)
        return entries


def _merge(entries: Mapping) -> None:
    if "<<" not in entries:
        return
    merged = entries.pop("<<")
    for source in merged if isinstance(merged, list) else [merged]:
        if not isinstance(source, Mapping):
            raise YamlError(entries.lines["<<"], "'<<' needs the alias of a mapping")
        for key, value in source.items():
            entries.setdefault(key, value)
            entries.lines.setdefault(key, source.lines[key])
