"""How an inverter answers under IEEE 1547-2018, with the defaults of EPRI's OpenDER model.

Powers are shares of the rating. The trips are in protection.py.
"""

from typing import Literal

Response = Literal["lag", "ieee-1547"]

_Q_RESPONSE_S = 5.0  # until 90% of a step
_Q_LAG_S = _Q_RESPONSE_S / 2.3
# The seconds that each ramp takes for the whole rating.
_LIMIT_RAMP_S = 15.0
_MODE_RAMP_S = 15.0
_RETURN_RAMP_S = 300.0
# The Q range is whole from this output up. Below, it falls in proportion, and then ends.
_FULL_Q_FROM = 0.2
_NO_Q_BELOW = 0.05
_CEASES_ABOVE_PU, _CEASES_AT_OR_BELOW_PU = 1.10, 0.50


def _towards(value: float, target: float, most: float) -> float:
    return min(max(target, value - most), value + most)


class Ieee1547:
    """An infinite `dt_s` finds it at rest."""

    def __init__(self) -> None:
        self._limit = 1.0
        self._returned = 1.0  # how far the ramp after a trip has come
        self._asked_q = self._lagged_q = 0.0
        self._entering_q: float | None = 0.0  # the ramp into Q control, until it has caught up

    def trip(self) -> None:
        self._limit, self._returned = 1.0, 0.0

    def p_ceiling(self, limit: float | None, dt_s: float) -> float:
        """The limit itself ramps, so one that starts above the sun takes a while to be felt."""
        if limit is None:
            self._limit = 1.0
        else:
            self._limit = _towards(self._limit, max(limit, 0.0), dt_s / _LIMIT_RAMP_S)
        self._returned = min(self._returned + dt_s / _RETURN_RAMP_S, 1.0)
        return min(self._limit, self._returned)

    def q(self, asked: float | None, dt_s: float) -> float:
        """Before the Q range cuts it."""
        before, self._asked_q = self._asked_q, asked or 0.0
        if dt_s > 2 * _Q_LAG_S:
            self._lagged_q = self._asked_q
        else:  # by the trapezoidal rule, as if the setpoint had moved evenly through the step
            error = (before + self._asked_q) / 2 - self._lagged_q
            self._lagged_q += error * dt_s / (_Q_LAG_S + dt_s / 2)
        if asked is None:
            self._entering_q = 0.0
            return 0.0
        if self._entering_q is None:
            return self._lagged_q
        q = _towards(self._entering_q, self._lagged_q, dt_s / _MODE_RAMP_S)
        self._entering_q = None if q == self._lagged_q and dt_s else q
        return q


def q_range_share(p: float) -> float:
    """How much of its Q range a solar inverter has at this output."""
    return 0.0 if round(p, 9) < _NO_Q_BELOW else min(p / _FULL_Q_FROM, 1.0)


def ceases(voltages_pu: tuple[float, ...]) -> bool:
    """Momentary cessation: it feeds nothing at such a voltage, and comes back without delay."""
    return max(voltages_pu) > _CEASES_ABOVE_PU or min(voltages_pu) <= _CEASES_AT_OR_BELOW_PU
