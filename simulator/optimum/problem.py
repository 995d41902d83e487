"""What the optimum minimises and must respect, as the power flow judges it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from simulator.grid.admittance import Complexes, Floats, Indices
from simulator.grid.engine import Flow
from simulator.grid.flow import AcFlow, FlowError
from simulator.grid.model import PHASES, spread
from simulator.grid.slopes import Slopes

# Costs are in units of the fleet's rating. Full Q everywhere costs as much as curtailing 0.005%.
Q_COST = 1e-4
VIOLATION_COST = 1e4  # for each p.u. of the worst voltage
# An overload that no inverter can relieve still moves a little with the voltage. Without a bound on
# its price, the whole fleet would be curtailed for that little.
_W_FOR_A_VA_OF_OVERLOAD = 20.0
_IN_BAND_PU = 1e-6
_WITHIN_RATING_PU = 1e-4
_PERTURBATION = 0.01  # of an inverter's rating


@dataclass(frozen=True)
class Point:
    setpoints: Floats  # P and Q by connection, as fractions of each rating
    voltages_pu: Floats  # those that are watched
    currents_pu: Complexes
    violation_pu: float
    overloads_pu: Floats
    cost: float

    @property
    def is_feasible(self) -> bool:
        is_overloaded = (self.overloads_pu > _WITHIN_RATING_PU).any()
        return self.violation_pu <= _IN_BAND_PU and not is_overloaded


class Problem:
    def __init__(
        self,
        flow: Flow,
        rating_va: Floats,
        p_max_w: Floats,
        q_range_var: tuple[Floats, Floats],
        band_pu: tuple[float, float],
        watches_all_buses: bool,
        respect_ratings: bool,
        conditions: dict[str, Any],
    ) -> None:
        self._flow, self._conditions = flow, conditions
        self.low_pu, self.high_pu = band_pu
        self.unit_va = np.where(rating_va > 0, rating_va, 1.0)
        self.weights = self.unit_va / self.unit_va.sum()
        self.upper = np.array([p_max_w, q_range_var[1]]) / self.unit_va
        self.lower = np.array([0 * p_max_w, q_range_var[0]]) / self.unit_va
        self._watched = _watch(flow, watches_all_buses)
        self._rated = flow.rated_branches[: None if respect_ratings else 0]

    def evaluate(self, setpoints: Floats) -> Point | None:
        """The nearest setpoints within the ratings, judged by the power flow if it converges."""
        setpoints = np.clip(setpoints, self.lower, self.upper)
        setpoints /= np.maximum(np.hypot(*setpoints), 1.0)
        try:
            return self.judge(setpoints, *self._solve(setpoints))
        except FlowError:
            return None

    def judge(self, setpoints: Floats, voltages_pu: Floats, currents_pu: Complexes) -> Point:
        violation_pu = float(self.outside_pu(voltages_pu).max(initial=0.0))
        overloads_pu = np.maximum(np.abs(currents_pu) - 1, 0.0)
        cost = self._cost(setpoints, violation_pu, overloads_pu)
        return Point(setpoints, voltages_pu, currents_pu, violation_pu, overloads_pu, cost)

    def judge_as(self, point: Point, violation_pu: float, overloads_pu: Floats) -> Point:
        """`point`, if it broke the limits by just that much."""
        cost = self._cost(point.setpoints, violation_pu, overloads_pu)
        return replace(point, violation_pu=violation_pu, overloads_pu=overloads_pu, cost=cost)

    def _cost(self, setpoints: Floats, violation_pu: float, overloads_pu: Floats) -> float:
        # Rounding in the power flow must not pass for a violation.
        cost = self.own_cost(setpoints) + VIOLATION_COST * max(violation_pu - 1e-7, 0.0)
        if overloads_pu.any():
            cost += float(self.overload_costs @ np.maximum(overloads_pu - 1e-6, 0.0))
        return cost

    def own_cost(self, setpoints: Floats) -> float:
        return float(self.weights @ (Q_COST / 2 * setpoints[1] ** 2 - setpoints[0]))

    def outside_pu(self, voltages_pu: Floats) -> Floats:
        return np.maximum(voltages_pu - self.high_pu, self.low_pu - voltages_pu)

    @cached_property
    def overload_costs(self) -> Floats:
        """For each rated current, the cost of carrying twice its rating."""
        grid = self._flow.grid
        volts = {bus.name: bus.nominal_voltage_v for bus in grid.buses}
        ratings_va = [
            math.sqrt(3) * max((a or 0.0) * volts[bus] for a, bus in zip(*ends, strict=True))
            for ends in ((b.max_currents_a, (b.from_bus, b.to_bus)) for b in grid.branches)
        ]
        shares: Floats = np.array(ratings_va)[self._rated] / self.unit_va.sum()
        return _W_FOR_A_VA_OF_OVERLOAD * np.where(shares > 0, shares, 1.0)

    def neighbourhoods(self) -> tuple[Indices, Indices]:
        """For each watched voltage and each current, a number that its neighbours share."""
        grid, (buses, phases) = self._flow.grid, np.nonzero(self._watched)
        closed = ((item.from_bus, item.to_bus) for item in grid.branches if item.in_service)
        nearest = spread({at.bus: i for i, at in enumerate(self._flow.connections)}, closed)
        of_buses = np.array([nearest.get(bus.name, -1) for bus in grid.buses])
        of_branches = np.array([nearest.get(item.to_bus, -1) for item in grid.branches], np.intp)
        turns = np.arange(len(self._rated)) - np.searchsorted(self._rated, self._rated)
        of_currents = 3 * of_branches[self._rated] + turns % self._watched.shape[1]
        return 3 * of_buses[buses] + phases, of_currents

    def slopes(self, point: Point) -> Slopes:
        """At `point`, which must be the state that the flow solved last."""
        if not isinstance(self._flow, AcFlow):
            return self._by_perturbation(point)
        whole = self._flow.slopes(self.unit_va)
        voltages = whole.voltages[np.flatnonzero(self._watched)]
        return Slopes(whole.system, whole.inputs, voltages, whole.currents[: len(self._rated)])

    def _by_perturbation(self, point: Point) -> Slopes:
        """For any engine: one solution for each P and each Q that has room to move."""
        count = point.setpoints.size
        voltages = np.zeros((len(point.voltages_pu), count))
        currents = np.zeros((len(point.currents_pu), count), dtype=complex)
        for at in np.flatnonzero(self.upper > self.lower):
            setpoints = point.setpoints.copy()
            step = -math.copysign(_PERTURBATION, setpoints.flat[at])
            setpoints.flat[at] += step
            voltages_pu, currents_pu = self._solve(setpoints)
            voltages[:, at] = (voltages_pu - point.voltages_pu) / step
            currents[:, at] = (currents_pu - point.currents_pu) / step
        same = sparse.eye_array(count, format="csr")
        return Slopes(same, same, voltages, currents)

    def _solve(self, setpoints: Floats) -> tuple[Floats, Complexes]:
        state = self._flow.solve(*setpoints * self.unit_va, **self._conditions)
        phases_pu = state.phase_voltages_pu
        voltages_pu = state.bus_voltage_pu[:, None] if phases_pu is None else phases_pu
        self._watched &= ~np.isnan(voltages_pu)  # a phase that the bus lacks, or no source reaches
        currents_pu = np.zeros(0, dtype=complex) if state.currents_pu is None else state.currents_pu
        return voltages_pu[self._watched], currents_pu[: len(self._rated)]


def _watch(flow: Flow, all_buses: bool) -> NDArray[np.bool_]:
    """Buses x phases: the voltages that must stay in the band."""
    mask = np.full((len(flow.grid.buses), 1 if flow.balanced else 3), all_buses)
    index = flow.grid.bus_indices()
    for item in flow.connections:
        mask[index[item.bus], slice(None) if item.phase is None else PHASES.index(item.phase)] = 1
    return mask
