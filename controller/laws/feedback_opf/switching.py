"""Finds out that somebody has switched the feeder, and how.

A move of the inverters shows the feeder's shape, because loads, unknown solar and a sensor's bias
are the same before and after it. A fault can fake one move, so the voltages themselves must also
go on fitting the new shape better than the file's.
"""

from collections import deque
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.feeder import Feeder
from controller.laws.feedback_opf.settings import CoordinatorSettings
from controller.laws.feedback_opf.spectrum import MOST_EXACT
from controller.laws.feedback_opf.ties import Operation, operations_on
from controller.laws.network import Network

# Powers are summed over the fleet, as shares of its rating.
_AT_REST, _LEAST_MOVE = 0.01, 0.04
_ARRIVED = 0.05  # the last step, over the whole move: nodes do not read at the same moment
_LONGEST_MOVE_CYCLES = 40

# Errors are the root of the sum of squares over the readings.
_SUSPECT, _NOISE_PU = 0.02, 0.0007  # of the move, and in any case
_CLEARLY_LESS = 0.3
_GAINS = 0.85, 1.15  # that a right shape may need, since the loads and the source are not known
_LEAST_READINGS = 4
_CLEARLY_LIKELIER = 6.0  # twice the logarithm of the odds
_CHECK_CYCLES = 10
_MOST_POINTS = 6000
_POINTS_A_CYCLE, _MOST_TRIES_A_CYCLE = 2000, 6  # this keeps a cycle short without a clock


@dataclass(frozen=True)
class _Moment:
    powers: Floats  # NaN for a silent inverter
    read_pu: Floats  # NaN for a sensor that is silent or stuck


class _Shape:
    """The feeder after `operation`, or as in the file."""

    def __init__(
        self, settings: CoordinatorSettings, file: Network, operation: Operation | None
    ) -> None:
        self.operation, self._settings = operation, settings
        self.network = operation.applied_to(file) if operation else file

    @cached_property
    def _feeder(self) -> Feeder:
        return Feeder(self._settings, self.network)

    def _modelled(self, moment: _Moment) -> Floats:
        feeder = self._feeder
        has_solution = feeder.circuit.solve(feeder.by_inverter @ np.nan_to_num(moment.powers))
        return feeder.readings.modelled() * (1.0 if has_solution else np.nan)

    def errors_pu(self, start: _Moment, end: _Moment) -> tuple[float, float]:
        """What is left of a move with the file's impedances, and with any factor on them."""
        real_pu = end.read_pu - start.read_pu
        modelled_pu = (self._modelled(end) - self._modelled(start))[: len(real_pu)]
        # The source or a tap may have moved meanwhile, which shifts all voltages alike.
        real, modelled = (each - each.mean() for each in _where_alive(real_pu, modelled_pu))
        gain = real @ modelled / max(modelled @ modelled, 1e-18)
        errors_pu = (np.linalg.norm(real - g * modelled) for g in (np.clip(gain, *_GAINS), gain))
        bounded_pu, free_pu = np.nan_to_num([*errors_pu], nan=np.inf).tolist()
        return bounded_pu, free_pu

    def misfit(self, moment: _Moment) -> float:
        residual = self._feeder.readings.values - (modelled := self._modelled(moment))
        residual[: len(moment.read_pu)] = moment.read_pu - modelled[: len(moment.read_pu)]
        if np.isnan(modelled).any():
            return np.inf
        return self._feeder.estimator.misfit(residual, np.isnan(moment.powers))


@dataclass
class _Search:
    start: _Moment
    end: _Moment
    untried: deque[Operation | None]
    error_pu: float  # to be beaten
    best: _Shape | None = None


def is_searchable(network: Network) -> bool:
    """On a larger feeder, preparing another model would hold the coordinator up for seconds."""
    readings = sum(map(len, network.nodes.values())) + len(network.regulators)
    return bool(network.ties) and readings <= MOST_EXACT and network.points <= _MOST_POINTS


