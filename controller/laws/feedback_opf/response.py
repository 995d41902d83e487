"""How the real feeder answers to the inverters, beside how the model says that it should."""

from collections import deque
from math import log, sqrt
from statistics import median, median_low

import numpy as np

from controller.laws.feedback_opf.arrays import Floats, Mask

FULL_PACE = 0.6  # the weight of a new reading, against what the model expected

_SMOOTHING = 0.5  # nodes read at different moments, so single steps do not line up
_TELLING_PU = 0.002  # a smaller move is lost among the loads' own
_ALIKE = 0.8  # the cosine between the real and the modelled move, from which they are compared
_SAMPLES, _LEAST_SAMPLES = 11, 2
_ROUGHLY = 0.3  # as a logarithm: two measurements must agree this well before either is used
_AGREEING = 5
_GROSSLY, _ECHO_CYCLES = log(2), 3
_LEAST_GAIN, _MOST_GAIN = 0.15, 8.0
_FILE_WRONG, _FILE_RIGHT, _WORTH_CHANGING = 0.2, 0.15, 0.08  # as logarithms of a ratio

_JUDGED_PU = 0.008
_LONGEST_MOVE_CYCLES = 30
_REMEMBERED_CYCLES = 900
_RESTLESS = 2.0

_UNREST_CYCLES = 41
_QUIET_PU = 0.0001
_MARGIN_PER_UNREST = 4.0
_MOST_MARGIN_PU = 0.003

# Cycles, and the least swing that counts in them. A longer dead time makes a slower swing, and in
# a short window noise or a restless load can pass for a small one.
_WINDOWS = {12: 0.015, 24: 0.004, 48: 0.002, 96: 0.001, 192: 0.001, 384: 0.001}
_SWINGS = 2.5  # in one window, each from one extreme to the other
_OVERSHOOT = 1.8  # the real swing over the modelled one; under 2, a swing dies away by itself
_IN_STEP = 0.8  # the correlation of the two
_SLOWEST_PACE = 0.01
_PATIENCE_CYCLES = 600


class Gain:
    """The factor by which the real impedances exceed the model's, learnt from each large move."""

    def __init__(self) -> None:
        self.factor = 1.0
        self.is_measured = False
        self._moves: Floats | float = 0.0
        self._cycles_in_step = 0  # negative while a lost report is still in `_moves`
        self._factors: deque[float] = deque(maxlen=_SAMPLES)

    @property
    def is_in_doubt(self) -> bool:
        """It differs from the file's, and few measurements agree on it."""
        return self.factor != 1 and self._agreeing(self.factor, _FILE_RIGHT) < _AGREEING

    def learn(self, real_pu: Floats, modelled_pu: Floats, valid: Mask, are_in_step: bool) -> None:
        """From one cycle's change of each reading. `modelled_pu` includes the present factor.

        After a lost report, readings and powers differ in age, and show only a gross error.
        """
        self._cycles_in_step = self._cycles_in_step + 1 if are_in_step else -_ECHO_CYCLES
        step = np.where(valid, [real_pu, modelled_pu / self.factor], 0.0)
        self._moves = moves = _SMOOTHING * self._moves + step
        if self.factor * np.abs(step[1]).max(initial=0.0) < _TELLING_PU:
            return
        real, modelled = np.linalg.norm(moves, axis=1)
        cosine = float(moves[0] @ moves[1] / max(real * modelled, 1e-18))
        if cosine > _ALIKE and _LEAST_GAIN * modelled < real < _MOST_GAIN * modelled:
            if self._cycles_in_step < 0 and abs(log(real / modelled / self.factor)) < _GROSSLY:
                self.is_measured = True
                return
            self._factors.append(float(real / modelled))
            typical = median(self._factors)
            if self._agreeing(typical, _ROUGHLY) >= _LEAST_SAMPLES:
                self.is_measured = True
                self._adopt(typical)

    def _agreeing(self, factor: float, within: float) -> int:
        return sum(abs(log(each / factor)) < within for each in self._factors)

    def _adopt(self, factor: float) -> None:
        """A measurement is never exact, so the file is kept unless it is clearly wrong."""
        if abs(log(factor)) < (_FILE_WRONG if self.factor == 1 else _FILE_RIGHT):
            self.factor = 1.0
        elif abs(log(factor / self.factor)) > _WORTH_CHANGING:
            self.factor = factor


