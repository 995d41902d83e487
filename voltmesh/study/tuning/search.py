"""Finds the curves that hold the band and deliver the most energy.

Each trial runs the real nodes on the real plant, at a few moments of the scenario. For each shape,
the curves are shifted until the worst voltage meets the edge of the band. The shape is then
improved one dimension at a time.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

from simulator.grid.flow import FlowError
from simulator.plant.spec import Noise
from simulator.scenario import Scenario
from simulator.scenario.fleet import without_hardware
from voltmesh.study.held import HeldBench
from voltmesh.study.tuning.curves import Curves, Shape, Tuned, untuned, with_curves
from voltmesh.study.tuning.margin import with_margin
from voltmesh.study.tuning.moments import Moment, telling_moments

_FIRST_SHAPE = Shape(q_share=0.44, q_width_pu=0.02, p_width_pu=0.02)
# For each dimension, the steps down and up from the first shape. A row ends where it gains nothing.
_STEPS = (
    ("q_share", (0.3, 0.15, 0.0), (0.6, 0.8, 1.0)),
    ("q_width_pu", (0.01,), (0.035, 0.05)),
    ("p_width_pu", (0.01,), (0.04,)),
)
_MOST_SHIFTS = 5
_MOST_CYCLES = 80
_AIM_INSIDE_PU = 0.0001
_CLOSE_ENOUGH_PU = 0.0003  # a trial this near to its aim is still in band, as a summary judges it
_LEAST_SLOPE = 0.1
_LEAST_GAP_PU = 0.001  # between a curve's corner and the middle of the band


@dataclass(frozen=True)
class Trial:
    curves: Curves
    above_pu: float  # the worst voltages, from the edges of the band; negative is inside
    below_pu: float
    delivered_w: float

    @property
    def violation_pu(self) -> float:
        return max(self.above_pu, self.below_pu, 0.0)

    @property
    def holds_band(self) -> bool:
        return self.violation_pu <= _CLOSE_ENOUGH_PU - _AIM_INSIDE_PU

    @property
    def merit(self) -> tuple[bool, float, float]:
        violation_pu = 0.0 if self.holds_band else round(self.violation_pu, 3)
        return self.holds_band, -violation_pu, self.delivered_w


def tune(scenario: Scenario, go_on: Callable[[], bool] = lambda: True) -> Tuned:
    """When `go_on` says no, the best so far is returned."""
    scenario = untuned(without_hardware(scenario))
    # Noise would keep a trial from coming to rest, and a trip would hide an overvoltage.
    calm = replace(scenario, setup=replace(scenario.setup, noise=Noise(), trips=False))
    moments = telling_moments(calm, go_on)
    if not moments:
        return Tuned(Curves(_FIRST_SHAPE, None, None).as_law(), True, 0, [])
    search = _Search(calm, moments, go_on)
    best = search.run()
    curves = best.curves
    if best.holds_band and go_on():
        worst = max(moments, key=lambda each: each.excess_pu(scenario.file.voltage_band_pu))
        curves = with_margin(scenario, curves, worst.time_s, go_on)
    times_s = [moment.time_s for moment in moments]
    return Tuned(curves.as_law(), best.holds_band, search.trials, times_s)


class _Search:
    def __init__(
        self, scenario: Scenario, moments: Mapping[Moment, float], go_on: Callable[[], bool]
    ) -> None:
        self.trials = 0
        self._scenario, self._moments, self._go_on = scenario, moments, go_on
        self._low_pu, self._high_pu = scenario.file.voltage_band_pu

    def run(self) -> Trial:
        sags = any(moment.lowest_pu < self._low_pu for moment in self._moments)
        swells = any(moment.highest_pu > self._high_pu for moment in self._moments)
        corners_pu = self._low_pu if sags else None, self._high_pu - 0.005 if swells else None
        best = self._placed(Curves(_FIRST_SHAPE, *corners_pu))
        for dimension, *directions in _STEPS if swells else _STEPS[:-1]:
            start = best
            for values in directions:
                best = self._followed(best, dimension, values)
                if best is not start:
                    break
        return best

    def _followed(self, best: Trial, dimension: str, values: tuple[float, ...]) -> Trial:
        for value in values:
            if not self._go_on():
                break
            shape = replace(best.curves.shape, **{dimension: value})
            trial = self._placed(replace(best.curves, shape=shape))
            if trial.merit <= best.merit:
                break
            best = trial
        return best

    def _placed(self, curves: Curves) -> Trial:
        """The best trial of this shape, as the secant method moves each corner to its edge."""
        trials = [self._tried(curves)]
        while len(trials) < _MOST_SHIFTS and self._go_on():
            curves = self._shifted(trials)
            if any(curves == trial.curves for trial in trials):
                break
            trials.append(self._tried(curves))
        return max(trials, key=lambda trial: trial.merit)

    def _shifted(self, trials: list[Trial]) -> Curves:
        last, middle_pu = trials[-1].curves, (self._low_pu + self._high_pu) / 2
        low_pu, high_pu, width_pu = (
            last.full_q_below_pu,
            last.full_q_above_pu,
            last.shape.q_width_pu,
        )
        if low_pu is not None:  # mirrored, so that a higher corner again gives a greater excess
            tried = [(-(each.curves.full_q_below_pu or 0), each.below_pu) for each in trials]
            furthest_pu = self._high_pu if high_pu is None else middle_pu - _LEAST_GAP_PU
            low_pu = min(max(-_next_corner_pu(tried), self._low_pu - width_pu), furthest_pu)
        if high_pu is not None:
            tried = [(each.curves.full_q_above_pu or 0, each.above_pu) for each in trials]
            furthest_pu = self._low_pu if low_pu is None else middle_pu + _LEAST_GAP_PU
            high_pu = max(min(_next_corner_pu(tried), self._high_pu + width_pu), furthest_pu)
        return Curves(last.shape, low_pu, high_pu)

    def _tried(self, curves: Curves) -> Trial:
        self.trials += 1
        highest_pu, lowest_pu, delivered_w = -math.inf, math.inf, 0.0
        try:
            with HeldBench(with_curves(self._scenario, curves.as_law())) as bench:
                for moment, share in self._moments.items():
                    is_at_rest = bench.settle_at(moment.time_s, _MOST_CYCLES)
                    # Curves that keep swinging are judged by the extremes of their swing.
                    for _ in range(1 if is_at_rest else _MOST_CYCLES // 4):
                        bench.step()
                        highest_pu = max(highest_pu, bench.plant.state.voltage_max_pu)
                        lowest_pu = min(lowest_pu, bench.plant.state.voltage_min_pu)
                    generated_w = sum(unit.p_w for unit in bench.plant.converters.values())
                    delivered_w += share * (generated_w - bench.plant.state.loss_w)
        except FlowError:
            return Trial(curves, 1.0, 1.0, -math.inf)
        return Trial(curves, highest_pu - self._high_pu, self._low_pu - lowest_pu, delivered_w)


def _next_corner_pu(tried: list[tuple[float, float]]) -> float:
    """From the corners that were tried, each with the excess that it gave."""
    corner_pu, excess_pu = tried[-1]
    error_pu = excess_pu + _AIM_INSIDE_PU
    if abs(error_pu) <= _CLOSE_ENOUGH_PU:
        return corner_pu
    slope = 0.8
    if len(tried) > 1 and corner_pu != tried[-2][0]:
        slope = (excess_pu - tried[-2][1]) / (corner_pu - tried[-2][0])
    return round(corner_pu - error_pu / min(max(slope, _LEAST_SLOPE), 1.0), 4)