class SwitchFinder:
    def __init__(self, settings: CoordinatorSettings, network: Network) -> None:
        self._settings = settings
        self._fleet_va = 1e3 * sum(node.rating_kva or 0.0 for node in settings.nodes) or 1.0
        self._file = self._present = _Shape(settings, network, None)
        self._operations = operations_on(network)
        self._tries = int(np.clip(_POINTS_A_CYCLE // network.points, 1, _MOST_TRIES_A_CYCLE))
        self._last: _Moment | None = None
        self._start: _Moment | None = None  # of the move that may be under way
        self._move_cycles = self._cycles = 0
        self._moves: deque[tuple[_Moment, _Moment]] = deque(maxlen=1)  # to be explained next
        self._search: _Search | None = None

    @property
    def finding(self) -> str | None:
        operation = self._present.operation
        return operation.described_in(self._file.network) if operation else None

    def watch(self, powers: Floats, read_pu: Floats) -> Network | None:
        """One cycle. Returns the feeder's new shape in the cycle in which it changes."""
        now, before = _Moment(powers, read_pu), self._present
        is_at_rest = self._follow_moves(now)
        self._cycles += 1
        if self._search is None and self._moves:
            self._search = self._search_for(*self._moves.pop())
        if self._search is not None:
            self._go_on_searching(self._search)
        elif before is not self._file and is_at_rest and self._cycles % _CHECK_CYCLES == 0:
            self._present = before if before.misfit(now) < self._file.misfit(now) else self._file
        return None if self._present is before else self._present.network

    def _follow_moves(self, now: _Moment) -> bool:
        """Whether the inverters are at rest."""
        last, start, self._last = self._last or now, self._start, now
        step = self._distance(last, now)
        self._move_cycles += 1
        if start is not None and self._move_cycles <= _LONGEST_MOVE_CYCLES:
            size = self._distance(start, now)
            if _LEAST_MOVE < size < np.inf and step < max(_AT_REST, _ARRIVED * size):
                self._moves.append((start, now))
                self._start, self._move_cycles = now, 0
        if step < _AT_REST:
            self._start, self._move_cycles = now, 0
        return step < _AT_REST

    def _distance(self, one: _Moment, other: _Moment) -> float:
        if not np.array_equal(np.isnan(one.powers), np.isnan(other.powers)):
            return np.inf
        return float(np.nansum(np.abs(one.powers - other.powers))) / self._fleet_va

    def _search_for(self, start: _Moment, end: _Moment) -> _Search | None:
        """None if the present shape explains the move."""
        (real_pu,) = _where_alive(end.read_pu - start.read_pu)
        if len(real_pu) < _LEAST_READINGS:
            return None
        _, error_pu = self._present.errors_pu(start, end)
        if error_pu < max(_SUSPECT * float(np.linalg.norm(real_pu - real_pu.mean())), _NOISE_PU):
            return None
        return _Search(start, end, deque([None, *self._operations]), _CLEARLY_LESS * error_pu)

    def _go_on_searching(self, search: _Search) -> None:
        if search.untried:
            for _ in range(min(self._tries, len(search.untried))):
                shape = _Shape(self._settings, self._file.network, search.untried.popleft())
                if (error_pu := shape.errors_pu(search.start, search.end)[0]) < search.error_pu:
                    search.best, search.error_pu = shape, error_pu
            return
        self._search, best = None, search.best
        if best is not None and best.operation is None:
            self._present = self._file
        elif best and best.misfit(search.end) + _CLEARLY_LIKELIER < self._file.misfit(search.end):
            self._present = best


def _where_alive(real_pu: Floats, *others: Floats) -> list[Floats]:
    """A reading that has not changed at all may be stuck."""
    is_alive = np.abs(real_pu) > 0
    return [each[is_alive] for each in (real_pu, *others)]
