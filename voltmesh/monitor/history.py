"""The last minutes of a few quantities, in fixed memory."""

import math
from array import array
from collections import defaultdict
from collections.abc import Mapping

SAMPLE_PERIOD_S = 1.0
MAX_SAMPLES = 600


class History:
    """Give the same quantities each time. NaN marks a gap, and becomes null in JSON."""

    def __init__(self) -> None:
        self._columns: defaultdict[str, array[float]] = defaultdict(lambda: array("d"))

    def append(self, now_s: float, values: Mapping[str, float | None]) -> None:
        for quantity, value in {"time_s": now_s, **values}.items():
            column = self._columns[quantity]
            column.append(math.nan if value is None else round(value, 5))
            del column[:-MAX_SAMPLES]

    def column(self, quantity: str) -> list[float]:
        return self._columns[quantity].tolist() if quantity in self._columns else []

    def table(self, now_s: float) -> dict[str, list[float]]:
        """Oldest first. Times become ages, which mean the same on the reader's clock."""
        columns = {name: self.column(name) for name in self._columns if name != "time_s"}
        return {"age_s": [round(now_s - then_s, 2) for then_s in self.column("time_s")], **columns}
