"""A bench whose load, sun and events stand still at one moment until the law has settled."""

import math
import operator
from pathlib import Path

from simulator.bench import Bench
from simulator.plant.ac import AcPlant
from simulator.plant.events import Timeline
from simulator.plant.tally import Tally
from simulator.scenario import Scenario

_AT_REST_WITHIN = 0.001  # of an inverter's rating, from one cycle to the next
_QUIET_CYCLES = 2  # a coordinator's answer to a reading shows in the second
_CYCLES_TO_START = 8  # nodes must hear each other before a coordinated law acts
_MOST_TAP_STEPS = 32
_PAST_ANY_DELAY_S = 3600.0


def event_times_s(scenario: Scenario) -> list[float]:
    """When each event begins and each outage ends, in order."""
    timeline = Timeline(scenario.file.events)
    return sorted({timeline.last_s for _ in timeline.due(math.inf)})


class SettledTally(Tally):
    """It counts only the states that it is told to."""

    def add(self) -> None:
        """The bench calls this after each cycle, but the way to a settled state does not count."""

    def add_settled(self) -> None:
        super().add()


class HeldBench(Bench):
    """The nodes' clocks run on evenly, so no node notices that the scenario's time jumps."""

    tally: SettledTally

    def __init__(self, scenario: Scenario, folder: Path | None = None) -> None:
        super().__init__(scenario, folder)
        # Events follow the scenario's time, not the nodes' clocks.
        self._events, self._timeline = self._timeline, Timeline(())
        before_control = self.tally.initial
        self.tally = SettledTally(self.plant, scenario.file.voltage_band_pu)
        self.tally.initial = before_control

    def has_event_by(self, time_s: float) -> bool:
        return self._events.is_due(time_s)

    def hold_at(self, time_s: float) -> None:
        """It shows at the next step. `time_s` must not fall from one call to the next."""
        self.plant.ambient.held_at_s = time_s
        for event, begins in self._events.due(time_s):
            self.apply(event, begins)

    def settle_at(self, time_s: float, most_cycles: int) -> bool:
        """Whether the inverters came to rest."""
        plant = self.plant
        self.hold_at(time_s)
        self._advance(plant.time_s)  # so that the nodes read the new moment in the first cycle
        is_at_rest = self._settle(most_cycles)
        if isinstance(plant, AcPlant) and (plant.tap_operations or plant.capacitor_operations):
            for _ in range(_MOST_TAP_STEPS):
                if not plant.flow.regulate(_PAST_ANY_DELAY_S):
                    break
                is_at_rest = self._settle(most_cycles)
        return is_at_rest

    def _settle(self, most_cycles: int) -> bool:
        before, quiet_cycles = self._shares(), 0
        for _ in range(most_cycles):
            self.step()
            shares = self._shares()
            moved = max(map(abs, map(operator.sub, shares, before)), default=0.0)
            before, quiet_cycles = shares, quiet_cycles + 1 if moved <= _AT_REST_WITHIN else 0
            if quiet_cycles >= _QUIET_CYCLES and self.steps >= _CYCLES_TO_START:
                return True
        return False

    def _shares(self) -> list[float]:
        """Each inverter's powers, and its setpoints, which move first. As shares of its rating."""
        shares = []
        for name, unit in self.plant.converters.items():
            values = [unit.p_w, unit.q_var, 0.0, 0.0]
            if (decision := self.nodes[name].decision) is not None:
                asked = decision.setpoint
                values[2:] = asked.p_set_w or asked.p_limit_w or 0.0, asked.q_var or 0.0
            shares += [value / unit.rating_va for value in values]
        return shares
