"""Tap changers that hold a voltage: a dead band, a delay, and one step at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from msgspec.structs import replace

from protocols.errors import FieldError
from simulator.grid.model import Grid, Regulator, Transformer

# Both are assumptions, for a file that gives none.
DEFAULT_DELAY_S = 30.0
_DEADBAND_STEPS = 1.6
_MOST_POSITIONS = 101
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


def tap_changer(
    at: Callable[[int], list[Transformer]], positions: range, position: int, bus: str, arm: int = 0
) -> Regulator:
    """A regulator of `bus` with the usual settings.

    `at` gives the transformer at a position: one section, or three of which `arm` has the taps.
    """
    if not 2 <= len(positions) <= _MOST_POSITIONS or position not in positions:
        raise FieldError(
            f"a tap changer needs 2 to {_MOST_POSITIONS} positions, and must start at one of "
            f"them; it has {positions.start} to {positions.stop - 1}, and starts at {position}"
        )
    by_arm = list(zip(*map(at, positions), strict=True))
    tapped = by_arm.pop(arm)
    taps = tuple(item.tap for item in tapped)
    step_pu = math.log(taps[0].ratio / taps[-1].ratio) / (len(taps) - 1)
    return Regulator(
        bus=bus,
        setpoint_pu=1.0,
        deadband_pu=_DEADBAND_STEPS * abs(step_pu),
        delay_s=DEFAULT_DELAY_S,
        step_pu=-step_pu if bus == tapped[0].from_bus else step_pu,
        position=position,
        min_position=positions.start,
        max_position=positions.stop - 1,
        taps=taps,
        other_arms=tuple((items[0].name, tuple(item.tap for item in items)) for items in by_arm),
    )


def adjusted(
    regulator: Regulator, setpoint_pu: float, deadband_pu: float | None, delay_s: float | None
) -> Regulator:
    """With settings that a user typed. None keeps a setting as it is."""
    if deadband_pu is not None and deadband_pu < 0.999 * abs(regulator.step_pu):
        raise FieldError(
            f"is narrower than a step of {abs(regulator.step_pu):.4f} p.u., so the tap would never "
            "rest; give the whole width of the band",
            "deadband_pu",
        )
    return replace(
        regulator,
        setpoint_pu=setpoint_pu,
        deadband_pu=regulator.deadband_pu if deadband_pu is None else deadband_pu,
        delay_s=regulator.delay_s if delay_s is None else delay_s,
    )
