"""Generators that hold a voltage, which power-grid-model 1.12 lacks.

Each gets an ideal source at its bus, turned to the angle at which it gives Q and no P. Searching
for Q instead would start from a state that a stressed grid cannot reach.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from power_grid_model import ComponentType

from simulator.grid.distances import distances
from simulator.grid.model import Generator, Grid, Source

Floats = NDArray[np.float64]

_SOURCE = ComponentType.source
_STEP_RAD = 1e-5
_LONGEST_TURN_RAD = 0.5
_SETTLED_RAD = 1e-8
_MAX_ROUNDS = 40


def holding_generators(grid: Grid) -> list[Generator]:
    """One for each energised busbar without a source. Any other there keeps its Q."""
    energised = grid.energised_buses()
    units = [u for u in grid.generators if u.voltage_pu is not None and u.bus in energised]
    fed = [source.bus for source in grid.sources]
    first_bus = grid.switched_together([*fed, *(unit.bus for unit in units)])
    return list({u.bus: u for u in units if first_bus[u.bus] == u.bus not in fed}.values())


class VoltageControl:
    """`calculate` solves the model, or a batch of changes to it, and gives its output."""

    def __init__(self, grid: Grid, calculate: Callable[[Any], Any]) -> None:
        self.units = holding_generators(grid)
        self._calculate = calculate
        no_load_deg = _no_load_angles_deg(grid, self.units) if self.units else {}
        held = (Source(u.bus, u.voltage_pu or 1.0, no_load_deg[u.bus]) for u in self.units)
        self.sources = (*grid.sources, *held)
        self._own = slice(len(grid.sources), None)
        self._angles_rad = np.radians([source.angle_deg for source in self.sources])
        self._stiffness: Floats | None = None

    def settle(self, model: Any) -> Any:
        """Newton's method from the last answer. The output, or None if there is none."""
        angles_rad, last_rad = self._angles_rad.copy(), np.inf
        stiffness = self._stiffness
        for _ in range(_MAX_ROUNDS):
            model.update(update_data={_SOURCE: {"u_ref_angle": angles_rad}})
            output = self._calculate(None)
            if stiffness is None:
                stiffness = self._slopes(angles_rad)[1]
            turn_rad = np.linalg.lstsq(stiffness.T, output[_SOURCE]["p"][self._own])[0]
            size_rad = np.abs(turn_rad).max()
            if size_rad < _SETTLED_RAD:
                self._angles_rad, self._stiffness = angles_rad, stiffness
                return output
            angles_rad[self._own] -= turn_rad * min(1.0, _LONGEST_TURN_RAD / size_rad)
            if size_rad > min(0.1 * last_rad, 0.02):  # the slopes have gone stale
                stiffness = None
            last_rad = size_rad
        return None

    def released(self, voltage_slopes: Floats, source_slopes: Floats) -> Floats:
        """Slopes taken at fixed angles, as they are once the angles have followed."""
        by_angle, stiffness = self._slopes(self._angles_rad)
        turns = np.linalg.lstsq(stiffness.T, source_slopes[:, self._own].T)[0]
        slopes: Floats = voltage_slopes - turns.T @ by_angle
        return slopes

    def _slopes(self, angles_rad: Floats) -> tuple[Floats, Floats]:
        """How each of the angles moves the buses' voltages, and these sources' P."""
        batch = np.tile(angles_rad, (len(self.units) + 1, 1))
        batch[:-1, self._own] += _STEP_RAD * np.eye(len(self.units))
        output = self._calculate({_SOURCE: {"u_ref_angle": batch}})
        voltages, p_w = output[ComponentType.node]["u_pu"], output[_SOURCE]["p"][:, self._own]
        return (voltages[:-1] - voltages[-1]) / _STEP_RAD, (p_w[:-1] - p_w[-1]) / _STEP_RAD


def _no_load_angles_deg(grid: Grid, units: list[Generator]) -> dict[str, float]:
    lag_deg = {}
    for item in grid.transformers:
        if item.in_service:
            lag_deg[item.from_bus, item.to_bus] = item.shift_deg
            lag_deg[item.to_bus, item.from_bus] = -item.shift_deg
    source_deg = {source.bus: source.angle_deg for source in grid.sources}
    index, parents = grid.bus_indices(), distances(grid).parents
    angles_deg = {}
    for unit in units:
        bus, angle_deg = unit.bus, 0.0
        while (above := parents[index[bus]]) is not None:
            parent = grid.buses[above].name
            bus, angle_deg = parent, angle_deg - lag_deg.get((parent, bus), 0.0)
        angles_deg[unit.bus] = angle_deg + source_deg[bus]
    return angles_deg
