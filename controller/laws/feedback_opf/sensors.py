"""Which voltage readings to believe.

A reading that disagrees with all the others may be a broken sensor, or a true overvoltage from
solar that the model does not know. Only one thing tells them apart: a true reading moves when the
inverters move. So a reading is given up only after it has ignored such a move, and it is believed
again as soon as it changes.
"""

import numpy as np

from controller.laws.feedback_opf.arrays import Floats, Mask
from controller.laws.feedback_opf.spectrum import Precision

# How far the inverters must have moved a voltage while its reading stood still.
_DOUBTED_PU = 0.0015
_STUCK_PU = 0.005
_STILL_READINGS = 2  # one reading can simply be older than the powers beside it
_TEST_READINGS = 8  # once a test has lasted this long, the smaller move settles it
_TEST_PU = (0.003, 0.01)  # the least and the most that a doubted reading may ask for
_JUMP_PU, _ALONE = 0.002, 3.0  # a step of this size, and so many times any other, is suspect
_COARSEST_PU = 0.005  # some devices report whole volts
_CHANGES_TO_KNOW_RESOLUTION = 6

# In standard deviations of a reading's disagreement with all the others.
_ODD_FROM, _ODD_UNTIL = 4.0, 2.5
_ODD_SHARE = 0.1  # if more readings than this share disagree, the model is at fault
_CONFUSED_CYCLES = 100


