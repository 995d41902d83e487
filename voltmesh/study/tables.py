"""The CSV files of a study: their columns, and how cells are written."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

FEEDER, INVERTERS, VOLTAGES = "feeder.csv", "inverters.csv", "voltages.csv"
SERIES = {
    FEEDER: (
        *("law", "time_s", "voltage_min_pu", "voltage_max_pu"),
        *("import_w", "loss_w", "available_w", "curtailed_w", "delivered_w"),
        "loading_max_pct",
    ),
    INVERTERS: (
        *("law", "time_s", "inverter", "mode", "voltage_pu"),
        *("p_w", "q_var", "available_w", "curtailed_w", "soc_pct"),
    ),
    VOLTAGES: ("law", "time_s", "bus", "phase", "voltage_pu"),
}
_STARTS_A_FORMULA = ("=", "+", "-", "@", "\t", "\r")


class Table:
    """Adds rows to a file. Each batch is on disk before `add` returns."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("a", encoding="utf-8", newline="")
        self._writer = csv.writer(self._file, lineterminator="\n")

    def add(self, rows: Iterable[Sequence[Any]]) -> None:
        self._writer.writerows(map(_cell, row) for row in rows)
        self._file.flush()

    def close(self) -> None:
        self._file.close()


def part_name(name: str, run: int) -> str:
    """Runs write side by side: the first to the file itself, the others to parts of it."""
    return f"{name}.part{run}" if run else name


def as_text(text: str) -> str:
    """Marked where a spreadsheet would run it as a formula."""
    return f"'{text}" if text.startswith(_STARTS_A_FORMULA) else text


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return as_text(value)
    if isinstance(value, float):
        return f"{round(value, 6):z.12g}" if value == value else None
    return value
