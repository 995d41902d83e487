"""How often a long run is looked at."""

from simulator.scenario import Scenario

_ENOUGH_SAMPLES = 1_800
_ROUND_INTERVALS_S = (0.1, 0.2, 0.5, 1, 2, 5, 10, 15, 30, 60)


def steps_between_samples(scenario: Scenario, every_s: float | None = None) -> int:
    """By default every step of a short run, and a round time of at most a minute in a long one."""
    if every_s is None:
        if scenario.steps <= _ENOUGH_SAMPLES:
            return 1
        least_s = scenario.duration_s / _ENOUGH_SAMPLES
        every_s = next((each for each in _ROUND_INTERVALS_S if each >= least_s), 60)
    return max(round(every_s / scenario.period_s), 1)
