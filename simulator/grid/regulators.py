"""Tap changers that hold a voltage: a dead band, a delay, and one step at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from simulator.grid.model import Grid, Regulator

_SAME_MOMENT_S = 1e-9


@dataclass
class _Changer:
    settings: Regulator
    position: int
    wanted: int = 0  # the step that the voltage has been asking for
    waited_s: float = 0.0
    settling_step: int = 0


class Regulators:
    """The state of a grid's tap changers, each under the name of its transformer."""

    def __init__(self, grid: Grid) -> None:
        self._changers = {
            item.name: _Changer(item.regulator, item.regulator.position)
            for item in grid.transformers
            if item.regulator is not None and item.in_service
        }
        self.operations = dict.fromkeys(self._changers, 0)

    @property
    def positions(self) -> dict[str, int]:
        return {name: changer.position for name, changer in self._changers.items()}

    def watch(self, voltage_pu: Callable[[str], float], dt_s: float) -> bool:
        """Step each tap whose voltage has been outside its dead band for its delay."""
        has_moved = False
        for name, changer in self._changers.items():
            step = changer.settings.step_for(voltage_pu(changer.settings.bus), changer.position)
            if dt_s == math.inf:
                # A dead band narrower than a step would send the tap to and fro for ever.
                step = 0 if step == -changer.settling_step else step
                changer.settling_step = step or changer.settling_step
            else:
                step = _after_delay(changer, step, dt_s)
                self.operations[name] += abs(step)
            changer.position += step
            has_moved |= step != 0
        return has_moved


def _after_delay(changer: _Changer, step: int, dt_s: float) -> int:
    """The delay starts when the voltage is first seen outside, and again after each step."""
    changer.waited_s = changer.waited_s + dt_s if step == changer.wanted else 0.0
    changer.wanted = step
    if changer.waited_s + _SAME_MOMENT_S < changer.settings.delay_s:
        return 0
    changer.waited_s = 0.0
    return step