class Sensors:
    """`has_grip` marks the voltages that the inverters can move far enough for a test."""

    def __init__(self, has_grip: Mask) -> None:
        self.has_grip, count = has_grip, len(has_grip)
        self.stuck: Mask = np.zeros(count, dtype=bool)
        self.still: Mask = np.zeros(
            count, dtype=bool
        )  # it has ignored a small move, or a large one
        self.odd_sign = np.zeros(count)  # 1 or -1 where it is far above or below what the rest say
        self._last_pu = np.full(count, np.nan)
        self._modelled_pu = np.zeros(count)  # at the last reading
        self._changed = np.zeros(count, dtype=bool)
        self._answered = np.zeros(count, dtype=bool)  # it has changed since it became odd
        self._unchanged = np.zeros(count, dtype=int)
        self._expected_span_pu = np.zeros((2, count))
        self._still_readings = np.zeros(count, dtype=int)
        self._has_ignored = np.zeros(count, dtype=bool)
        self._has_jumped = np.zeros(count, dtype=bool)  # in its last change
        self._changes = np.zeros(count, dtype=int)
        self._resolution_pu = np.full(count, _COARSEST_PU)
        self._confused_cycles = self._blaming_cycles = 0
        self._are_new = False

    @property
    def doubted(self) -> Mask:
        """Readings that may be broken, and have yet to show that they are not."""
        doubted: Mask = self.still | ((self.odd_sign != 0) & ~self._answered)
        return doubted

    @property
    def to_test(self) -> Mask:
        """Readings whose voltage should be moved a little, to see whether they follow."""
        to_test: Mask = self.still & ~self.stuck & (self._still_readings <= _TEST_READINGS)
        return to_test

    @property
    def newly_doubted(self) -> Mask:
        """Doubted readings that a test by the other inverters may still settle."""
        has_time = (self._still_readings <= _TEST_READINGS // 2) | self._has_ignored
        newly: Mask = self.doubted & ~self.stuck & has_time
        return newly

    @property
    def left_out(self) -> Mask:
        """Of the estimate. An odd low reading stays out, because it could hide an overvoltage."""
        left_out: Mask = self.doubted | (self.odd_sign < 0)
        return left_out

    @property
    def is_confused(self) -> bool:
        """Lately, too many readings have disagreed with each other for sensors to be the cause."""
        return self._confused_cycles > 0

    @property
    def blames_the_model(self) -> bool:
        """The same, among readings that were all new. Old ones disagree when the powers move."""
        return self._blaming_cycles > 0

    def forget_disagreements(self) -> None:
        """They were measured against a model that is no longer used."""
        self.odd_sign[:] = 0.0
        self._confused_cycles = self._blaming_cycles = 0

    def watch(self, read_pu: Floats, fresh: Mask, modelled_pu: Floats) -> None:
        """`modelled_pu` is the running sum of what the reported powers did to each voltage."""
        step_pu = np.abs(read_pu - self._last_pu)
        self._changed = changed = fresh & (step_pu != 0)
        surprise_pu = np.abs(read_pu - self._last_pu - modelled_pu + self._modelled_pu)
        surprise_pu = np.where(fresh & ~self.still & (surprise_pu > 0), surprise_pu, 0.0)
        runner_up_pu = np.sort(surprise_pu)[-2] if fresh.sum() > 2 else np.inf
        is_jump = surprise_pu > max(_JUMP_PU, _ALONE * runner_up_pu)
        self._has_jumped = np.where(changed, is_jump, self._has_jumped)
        self._modelled_pu = np.where(fresh, modelled_pu, self._modelled_pu)
        self._last_pu = np.where(fresh, read_pu, self._last_pu)
        self._changes += changed
        self._are_new = bool((fresh | np.isnan(read_pu)).all())
        self._resolution_pu[changed] = np.fmin(self._resolution_pu, step_pu)[changed]
        self._unchanged = np.where(changed, 0, self._unchanged + fresh)
        span = self._expected_span_pu
        span[0] = np.where(changed, modelled_pu, np.minimum(span[0], modelled_pu))
        span[1] = np.where(changed, modelled_pu, np.maximum(span[1], modelled_pu))
        unseen_pu = self._resolution_pu * (self._changes >= _CHANGES_TO_KNOW_RESOLUTION)
        ignored_pu = span[1] - span[0] - unseen_pu
        self._has_ignored = ignored_pu > _DOUBTED_PU
        is_suspect = self._has_jumped | self._has_ignored | self.doubted
        is_suspect = fresh & np.where(self.has_grip, is_suspect, ignored_pu > _STUCK_PU)
        self.still = (self._unchanged >= _STILL_READINGS) & (self.still | is_suspect)
        self._still_readings = np.where(self.still, self._still_readings + fresh, 0)
        enough_pu = np.where(self._still_readings > _TEST_READINGS, _DOUBTED_PU, _STUCK_PU)
        self.stuck = self.still & (ignored_pu > enough_pu)

    def compare(self, residual: Floats, precision: Precision, among: Mask) -> None:
        """Take out the reading that disagrees most, again and again, until the rest agree.

        `among` marks the readings that the other two arguments cover. The sensors come first.
        """
        count, was_odd = len(self.odd_sign), self.odd_sign != 0
        sensors = np.flatnonzero(among[:count])
        bar = np.where(was_odd[sensors], _ODD_UNTIL, _ODD_FROM)
        self.odd_sign = np.zeros(count)
        self._confused_cycles = max(self._confused_cycles - 1, 0)
        self._blaming_cycles = max(self._blaming_cycles - 1, 0)
        allowed = 1 + int(_ODD_SHARE * len(sensors))
        pulls, own = precision @ residual, precision.diagonal()
        taken: list[Floats] = []
        while len(sensors) - len(taken) >= 2:
            scores = (pulls / np.sqrt(np.maximum(own, 1e-6)))[: len(sensors)]
            scores[(self.odd_sign[sensors] != 0) | (np.abs(scores) < bar)] = 0.0
            worst = int(np.abs(scores).argmax())
            if not scores[worst]:
                break
            if len(taken) == allowed:
                self._confused_cycles = _CONFUSED_CYCLES
                self._blaming_cycles = max(self._blaming_cycles, self._are_new * _CONFUSED_CYCLES)
                break
            self.odd_sign[sensors[worst]] = np.sign(scores[worst])
            column = precision[worst] - sum(each * each[worst] for each in taken)
            taken.append(column / np.sqrt(own[worst]))
            pulls, own = pulls - taken[-1] * scores[worst], own - taken[-1] ** 2
        if self.is_confused or len(sensors) < 3:  # of two that disagree, either may be wrong
            self.odd_sign[:] = 0.0
        self._answered = was_odd & (self.odd_sign != 0) & (self._answered | self._changed)


def believed_pu(
    sensors: Sensors, spans_pu: Floats, estimated_pu: Floats, band_pu: tuple[float, float]
) -> tuple[Floats, Floats]:
    """The lowest and highest voltage that each reading is taken to show, or NaN."""
    floor_pu, ceiling_pu = band_pu
    low_pu, high_pu = np.where(sensors.stuck, np.nan, spans_pu)
    if sensors.left_out.any():
        # A doubted reading asks only for a small step, which shows whether it is alive.
        doubted, is_tested = sensors.doubted, sensors.to_test
        high_pu, low_pu = np.where(doubted & ~sensors.has_grip, np.nan, [high_pu, low_pu])
        over_pu, under_pu = high_pu - ceiling_pu, floor_pu - low_pu
        has_room_below = estimated_pu > floor_pu + _TEST_PU[1]
        lowers = (doubted & (over_pu > 0)) | (is_tested & has_room_below)
        raises = ~lowers & ((doubted & (under_pu > 0)) | is_tested)
        high_pu = np.where(lowers, ceiling_pu + over_pu.clip(*_TEST_PU), high_pu)
        low_pu = np.where(raises, floor_pu - under_pu.clip(*_TEST_PU), low_pu)
        # A low reading that is left out never pushes the estimate over the ceiling.
        room_pu = np.where(lowers, -np.inf, ceiling_pu - _TEST_PU[0] - estimated_pu)
        low_pu = np.where(sensors.left_out, np.maximum(low_pu, floor_pu - room_pu), low_pu)
    return low_pu, high_pu
