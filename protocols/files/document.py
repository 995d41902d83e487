"""A user's YAML file: typed reading, and errors that name the file and line."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, TypeVar

from msgspec import Meta

from protocols.errors import FieldError, InputError
from protocols.files import typed, yaml_tree
from protocols.files.text import read_text
from protocols.files.typed import Place, Problem

MAX_BYTES = 4 * 2**20
_MAX_REPORTED = 20

T = TypeVar("T")
Signed = Annotated[float, Meta(ge=-1e12, le=1e12)]
Positive = Annotated[float, Meta(gt=0, le=1e12)]
NonNegative = Annotated[float, Meta(ge=0, le=1e12)]
Fraction = Annotated[float, Meta(ge=0, le=1)]


class Document:
    """`data` is a parsed file, or plain containers from a program, which have no lines."""

    def __init__(self, data: Any, path: Path) -> None:
        self.data = data
        self.path = path

    @classmethod
    def read(cls, path: Path) -> "Document":
        try:
            data = yaml_tree.parse(read_text(path, MAX_BYTES))
        except yaml_tree.YamlError as error:
            raise InputError(f"{path}:{error.line}: {error}") from None
        if not isinstance(data, dict):
            raise InputError(f"{path}:1: expected 'key: value' lines, and found none")
        return cls(data, path)

    def require_format(self, newest: int) -> None:
        """Refuse a file from a later release before its new keys are reported as mistakes."""
        if self.data.get("format") is not None and self.convert(int, ("format",)) > newest:
            message = f"this voltmesh reads formats up to {newest}; upgrade it to read this file"
            raise self.error(("format",), message)

    def convert(self, target: type[T], at: Place = ()) -> T:
        """The value at `at` as a `target`, or an InputError with all that is wrong with it."""
        value = self.data
        for step in at:
            value = value[step]
        return self.convert_value(value, target, at)

    def convert_value(self, value: Any, target: type[T], at: Place) -> T:
        """Convert a value that was taken from `at`."""
        result: T
        result, problems = typed.convert(value, target, at)
        if problems:
            raise self.errors(problems)
        return result

    def error(self, at: Place, message: str) -> InputError:
        return self.errors([(at, message)])

    def errors(self, problems: Iterable[Problem]) -> InputError:
        found = sorted(problems, key=lambda problem: self._line(problem[0]))
        lines = [f"{self._where(at)}: {message}" for at, message in found[:_MAX_REPORTED]]
        if len(found) > _MAX_REPORTED:
            lines.append(f"{self.path}: and {len(found) - _MAX_REPORTED} more")
        return InputError("\n".join(lines))

    @contextmanager
    def checking(self, *at: str | int) -> Iterator[None]:
        """Give a FieldError raised inside the block its file and line."""
        try:
            yield
        except FieldError as error:
            raise self.error(at + error.at, str(error)) from None

    def resolve(self, relative: str) -> Path:
        """A path that the file names. It is relative to the file, with either kind of slash."""
        return self.path.parent / Path(relative.replace("\\", "/")).expanduser()

    def _where(self, at: Place) -> str:
        keys = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in at)
        line = f":{self._line(at)}" if hasattr(self.data, "lines") else ""
        return f"{self.path}{line}: {keys.lstrip('.')}" if keys else f"{self.path}{line}"

    def _line(self, at: Place) -> int:
        line, value = 1, self.data
        for step in at:
            if step not in getattr(value, "lines", ()):
                break
            line, value = value.lines[step], value[step]
        return line
