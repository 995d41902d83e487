"""Loads and generators that do not move together."""

from collections.abc import Mapping

import numpy as np

from simulator.grid.flow import Floats
from simulator.series import Series

# A house changes within minutes, and also has busy and quiet hours. Both are assumptions.
_SPACINGS_S = (60.0, 900.0)


class Profiles:
    """A factor over time for each of `count` elements. A profile that many share is read once."""

    def __init__(self, count: int, own: Mapping[int, Series], common: Series | None = None) -> None:
        self._common = common
        self._series: list[Series] = []
        self._columns = np.zeros(count, dtype=np.intp)  # 0 stands for the common profile
        columns: dict[tuple[int, float], int] = {}
        for place, series in own.items():
            key = id(series.shape), series.start_s
            if key not in columns:
                self._series.append(series)
                columns[key] = len(self._series)
            self._columns[place] = columns[key]

    def at(self, time_s: float) -> float | Floats:
        common = self._common.at(time_s) if self._common else 1.0
        if not self._series:
            return common
        return np.array([common, *(series.at(time_s) for series in self._series)])[self._columns]


class Variation:
    """A factor for each load that wanders around 1, apart from all the others.

    It is log-normal, so it stays positive. It depends on the seed and the time alone.
    """

    def __init__(self, deviation_pct: float, count: int, seed: int) -> None:
        self._sigma = float(np.sqrt(np.log1p((deviation_pct / 100) ** 2)))
        self._count, self._seed = count, seed
        self._drawn: dict[float, tuple[float, Floats, Floats]] = {}

    def at(self, time_s: float) -> Floats:
        noise = sum(self._noise(spacing_s, time_s) for spacing_s in _SPACINGS_S)
        factors: Floats = np.exp(self._sigma * (noise / len(_SPACINGS_S) ** 0.5 - self._sigma / 2))
        return factors

    def _noise(self, spacing_s: float, time_s: float) -> Floats:
        """Smooth, with a standard deviation of 1 at every moment."""
        knot, part = divmod(max(time_s, 0.0) / spacing_s, 1.0)
        if spacing_s not in self._drawn or self._drawn[spacing_s][0] != knot:
            keys = ([self._seed, int(spacing_s), int(knot) + later] for later in (0, 1))
            before, after = (np.random.default_rng(key).normal(size=self._count) for key in keys)
            self._drawn[spacing_s] = knot, before, after
        _, before, after = self._drawn[spacing_s]
        angle = np.pi / 2 * part * part * (3 - 2 * part)
        noise: Floats = np.cos(angle) * before + np.sin(angle) * after
        return noise
