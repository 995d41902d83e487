"""Numbers as spreadsheets write them, with either decimal mark and with grouped thousands."""

import math
import re
from collections.abc import Callable, Collection
from typing import Literal

DecimalMark = Literal[".", ","]


class AmbiguousNumberError(ValueError):
    """A number such as 1,234, in a file that does not show which mark is the decimal one."""


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group} '\u2019\u00a0\u202f\u2009]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d{{1,3}})?")


_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN = re.compile(r"-?(\d{1,15}(\.(\d{1,2}|\d{4,20}))?|0\.\d{3})")
_TWO_WAYS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def _marks(text: str) -> list[DecimalMark]:
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def shown_decimal_mark(text: str) -> DecimalMark | None:
    """The decimal mark, if `text` is a number that can be read in one way only."""
    marks = _marks(text)
    return marks[0] if len(marks) == 1 else None


def shown_decimal_marks(cells: Collection[str]) -> set[DecimalMark]:
    return {mark for cell in cells if (mark := shown_decimal_mark(cell))}


def groups_thousands(cells: Collection[str]) -> bool | None:
    """Whether the mark in a column such as 900 and 2,500 groups thousands. None if it may.

    A program that writes three decimals would have written 900,000, and one that drops
    trailing zeros would have written 2,5.
    """
    whole = [int(cell) for cell in cells if re.fullmatch(r"-?\d{1,15}", cell)]
    if not 100 <= max(map(abs, whole), default=0) < 1000:
        return False
    return any(cell.endswith("0") and _TWO_WAYS.fullmatch(cell) for cell in cells) or None


def parse_number(text: str, settle: Callable[[], DecimalMark | None]) -> float:
    """A finite number. `settle` is asked only about one like 1,234, which reads in two ways."""
    if _PLAIN.fullmatch(text):
        return float(text)
    marks = _marks(text)
    if not marks:
        raise ValueError(f"expected a number, got {text[:40]!r}; write digits only, with no unit")
    mark = settle() if len(marks) == 2 and ("," in text or "." in text) else marks[0]
    if mark is None:
        plain = re.sub("[.,]", "", text)
        raise AmbiguousNumberError(
            f"{text!r} may be a decimal or the whole number {plain}; "
            f"write {text}0 for the first, or {plain} for the second"
        )
    digits = re.sub(rf"[^-+\deE{mark}]", "", text.replace("\u2212", "-"))
    number = float(digits.replace(",", "."))
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, got {text[:40]!r}")
    return number
