"""Numbers as spreadsheets write them, with either decimal mark and with grouped thousands."""

import math
import re
from collections.abc import Callable
from typing import Literal

DecimalMark = Literal[".", ","]


def _pattern(mark: str, group: str) -> re.Pattern[str]:
    whole = rf"\d+|[1-9]\d{{0,2}}([{group} '\u2019\u00a0\u202f\u2009]\d{{3}})+"
    return re.compile(rf"[-+\u2212]?(({whole})([{mark}]\d*)?|[{mark}]\d+)([eE][-+]?\d{{1,3}})?")


_PATTERNS: dict[DecimalMark, re.Pattern[str]] = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _marks(text: str) -> list[DecimalMark]:
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def shown_decimal_mark(text: str) -> DecimalMark | None:
    """The decimal mark, if `text` is a number that can be read in one way only."""
    marks = _marks(text)
    return marks[0] if len(marks) == 1 else None


def parse_number(text: str, settle: Callable[[], DecimalMark | None]) -> float:
    """A finite number. `settle` is asked only about one like 1,234, which reads in two ways."""
    marks = _marks(text)
    if not marks:
        raise ValueError(f"expected a number, got {text[:40]!r}; write digits only, with no unit")
    mark = settle() if len(marks) == 2 and ("," in text or "." in text) else marks[0]
    if mark is None:
        plain = re.sub("[.,]", "", text)
        raise ValueError(
            f"{text!r} may be a decimal or the whole number {plain}; "
            f"write {text}0 for the first, or {plain} for the second"
        )
    digits = re.sub(rf"[^-+\deE{mark}]", "", text.replace("\u2212", "-"))
    number = float(digits.replace(",", "."))
    if not math.isfinite(number):
        raise ValueError(f"expected a finite number, got {text[:40]!r}")
    return number
