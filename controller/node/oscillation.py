"""Notices a law that makes its device swing, and slows it down. It knows nothing about the law.

A swing runs from one turning point of the measured output to the next. It counts if it is large
and the setpoint swung too. Swings that come at a steady rhythm and do not die away are an
oscillation, if the voltage moves with the output or not at all. A voltage that moves otherwise is
a disturbance, which the law is right to answer.
"""

from itertools import pairwise
from math import inf, sqrt

from msgspec import Struct

from controller.saved_state import saved_as
from protocols.device import Measurement, Setpoint

_LARGE = 0.04  # of the rating, from peak to peak
_VOLTAGE_SPAN = 0.1  # of nominal: stands in for the rating on the voltage axis
_STILL_PU = 0.001  # a standard deviation of the voltage
_MOVES_WITH = 0.7  # a correlation
_SAME_RHYTHM = 1.35  # the longest period over the shortest
_JITTER_STEPS = 3
_DYING = 0.75  # of the swing one period before
_LONGEST_SWING_STEPS = 300
_LEAST_STEPS = 30  # a few quick swings are only the echo of a disturbance
_LEAST_SHARE = 0.002
_QUIET_SWINGS = 20  # the time of so many swings without one lets the law speed up again
_LEAST_QUIET_STEPS = 600
_BUMPLESS = 0.002  # of the rating


@saved_as("oscillation.point")
class _Point(Struct, frozen=True, gc=False):
    step: int
    output: float  # a fraction of the rating


@saved_as("oscillation.swing")
class _Swing(Struct, frozen=True, gc=False):
    steps: int
    size: float
    # The sums of 1, x, v, x², v² and xv over its steps, for the output x and the voltage v.
    sums: tuple[float, ...]


@saved_as(
    "oscillation.axis",
    swings="swings",
    turn="_turn",
    extreme="_extreme",
    asked_low="_asked_low",
    asked_high="_asked_high",
    asked_size="_asked_size",
    sums="_sums",
)
class _Axis:
    def __init__(self) -> None:
        self.swings: list[_Swing] = []  # in a row
        self._turn: _Point | None = None  # where the present swing began
        self._extreme: _Point | None = None  # how far it has come
        self._asked_low, self._asked_high = inf, -inf
        self._asked_size = 0.0
        self._sums = [0.0] * 6

    def observe(self, step: int, output: float, asked: float, voltage_pu: float) -> bool:
        """Whether a swing that counts has just ended."""
        turn, extreme = self._turn, self._extreme
        if turn is None or extreme is None or step - turn.step > _LONGEST_SWING_STEPS:
            self.swings.clear()
            self._begin(_Point(step, output), _Point(step, output), asked)
            return False
        self._add(output, voltage_pu - 1.0, asked)
        size = extreme.output - turn.output
        if not size:
            if abs(output - turn.output) >= _LARGE:
                self._extreme = _Point(step, output)
            return False
        further = output - extreme.output if size > 0 else extreme.output - output
        if further > 0:
            self._extreme = _Point(step, output)
        if further > -_LARGE:
            return False
        # After a dead time, the setpoint's swing may lie in the output's previous one.
        asked_before, self._asked_size = self._asked_size, self._asked_high - self._asked_low
        was_asked = max(asked_before, self._asked_size) >= abs(size) / 2
        swing = _Swing(extreme.step - turn.step, abs(size), tuple(self._sums))
        self.swings = [*self.swings[-_LEAST_STEPS:], swing] if was_asked else []
        self._begin(extreme, _Point(step, output), asked)
        return was_asked

    def sustained_swing_steps(self, count: int) -> float | None:
        """The mean length of the last `count` swings, or more if they are short, or None if they
        are no oscillation."""
        while (
            count <= len(self.swings) and sum(s.steps for s in self.swings[-count:]) < _LEAST_STEPS
        ):
            count += 1
        last = self.swings[-count:]
        if len(last) < count or last[-1].size < _DYING * last[-3].size:
            return None
        periods = [one.steps + other.steps for one, other in pairwise(last)]
        if max(periods) > _SAME_RHYTHM * min(periods) + _JITTER_STEPS:
            return None
        return sum(periods) / len(periods) / 2 if _is_self_made(last[-2:]) else None

    def _begin(self, turn: _Point, extreme: _Point, asked: float) -> None:
        self._turn, self._extreme, self._sums = turn, extreme, [0.0] * 6
        self._asked_low = self._asked_high = asked

    def _add(self, x: float, v: float, asked: float) -> None:
        n, sx, sv, sxx, svv, sxv = self._sums
        self._sums = [n + 1.0, sx + x, sv + v, sxx + x * x, svv + v * v, sxv + x * v]
        if asked < self._asked_low:
            self._asked_low = asked
        elif asked > self._asked_high:
            self._asked_high = asked


