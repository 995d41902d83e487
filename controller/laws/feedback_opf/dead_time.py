"""How late a device acts on its setpoints, measured from the law's own steps."""

from collections import deque

from controller.saved_state import saved_as

MAX_CYCLES = 150

# Powers are fractions of the rating.
_AT_REST = 0.015
_STEP = 0.03
_REST_CYCLES = 3
_SHORTEST_CYCLES = 2  # a shorter one is no more than a lag
_MEASUREMENTS = 3


@saved_as(
    "feedback-opf.stopwatch",
    start="_start",
    direction="_direction",
    waited="_waited",
    rested="_rested",
)
class Stopwatch:
    """For one control: from a setpoint that leaves a resting output, until that output follows."""

    def __init__(self) -> None:
        self._start = 0.0
        self._direction = 0  # of the step that is being timed
        self._waited = 0
        self._rested = MAX_CYCLES

    def update(self, asked: float, output: float, known_cycles: int) -> int | None:
        """The dead time in cycles, in the cycle in which a measurement ends."""
        gap = asked - output
        if self._direction:
            self._waited += 1
        elif abs(gap) < _AT_REST:
            self._start, self._rested = output, self._rested + 1
        elif abs(gap) > _STEP:
            # Earlier steps that are still on their way would end the measurement too soon.
            if self._rested > known_cycles + _REST_CYCLES:
                self._direction, self._waited = 1 if gap > 0 else -1, 0
            self._rested = 0
        if self._direction * (output - self._start) > _AT_REST:
            self._direction = 0
            return self._waited
        if self._waited >= MAX_CYCLES:
            self._direction = 0
        return None


@saved_as("feedback-opf.dead-time", p="_p", q="_q", measured="_measured", asked="_asked")
class DeadTime:
    """Too long a dead time only makes the law patient, so the longest of the last few counts."""

    def __init__(self) -> None:
        self._p, self._q = Stopwatch(), Stopwatch()
        self._measured = deque([0], maxlen=_MEASUREMENTS)
        self._asked: deque[tuple[float, float]] = deque(maxlen=MAX_CYCLES + 1)

    @property
    def cycles(self) -> int:
        longest = max(self._measured)
        return longest if longest >= _SHORTEST_CYCLES else 0

    def update(
        self, asked_w: float, p_w: float, asked_var: float, q_var: float, rating_va: float
    ) -> None:
        """`asked_w` is a ceiling, so only a step down can be timed."""
        known = self.cycles
        self._asked.append((asked_w, asked_var))
        timed = (
            self._p.update(min(asked_w, p_w) / rating_va, p_w / rating_va, known),
            self._q.update(asked_var / rating_va, q_var / rating_va, known),
        )
        self._measured.extend(cycles for cycles in timed if cycles is not None)

    def in_force(self) -> tuple[tuple[float, ...], ...]:
        """The P ceilings and the Q setpoints that the device may be acting on now."""
        count = min(self.cycles + 1, len(self._asked))
        return tuple(zip(*(self._asked[-at] for at in range(1, count + 1)), strict=True))
