"""The few moments of a scenario on which curves are tried, found in a run without control."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from simulator.grid.flow import FlowError
from simulator.plant.events import Timeline
from simulator.scenario import Scenario
from voltmesh.study.held import event_times_s

_SAMPLES = 1_440
_LONGEST_GAP_S = 900.0
_NEAR_THE_EDGE_PU = 0.02  # further inside the band, all curves give about the same
_TYPICAL = (0.25, 0.75)  # quantiles of the time near or past an edge
_ALIKE_PU = 0.001


@dataclass(frozen=True)
class Moment:
    time_s: float
    lowest_pu: float  # without control
    highest_pu: float

    def excess_pu(self, band_pu: tuple[float, float]) -> float:
        return max(self.highest_pu - band_pu[1], band_pu[0] - self.lowest_pu)

    def distance_pu(self, other: "Moment") -> float:
        return max(abs(self.lowest_pu - other.lowest_pu), abs(self.highest_pu - other.highest_pu))


def telling_moments(scenario: Scenario, go_on: Callable[[], bool]) -> dict[Moment, float]:
    """The worst and some typical ones, in order of time, each with the share that it stands for.

    There are none if the feeder stays in its band by itself.
    """
    band_pu = low_pu, high_pu = scenario.file.voltage_band_pu
    ranked = sorted(_uncontrolled(scenario, go_on), key=lambda each: each.excess_pu(band_pu))
    near = [each for each in ranked if each.excess_pu(band_pu) > -_NEAR_THE_EDGE_PU]
    if not near or near[-1].excess_pu(band_pu) <= 0:
        return {}
    highest = max(near, key=lambda each: each.highest_pu)
    lowest = min(near, key=lambda each: each.lowest_pu)
    worst = [highest] * (highest.highest_pu > high_pu) + [lowest] * (lowest.lowest_pu < low_pu)
    chosen: list[Moment] = []
    for moment in [*worst, *(near[int(quantile * len(near))] for quantile in _TYPICAL)]:
        if all(moment.distance_pu(other) > _ALIKE_PU for other in chosen):
            chosen.append(moment)
    counts = Counter(min(chosen, key=each.distance_pu) for each in near)
    return {each: counts[each] / len(near) for each in sorted(chosen, key=lambda x: x.time_s)}


def _uncontrolled(scenario: Scenario, go_on: Callable[[], bool]) -> Iterator[Moment]:
    plant, timeline = scenario.build_plant(), Timeline(scenario.file.events)
    for time_s in _sample_times_s(scenario):
        if not go_on():
            return
        for event, begins in timeline.due(time_s):
            plant.apply(event, begins)
        try:
            plant.advance(time_s)
        except FlowError:
            continue  # the run itself will say so, if the curves do not prevent it
        yield Moment(time_s, plant.state.voltage_min_pu, plant.state.voltage_max_pu)


def _sample_times_s(scenario: Scenario) -> list[float]:
    end_s = scenario.duration_s
    gap_s = max(min(end_s / _SAMPLES, _LONGEST_GAP_S), scenario.period_s)
    times_s = {index * gap_s for index in range(math.ceil(end_s / gap_s))}
    times_s.update(event_times_s(scenario))
    return sorted(time_s for time_s in times_s if time_s < end_s)