def _is_self_made(period: list[_Swing]) -> bool:
    steps, *totals = (sum(column) for column in zip(*(s.sums for s in period), strict=True))
    x, v, xx, vv, xv = (total / steps for total in totals)
    x_deviation, v_deviation = sqrt(max(xx - x * x, 0.0)), sqrt(max(vv - v * v, 0.0))
    return v_deviation < _STILL_PU or xv - x * v > _MOVES_WITH * x_deviation * v_deviation


@saved_as(
    "oscillation",
    alarm="alarm",
    share="_share",
    axes="_axes",
    step="_step",
    swing_steps="_swing_steps",
    quiet_from="_quiet_from",
    relapses="_relapses",
    has_sped_up="_has_sped_up",
)
class OscillationGuard:
    """It counts the law's steps, not seconds, so it also serves a slow device or a long period."""

    def __init__(self, swings_for_alarm: int, nominal_voltage_v: float) -> None:
        self.alarm: str | None = None  # set for as long as the law is slowed
        self._swings_for_alarm = swings_for_alarm
        self._nominal_v = nominal_voltage_v
        self._share = 1.0  # of each move that the law asks for
        self._axes = {"Q": _Axis(), "P": _Axis(), "the voltage": _Axis()}
        self._step = 0
        self._swing_steps = 1.0
        self._quiet_from = 0
        self._relapses = 0
        self._has_sped_up = False

    def observe(
        self, held: Setpoint, measured: Measurement, voltage_pu: float, rating_va: float
    ) -> None:
        """Call at each step of the law, with the setpoint in force."""
        self._step += 1
        if not rating_va:
            return
        if held.voltage_v is not None:
            asked_pu = held.voltage_v / self._nominal_v
            self._watch(
                "the voltage", voltage_pu / _VOLTAGE_SPAN, asked_pu / _VOLTAGE_SPAN, voltage_pu
            )
        else:
            if held.q_var is not None:
                q_var = held.q_var if measured.q_var is None else measured.q_var
                self._watch("Q", q_var / rating_va, held.q_var / rating_va, voltage_pu)
            asked_w = rating_va if held.p_w is None else held.p_w
            self._watch("P", (measured.p_w or 0.0) / rating_va, asked_w / rating_va, voltage_pu)
        if self.alarm:
            self._speed_up_when_quiet()

    def calm(
        self, request: Setpoint, held: Setpoint, measured: Measurement, rating_va: float
    ) -> Setpoint:
        """The part of the move from `held` to `request` that the law may make now."""
        share, near = self._share, _BUMPLESS * rating_va

        def part(to: float | None, start: float | None, free: float | None) -> float | None:
            start = free if start is None else start
            return to if to is None or start is None else start + share * (to - start)

        p_w, limit_w = measured.p_w or 0.0, request.p_limit_w
        limit_from_w = held.p_limit_w
        if limit_w is None and request.p_set_w is None and limit_from_w is not None:
            # Lifting a limit is a move like any other.
            limit_w = rating_va if limit_from_w < rating_va - near else None
        elif limit_w is not None and limit_from_w is not None and limit_w < limit_from_w:
            # The part of a limit that stands well above the output holds nothing back.
            limit_from_w = min(limit_from_w, max(p_w + 2 * _LARGE * rating_va, limit_w))
        return Setpoint(
            part(limit_w, limit_from_w, max(p_w, min(limit_w or 0.0, rating_va))),
            part(request.p_set_w, held.p_set_w, p_w),
            part(request.q_var, held.q_var, measured.q_var),
            part(request.voltage_v, held.voltage_v, None),
        )

    def _watch(self, name: str, output: float, asked: float, voltage_pu: float) -> None:
        axis = self._axes[name]
        if not axis.observe(self._step, output, asked, voltage_pu):
            return
        self._quiet_from = self._step
        if (swing_steps := axis.sustained_swing_steps(self._swings_for_alarm)) is None:
            return
        size_pct = 100 * axis.swings[-1].size
        if name == "the voltage":
            size_pct *= _VOLTAGE_SPAN
        self.alarm = (
            f"the law made {name} swing by {size_pct:.0f}% every {2 * swing_steps:.0f} steps, and "
            "is slowed down; check its gains, the grid model and the device's dead time"
        )
        # A slow swing means a long delay, and a loop is stable only if it is slower than that.
        self._share = max(min(self._share / 3, 1 / swing_steps), _LEAST_SHARE)
        self._swing_steps = swing_steps
        self._relapses += self._has_sped_up
        self._has_sped_up = False
        self.forget_swings()

    def forget_swings(self) -> None:
        for each in self._axes.values():
            each.swings.clear()

    def _speed_up_when_quiet(self) -> None:
        """The cause may have passed. Each relapse makes the next try wait four times as long."""
        wait_steps = max(_QUIET_SWINGS * self._swing_steps, _LEAST_QUIET_STEPS)
        wait_steps *= 4 ** min(self._relapses, 4)
        if self._step - self._quiet_from >= wait_steps:
            self._share, self._quiet_from = min(2 * self._share, 1.0), self._step
            self._has_sped_up = True
            if self._share == 1:
                self.alarm = None
