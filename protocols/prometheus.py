"""Prometheus's text format, version 0.0.4. Its own client library is too large for the daemon."""

import math

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"

_HELP_ESCAPES = str.maketrans({"\\": r"\\", "\n": r"\n"})
_LABEL_ESCAPES = _HELP_ESCAPES | str.maketrans({'"': r"\""})


class Exposition:
    """The answer to one scrape. Add samples in any order: `render` groups them by name.

    `common_labels` go on every sample. A value of None is not known, and gives no sample.
    Label values may be any text; metric and label names are the caller's own constants.
    """

    def __init__(self, **common_labels: str) -> None:
        self._common_labels = common_labels
        self._families: dict[str, list[str]] = {}

    def gauge(self, name: str, meaning: str, value: float | None, /, **labels: str) -> None:
        self._add("gauge", name, meaning, value, labels)

    def counter(self, name: str, meaning: str, value: float | None, /, **labels: str) -> None:
        """`name` ends in `_total`."""
        self._add("counter", name, meaning, value, labels)

    def render(self) -> bytes:
        text = "".join(line for family in self._families.values() for line in family)
        return text.encode(errors="replace")

    def _add(
        self, kind: str, name: str, meaning: str, value: float | None, labels: dict[str, str]
    ) -> None:
        if value is None:
            return
        if name not in self._families:
            self._families[name] = [
                f"# HELP {name} {meaning.translate(_HELP_ESCAPES)}\n",
                f"# TYPE {name} {kind}\n",
            ]
        pairs = ",".join(
            f'{label}="{text.translate(_LABEL_ESCAPES)}"'
            for label, text in (self._common_labels | labels).items()
        )
        series = f"{name}{{{pairs}}}" if pairs else name
        self._families[name].append(f"{series} {_number(value)}\n")


def _number(value: float) -> str:
    if math.isnan(value):
        return "NaN"
    if math.isinf(value):
        return "+Inf" if value > 0 else "-Inf"
    return repr(float(value)).removesuffix(".0")