class Misfit:
    """The share of a move of the voltages that the model gets wrong, whatever the gain.

    A move is judged from rest to rest, so that it does not matter when each node took its reading.
    """

    def __init__(self, by_tap: Floats) -> None:
        """`by_tap` has a column for each regulator. What a tap could have done is not judged."""
        self._by_tap = by_tap
        self._move: Floats | None = None  # the real and the modelled change of each reading
        self._cycles = 0  # of this move
        self._clock = 0
        self._restless: deque[float] = deque(maxlen=_SAMPLES)  # squared errors of cycles at rest
        self._judged: deque[tuple[int, int, float, float]] = deque(maxlen=3)

    @property
    def share(self) -> float:
        """Beyond what noise and the loads' own changes account for."""
        restless = median(self._restless) if self._restless else np.inf
        shares = [
            max(missed - _RESTLESS * cycles * restless, 0.0) / size
            for ended, cycles, missed, size in self._judged
            if self._clock - ended < _REMEMBERED_CYCLES
        ]
        return float(np.sqrt(median_low(shares))) if shares else 0.0

    def watch(self, real_pu: Floats, modelled_pu: Floats, valid: Mask) -> None:
        """From one cycle's change of each reading. One that is not `valid` spoils its move."""
        self._clock += 1
        step = np.array([real_pu, modelled_pu])
        is_moving = np.abs(modelled_pu).max(initial=0.0) > _TELLING_PU / 4
        step[:, ~valid] = np.nan
        if self._move is None:
            if np.abs(modelled_pu).max(initial=0.0) > _TELLING_PU:
                self._move, self._cycles = step, 1
            else:
                self._restless.append(float(np.nansum((step[0] - step[1]) ** 2)))
            return
        self._move, self._cycles = self._move + step, self._cycles + 1
        if not is_moving or self._cycles >= _LONGEST_MOVE_CYCLES:
            whole = ~np.isnan(self._move).any(axis=0)
            move, by_tap = self._move[:, whole].T, self._by_tap[whole]
            real, modelled = (move - by_tap @ np.linalg.lstsq(by_tap, move)[0]).T
            if not is_moving and np.abs(modelled).max(initial=0.0) > _JUDGED_PU and real.any():
                missed = real @ real - max(real @ modelled, 0.0) ** 2 / (modelled @ modelled)
                self._judged.append((self._clock, self._cycles, missed, real @ real))
            self._move = None


class Unrest:
    """How far moving loads keep carrying the voltage before the law can answer.

    Noise does not count, because its errors do not last from one cycle to the next. Nor does a
    single step, because this is a median.
    """

    def __init__(self) -> None:
        self._last_pu: Floats | float = 0.0
        self._lasting_pu = deque([0.0] * _UNREST_CYCLES, maxlen=_UNREST_CYCLES)

    @property
    def margin_pu(self) -> float:
        return min(_MARGIN_PER_UNREST * median(self._lasting_pu), _MOST_MARGIN_PU)

    def watch(self, surprise_pu: Floats, sensor: int) -> None:
        """By sensor: its reading less what was expected. The given one is nearest to a limit."""
        product = float((surprise_pu * self._last_pu)[sensor])
        self._lasting_pu.append(sqrt(product) if product > _QUIET_PU**2 else 0.0)
        self._last_pu = surprise_pu


class Pace:
    """How fast the law follows its readings. It halves whenever the law's own orders ring.

    Orders already allow for every power that has yet to arrive, so delay alone cannot make them
    ring. That takes a feeder which answers more strongly than the model, and a slow enough pace
    ends it whatever the delay.
    """

    def __init__(self, by_tap: Floats | None = None) -> None:
        """`by_tap` has a column for each regulator. What a tap could have done does not count."""
        self.value = FULL_PACE
        self._by_tap = by_tap if by_tap is not None and 0 < by_tap.shape[1] < len(by_tap) else None
        self._history: deque[Floats] = deque(maxlen=max(_WINDOWS))
        self._cycles = 0  # since the pace last changed
        self._patience = _PATIENCE_CYCLES
        self._has_recovered = False

    def watch(self, read_pu: Floats, ordered_pu: Floats, sunlit_pu: Floats) -> None:
        """With the running sums of what the model says the orders, and the sun, did to each."""
        self._history.append(np.array([read_pu - sunlit_pu, ordered_pu, sunlit_pu]))
        self._cycles += 1
        due = (w for w in _WINDOWS if self._cycles >= w and self._cycles % (w // 3) == 0)
        if any(map(self._rings, due)):
            self.value, self._cycles = max(self.value / 2, _SLOWEST_PACE), 0
            self._patience *= 4 if self._has_recovered else 1
            self._has_recovered = False
        elif self._cycles >= self._patience and self.value < FULL_PACE:
            self.value, self._cycles = min(2 * self.value, FULL_PACE), 0
            self._has_recovered = True

    def _rings(self, window: int) -> bool:
        stride = max(window // 24, 1)
        recent = np.array([self._history[-at] for at in range(window, 0, -stride)])
        if self._by_tap is not None:
            unexplained = np.nan_to_num(recent[:, 0] - recent[:, 1] - (recent[0, 0] - recent[0, 1]))
            recent[:, 0] -= (self._by_tap @ np.linalg.lstsq(self._by_tap, unexplained.T)[0]).T
        spans = np.ptp(recent, axis=0)
        late_span = np.ptp(recent[len(recent) // 2 :, 0], axis=0)
        suspects = (late_span > np.maximum(_WINDOWS[window], 0.6 * spans[0])) & (
            spans[0] > _OVERSHOOT * spans[1]
        )
        suspects &= (spans[1] > spans[0] / (2 * _MOST_GAIN)) & (spans[0] > spans[2])
        if not suspects.any():
            return False
        recent, spans = recent[:, :2, suspects], spans[:2, suspects]
        travelled = np.abs(np.diff(recent, axis=0)).sum(axis=0)
        real, ordered = (recent - recent.mean(axis=0)).transpose(1, 0, 2)
        sizes = np.linalg.norm(real, axis=0) * np.linalg.norm(ordered, axis=0)
        in_step = (real * ordered).sum(axis=0) > _IN_STEP * sizes
        return bool((in_step & (travelled > _SWINGS * spans).all(axis=0)).any())
