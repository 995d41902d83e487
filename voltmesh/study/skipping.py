"""Long studies: the law settles at each data point, and the run then skips to the next."""

from bisect import bisect_right
from dataclasses import replace
from math import ceil
from pathlib import Path
from typing import Any, Self

from msgspec import structs

from protocols.errors import InputError
from simulator.plant.ac import AcPlant
from simulator.scenario import Scenario
from voltmesh.study.held import HeldBench, event_times_s

_MOST_CYCLES = 60
_KEEP_A_CALENDAR = ("bargaining", "schedule")  # their slots would not see the skipped time


def stride_for(scenario: Scenario, every_s: float) -> int:
    """The steps from one data point to the next."""
    return max(round(every_s / scenario.period_s), 1)


def check_skipping(scenario: Scenario) -> None:
    if scenario.is_dc:
        raise InputError("--settle-every: is for AC grids; leave it out")
    if scenario.law.kind in _KEEP_A_CALENDAR:
        why = f"the law {scenario.law.kind} counts time, so it must run every step"
        raise InputError(f"--settle-every: {why}; leave out the option or that law")


class SkippingBench:
    """It steps like a `Bench`. Only settled states count, each until the next point or event."""

    def __init__(self, scenario: Scenario, stride: int, folder: Path | None = None) -> None:
        # An inverter's lag changes no settled state, and would only cost cycles.
        instant = tuple(structs.replace(spec, lag_s=0.0) for spec in scenario.setup.inverters)
        scenario = replace(scenario, setup=replace(scenario.setup, inverters=instant))
        self._held = held = HeldBench(scenario, folder)
        assert isinstance(held.plant, AcPlant)
        self.scenario, self.plant, self.modes = held.scenario, held.plant, held.modes
        self.steps = 0
        self._stride = stride
        period_s = scenario.period_s
        self._event_steps = [ceil(round(at_s / period_s, 6)) for at_s in event_times_s(scenario)]
        self._points = self._unsettled_points = 0

    def __enter__(self) -> Self:
        try:
            self._settle()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._held.__exit__()

    @property
    def is_done(self) -> bool:
        return self.steps >= self.scenario.steps

    def step(self) -> None:
        next_event = bisect_right(self._event_steps, self.steps)
        next_point = (self.steps // self._stride + 1) * self._stride
        stop = min(next_point, self.scenario.steps, *self._event_steps[next_event : next_event + 1])
        skipped_s, self.steps = (stop - self.steps) * self.scenario.period_s, stop
        for inverter in self.plant.inverters.values():
            inverter.advance(skipped_s, energised=any(inverter.voltages_pu))
        self._settle()

    def summary(self) -> dict[str, Any]:
        skipping = {
            "every_s": self._stride * self.scenario.period_s,
            "points": self._points,
            "unsettled_points": self._unsettled_points,
            "cycles": self._held.steps,
        }
        unknown = {"settling_s": None, "messages": None}
        return self._held.summary() | {"steps": self.steps, **unknown, "skipping": skipping}

    def _settle(self) -> None:
        """Settling takes none of the scenario's time, so it uses no energy and no charge."""
        inverters = self.plant.inverters.values()
        stocks = [(each.available_wh, each.curtailed_wh, each.soc_pct) for each in inverters]
        is_at_rest = self._held.settle_at(self.steps * self.scenario.period_s, _MOST_CYCLES)
        for inverter, stock in zip(inverters, stocks, strict=True):
            inverter.available_wh, inverter.curtailed_wh, inverter.soc_pct = stock
        self._points += 1
        self._unsettled_points += not is_at_rest
        self._held.tally.add_settled()
