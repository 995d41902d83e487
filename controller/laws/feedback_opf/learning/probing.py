"""Which small steps the inverters take while the coordinator learns.

Many step at once, in the patterns of a Hadamard matrix. Those tell their effects apart in the
fewest steps, and lift each one out of the noise. Every step goes toward the side of the band that
has room, and returns only to where it began.
"""

from collections.abc import Mapping

import numpy as np
from scipy.linalg import hadamard

from controller.laws import Heard
from controller.laws.feedback_opf.messages import Report
from controller.laws.feedback_opf.rule import LARGEST_PROBE, Probe

_LEAST_OUTPUT = 0.1  # of the rating: with less sun, a step of P would show nothing
_FIRST_STEP = 0.04  # of the rating
_GROWTH = 1.6
_LEAST_ROOM_PU = 0.004
_AMPLE_ROOM_PU = 0.02
_USED_ROOM, _LARGEST_MOVE_PU = 0.4, 0.015  # what one pattern may do to a voltage
_REST_EVERY = 8  # patterns
_FEWEST_PATTERNS = 16
_MANY_CHANNELS = 32  # from here on, a pattern is held more briefly

Channel = tuple[str, str]  # an inverter, and "p" or "q"


def rooms_pu(heard: Mapping[str, Heard], band_pu: tuple[float, float]) -> tuple[float, float]:
    """Below the lowest reading, and above the highest."""
    phases_pu = [phase_pu for each in heard.values() for phase_pu in each.body.voltages_pu]
    return min(phases_pu, default=0.0) - band_pu[0], band_pu[1] - max(phases_pu, default=2.0)


def channels_of(heard: Mapping[str, Heard], band_pu: tuple[float, float]) -> list[Channel]:
    """What can be stepped now. P can only be cut, so it needs room below."""
    if max(rooms := rooms_pu(heard, band_pu)) < _LEAST_ROOM_PU:
        return []
    channels = []
    for name in sorted(heard):
        report: Report = heard[name].body
        if (offer := report.offer) is not None:
            if (
                _lowers(*rooms)
                and offer.curtailable
                and report.p_w > _LEAST_OUTPUT * offer.rating_va
            ):
                channels.append((name, "p"))
            if offer.q_max_var > offer.q_min_var:
                channels.append((name, "q"))
    return channels


def _lowers(below_pu: float, above_pu: float) -> bool:
    return below_pu >= min(above_pu, _AMPLE_ROOM_PU)


class Round:
    """One pass through the patterns. `number` varies their order from one round to the next."""

    def __init__(
        self, heard: Mapping[str, Heard], band_pu: tuple[float, float], number: int
    ) -> None:
        self.channels = channels_of(heard, band_pu)
        self._band_pu = band_pu
        self._side = 0 if _lowers(*rooms_pu(heard, band_pu)) else 1
        count = len(self.channels)
        size = max(2 ** count.bit_length(), _FEWEST_PATTERNS)
        draw = np.random.default_rng(number)
        columns = 1 + draw.permutation(size - 1)[:count]
        patterns = (hadamard(size) < 0)[1 + draw.permutation(size - 1)][:, columns]
        # At rest the nodes see their true voltage, and the fleet's summed effect shows.
        rests = [*range(0, len(patterns), _REST_EVERY - 1), len(patterns)]
        self._patterns = np.insert(patterns, rests, False, axis=0)
        offers = [each.body.offer for each in heard.values() if each.body.offer]
        late_cycles = max((offer.dead_cycles for offer in offers), default=0)
        self._hold_cycles = (2 if count >= _MANY_CHANNELS else 3) + late_cycles
        self._cycles = 0
        self._step = min(_FIRST_STEP, rooms_pu(heard, band_pu)[self._side])
        self._rest_pu: dict[str, tuple[float, ...]] = {}

    @property
    def progress(self) -> float:
        return self._cycles / (self._hold_cycles * len(self._patterns))

    def probes(self, heard: Mapping[str, Heard]) -> dict[str, Probe]:
        """For the next cycle."""
        index, into = divmod(self._cycles, self._hold_cycles)
        self._cycles += 1
        room_pu = rooms_pu(heard, self._band_pu)[self._side]
        if index and not into:
            self._adapt(heard, was_resting=not self._patterns[index - 1].any())
        if room_pu < _LEAST_ROOM_PU / 4:
            return {}
        steps: dict[str, dict[str, float]] = {}
        for (name, axis), is_on in zip(self.channels, self._patterns[index], strict=True):
            if is_on:
                step = self._step if self._side else -self._step
                steps.setdefault(name, {})[axis] = round(step, 4)
        return {name: Probe(**own) for name, own in steps.items()}

    def _adapt(self, heard: Mapping[str, Heard], was_resting: bool) -> None:
        """Nothing is known of the feeder yet, so the steps start small and grow."""
        now_pu = {name: each.body.voltages_pu for name, each in heard.items()}
        if was_resting:
            self._rest_pu = now_pu
            return
        pairs = [
            pair
            for name in now_pu.keys() & self._rest_pu
            for pair in zip(self._rest_pu[name], now_pu[name], strict=False)
        ]
        rest_pu, probed_pu = np.array(pairs).reshape(-1, 2).T
        moved_pu = probed_pu - rest_pu
        room_pu = np.where(moved_pu < 0, rest_pu - self._band_pu[0], self._band_pu[1] - rest_pu)
        allowed_pu = (_USED_ROOM * room_pu).clip(_LEAST_ROOM_PU / 4, _LARGEST_MOVE_PU)
        factor = (allowed_pu / np.maximum(np.abs(moved_pu), 1e-9)).min(initial=_GROWTH)
        self._step = float(np.clip(self._step * max(factor, 0.5), _FIRST_STEP / 8, LARGEST_PROBE))
