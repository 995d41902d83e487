"""Built-in days. Their shapes are assumptions, not measurements; time 0 is midnight."""

import hashlib
import math
from functools import lru_cache, partial

from simulator.series.series import DAY_S, Polyline, Series

_SUNRISE_S, _SUNSET_S = 6 * 3600.0, 18 * 3600.0
_UNDER_CLOUD = 0.25  # the diffuse light that is left
_HOUSEHOLD = Polyline(
    [3600.0 * hour for hour in (0, 2, 5, 7.5, 10, 12.5, 15, 17, 19, 21, 24)],
    [0.38, 0.27, 0.28, 0.62, 0.5, 0.58, 0.48, 0.65, 0.93, 0.8, 0.38],
)


def clear_day() -> Series:
    """Sun from 06:00 to 18:00, reaching 1 at noon."""
    return Series("clear", _clear, from_midnight=True)


def cloudy_day(seed: int) -> Series:
    """The clear day under passing clouds, which differ from day to day."""
    return Series("cloudy", partial(_cloudy, seed), from_midnight=True)


def household_day(seed: int) -> Series:
    """A street's demand: low at night, a morning rise, and an evening peak of at most 1."""
    return Series("household", partial(_household, seed), from_midnight=True)


def _clear(time_s: float) -> float:
    part = (time_s % DAY_S - _SUNRISE_S) / (_SUNSET_S - _SUNRISE_S)
    return math.pow(math.sin(math.pi * part), 1.3) if 0 < part < 1 else 0.0


def _cloudy(seed: int, time_s: float) -> float:
    thickness = 0.6 * _noise(seed, 900, time_s) + 0.4 * _noise(seed, 150, time_s)
    cover = min(max((thickness - 0.48) / 0.15, 0.0), 1.0)
    return _clear(time_s) * (1 - (1 - _UNDER_CLOUD) * cover)


def _household(seed: int, time_s: float) -> float:
    wander = 0.7 * _noise(seed, 1200, time_s) + 0.3 * _noise(seed, 60, time_s)
    return _HOUSEHOLD(time_s % DAY_S) * (0.925 + 0.15 * wander)


def _noise(seed: int, spacing_s: int, time_s: float) -> float:
    """Smooth noise from 0 to 1. It keeps no state, so any moment can be asked for at any time."""
    knot, part = divmod(time_s / spacing_s, 1.0)
    before, after = _draw(seed, spacing_s, int(knot)), _draw(seed, spacing_s, int(knot) + 1)
    return before + (after - before) * part * part * (3 - 2 * part)


@lru_cache(maxsize=64)
def _draw(*key: int) -> float:
    return int.from_bytes(hashlib.blake2b(repr(key).encode(), digest_size=6).digest()) / 2**48
