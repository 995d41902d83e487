"""One bus's move against its neighbours' voltages, in per unit.

With G the sum of 1/R and S the sum of U/R over its lines, a bus at the voltage U generates
G U^2 - S U + load.
"""

from collections.abc import Sequence
from math import inf, sqrt

from msgspec import Struct

from controller.laws.dc_game.settings import DcGameSettings
from controller.safety import Interval, clip

_NEGLIGIBLE_PU = 1e-4  # limits that miss each other by less than this are not in conflict


class Move(Struct, frozen=True, gc=False):
    voltage_pu: float  # the best response
    uncapped_pu: float  # a setpoint that gives the same, if the converter limits its own power
    conflict: str | None  # why no voltage keeps every limit


class Player:
    """`voltages_pu` are always the neighbours', in the order of the settings."""

    def __init__(self, settings: DcGameSettings, band_pu: Interval) -> None:
        links = settings.neighbours
        self.conductance = settings.conductance_pu
        self._band_pu = band_pu
        self._alpha, self._gamma = settings.alpha, settings.gamma
        self._anchor = 2 * settings.voltage_weight * settings.voltage_ref_pu
        self._conductances = [settings.base_ohm / link.r_ohm for link in links]
        self._limited_lines = [
            (index, link.node, link.r_ohm * link.max_current_a / settings.base_voltage_v)
            for index, link in enumerate(links)
            if link.max_current_a is not None
        ]

    def voltage_at(self, export: float, voltages_pu: Sequence[float]) -> float | None:
        """At which the lines carry `export` away. None if they cannot bring that much in."""
        pull = self._pull(voltages_pu)
        square = pull * pull + 4 * self.conductance * export
        return (pull + sqrt(square)) / (2 * self.conductance) if square >= 0 else None

    def export_at(self, voltage_pu: float, voltages_pu: Sequence[float]) -> float:
        return voltage_pu * (self.conductance * voltage_pu - self._pull(voltages_pu))

    def respond(self, voltages_pu: Sequence[float], powered_pu: Interval) -> Move:
        """`powered_pu` are the voltages at the converter's least and most power.

        Where limits conflict, the band gives way to the currents, and both to the power.
        """
        allowed, conflict = self._band_pu, None
        for index, name, drop_pu in self._limited_lines:
            far_pu = voltages_pu[index]
            allowed, gap_pu = _narrowed(allowed, (far_pu - drop_pu, far_pu + drop_pu))
            if gap_pu > _NEGLIGIBLE_PU:
                conflict = f"the current to {name} cannot be kept within the band and other limits"
        (low_pu, high_pu), gap_pu = _narrowed(allowed, powered_pu)
        if gap_pu > _NEGLIGIBLE_PU and conflict is None:
            side = "most" if high_pu < allowed[0] else "least"
            conflict = f"at its {side} power it cannot keep the voltage band or a current limit"
        slope = self._anchor + self._gamma * self._pull(voltages_pu)
        if self._alpha > 0:
            wanted_pu = slope / (2 * self._alpha)
        else:  # a concave cost is lowest at one end; its stationary point is a maximum
            wanted_pu = inf if self._alpha * (low_pu + high_pu) < slope else -inf
        return Move(clip(wanted_pu, low_pu, high_pu), clip(wanted_pu, *allowed), conflict)

    def _pull(self, voltages_pu: Sequence[float]) -> float:
        return sum([g * u for g, u in zip(self._conductances, voltages_pu, strict=True)])


def _narrowed(interval: Interval, firm: Interval) -> tuple[Interval, float]:
    """The overlap, or else the nearest point of `firm`; and the gap between the two."""
    gap_pu = max(interval[0] - firm[1], firm[0] - interval[1])
    return (clip(interval[0], *firm), clip(interval[1], *firm)), gap_pu
