"""The centralised AC optimum: the least curtailment that holds the voltage band.

Sequential quadratic programming. Each round takes voltages and their gradients from the AC power
flow itself, and PIQP solves for the next setpoints, so the answer holds on the real equations.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import piqp
from numpy.typing import NDArray
from scipy import sparse

from protocols.errors import VoltmeshError
from simulator.grid.flow import AcFlow, Floats, FlowError
from simulator.grid.model import PHASES

Values = Sequence[float] | Floats

_IN_BAND_PU = 1e-6
_NEAR_BAND_PU = 0.05
# Costs are in units of the fleet's rating. Full Q everywhere costs as much as curtailing 0.005%.
_Q_COST = 1e-4
_VIOLATION_COST = 1e4  # for each p.u. of the worst voltage
_SETTLED_COST = 1e-7
_SAME_SLOPES_PU = 2e-3
_MAX_ROUNDS = 80
_ROUNDS_TO_LAND = 10
_DAMPING = 1e-5
_TRUSTED_PU = 0.03  # the most by which a step may miss the voltages that it expected
_FIXED_TANGENTS = np.radians([-60, -30, 30, 60])
_ROWS_AT_ONCE = 24


@dataclass(frozen=True)
class Optimum:
    p_w: Floats
    q_var: Floats
    curtailed_w: float
    feasible: bool  # if not, these setpoints make the worst violation least


def least_curtailment(
    flow: AcFlow,
    rating_va: Values,
    available_w: Values,
    band_pu: tuple[float, float],
    *,
    watched: Literal["connections", "buses"],
    start: Optimum | None = None,
    q_max_var: Values | None = None,
    q_absorb_max_var: Values | None = None,  # default: `q_max_var`
    **conditions: Any,
) -> Optimum:
    """Setpoints for each connection of `flow`; a meter has a rating of 0.

    `conditions` go to `flow.solve`. Sun beyond an inverter's rating is not counted as curtailed.
    """
    rating = np.asarray(rating_va, dtype=float)
    p_max = np.clip(available_w, 0, rating)
    q_max = rating if q_max_var is None else np.clip(q_max_var, 0, rating)
    q_min = -(q_max if q_absorb_max_var is None else np.clip(q_absorb_max_var, 0, rating))
    mask = _watch(flow, watched)
    problem = _Problem(flow, rating, p_max, (q_min, q_max), band_pu, mask, conditions)
    idle = problem.upper * [[1], [0]]
    best = problem.evaluate(idle)
    if best is None or (best.violation_pu > _IN_BAND_PU and rating.any()):
        warm = [] if start is None else [np.array([start.p_w, start.q_var]) / problem.unit_va]
        best = problem.first_point([*warm, idle, idle * 0])
        best = problem.descend(best)
    p_w, q_var = best.setpoints * problem.unit_va
    p_w = np.where(p_max - p_w < 1e-7 * rating, p_max, p_w)
    return Optimum(p_w, q_var, float((p_max - p_w).sum()), best.violation_pu <= _IN_BAND_PU)


def _watch(flow: AcFlow, watched: str) -> NDArray[np.bool_]:
    """Buses x phases: the voltages that must stay in the band."""
    mask = np.full((len(flow.grid.buses), 1 if flow.balanced else 3), watched == "buses")
    index = flow.grid.bus_indices()
    for item in flow.connections:
        mask[index[item.bus], slice(None) if item.phase is None else PHASES.index(item.phase)] = 1
    mask[~flow.energised] = False
    return mask


@dataclass(frozen=True)
class _Point:
    setpoints: Floats  # P and Q by connection, as fractions of each rating
    voltages_pu: Floats
    violation_pu: float
    cost: float


class _Problem:
    def __init__(
        self,
        flow: AcFlow,
        rating_va: Floats,
        p_max_w: Floats,
        q_range_var: tuple[Floats, Floats],
        band_pu: tuple[float, float],
        watched: NDArray[np.bool_],
        conditions: dict[str, Any],
    ) -> None:
        self.flow, self.watched, self.conditions = flow, watched, conditions
        self.low_pu, self.high_pu = band_pu
        self.unit_va = np.where(rating_va > 0, rating_va, 1.0)
        self.weights = self.unit_va / self.unit_va.sum()
        self.upper = np.array([p_max_w, q_range_var[1]]) / self.unit_va
        self.lower = np.array([0 * p_max_w, q_range_var[0]]) / self.unit_va
        self.circle_prices = np.zeros(len(rating_va))
        self.band_price = 0.0  # the cost of narrowing the band by 1 p.u.
        self.binding = np.zeros(int(watched.sum()), dtype=bool)
        self.linearised: tuple[Floats, Floats] | None = None

    def evaluate(self, setpoints: Floats) -> _Point | None:
        """The nearest setpoints within the ratings, judged by the power flow if it converges."""
        setpoints = np.clip(setpoints, self.lower, self.upper)
        setpoints /= np.maximum(np.hypot(*setpoints), 1.0)
        try:
            result = self.flow.solve(*setpoints * self.unit_va, **self.conditions)
        except FlowError:
            return None
        phases_pu = result.phase_voltages_pu
        voltages = (result.bus_voltage_pu[:, None] if phases_pu is None else phases_pu)[
            self.watched
        ]
        violation_pu = float(self._outside(voltages).max(initial=0.0))
        return _Point(setpoints, voltages, violation_pu, self._cost(setpoints, violation_pu))

    def first_point(self, guesses: list[Floats]) -> _Point:
        """The first guess near the band, else the nearest. Far outside it, gradients mislead."""
        points = []
        for point in filter(None, map(self.evaluate, guesses)):
            if point.violation_pu < _NEAR_BAND_PU:
                return point
            points.append(point)
        points.sort(key=lambda point: point.violation_pu)
        if nearest := next(filter(None, (self.evaluate(p.setpoints) for p in points)), None):
            return nearest
        raise FlowError(
            "the power flow did not converge at full or at no output, so there is no optimum; "
            "the load is probably more than the grid can carry"
        )

    def descend(self, point: _Point) -> _Point:
        """Improve on `point`, which must be the state that the flow solved last."""
        best, reach = point, 2.0
        for rounds_left in range(_MAX_ROUNDS, 0, -1):
            try:
                slopes = self._slopes(point)
            except FlowError:  # on the edge of voltage collapse
                break
            target, slack_pu = self._step(point, slopes, reach)
            promised = self._cost(target, slack_pu)
            if point.cost - promised < _SETTLED_COST and point.cost <= best.cost + _SETTLED_COST:
                break
            length = float(np.abs(target - point.setpoints).max())
            trial = self.evaluate(target)
            if trial is None or _surprise_pu(point, trial, slopes) > _TRUSTED_PU:
                reach = length / 2
                continue
            # A step may land just outside the band, which the next one mends. So it is judged
            # at what mending costs, and only the answer has to be inside.
            hoped = self._merit(point.setpoints, point.violation_pu) - self._merit(target, slack_pu)
            missed = self._merit(target, trial.violation_pu) - self._merit(target, slack_pu)
            if missed > 0.9 * hoped or rounds_left < _ROUNDS_TO_LAND:
                reach = length / 2
            elif missed < 0.5 * hoped:
                reach = max(reach, 2 * length)
            best = min(best, trial, key=lambda each: each.cost)
            point = trial
        return best

    def _outside(self, voltages_pu: Floats) -> Floats:
        return np.maximum(voltages_pu - self.high_pu, self.low_pu - voltages_pu)

    def _cost(self, setpoints: Floats, violation_pu: float) -> float:
        each = _Q_COST / 2 * setpoints[1] ** 2 - setpoints[0]
        # Rounding in the power flow must not pass for a violation.
        return float(self.weights @ each) + _VIOLATION_COST * max(violation_pu - 1e-7, 0.0)

    def _merit(self, setpoints: Floats, violation_pu: float) -> float:
        return self._cost(setpoints, 0.0) + self.band_price * violation_pu

    def _slopes(self, point: _Point) -> Floats:
        """Voltages x setpoints. They take most of the time, so they serve for nearby points too."""
        if self.linearised is not None:
            setpoints, slopes = self.linearised
            if (
                np.abs(slopes * (point.setpoints - setpoints).ravel()).sum(1).max()
                < _SAME_SLOPES_PU
            ):
                return slopes
        by_p_and_q = (
            each[:, self.watched] * self.unit_va[:, None] for each in self.flow.gradients()
        )
        self.linearised = point.setpoints, np.concatenate(list(by_p_and_q)).T
        return self.linearised[1]

    def _step(self, point: _Point, slopes: Floats, reach: float) -> tuple[Floats, float]:
        """The best setpoints within `reach` if voltages were linear, and the violation left.

        Few voltages ever bind, so they join the programme only once they are violated.
        """
        offsets = point.voltages_pu - slopes @ point.setpoints.ravel()
        outside = self._outside(point.voltages_pu) if not self.binding.any() else None
        while True:
            if outside is not None:
                self.binding[np.argsort(-outside)[:_ROWS_AT_ONCE]] = True
            target, slack_pu = self._solve(point, reach, slopes, offsets)
            outside = self._outside(offsets + slopes @ target.ravel())
            outside[self.binding] = -np.inf
            if outside.max() <= slack_pu + 1e-8:
                return target, slack_pu

    def _solve(
        self, point: _Point, reach: float, slopes: Floats, offsets: Floats
    ) -> tuple[Floats, float]:
        """One quadratic programme over all P, all Q, and the worst violation in per cent."""
        count = len(self.weights)
        angles = np.arctan2(point.setpoints[1], point.setpoints[0])
        # Each rating circle is its tangent at the present angle, and its curvature at its price.
        along = _normals(angles[None, :] + np.pi / 2)
        tangents = _normals(np.vstack([angles, np.tile(_FIXED_TANGENTS[:, None], count)]))
        stay = np.r_[_DAMPING * self.weights, _DAMPING * self.weights, 0.0]
        hessian = along.T @ sparse.diags(self.circle_prices) @ along + sparse.diags(
            stay + np.r_[np.zeros(count), _Q_COST * self.weights, 0.0]
        )
        linear = np.r_[-self.weights, np.zeros(count), _VIOLATION_COST / 100]
        linear -= stay * np.r_[point.setpoints.ravel(), 0.0]
        slopes, offsets = 100 * slopes[self.binding], offsets[self.binding]
        voltage_rows = np.c_[np.vstack([slopes, -slopes]), np.full(2 * len(slopes), -1.0)]
        answer, prices = _solve_qp(
            hessian,
            linear,
            sparse.vstack([tangents, sparse.coo_matrix(voltage_rows)]),
            np.r_[
                np.ones(tangents.shape[0]),
                100 * (self.high_pu - offsets),
                100 * (offsets - self.low_pu),
            ],
            np.r_[np.maximum(self.lower, point.setpoints - reach).ravel(), 0.0],
            np.r_[np.minimum(self.upper, point.setpoints + reach).ravel(), np.inf],
        )
        self.circle_prices = prices[:count]
        self.band_price = 100 * float(prices[tangents.shape[0] :].sum())
        return answer[:-1].reshape(2, count), max(float(answer[-1]) / 100, 0.0)


def _surprise_pu(point: _Point, trial: _Point, slopes: Floats) -> float:
    expected_pu = point.voltages_pu + slopes @ (trial.setpoints - point.setpoints).ravel()
    return float(np.abs(trial.voltages_pu - expected_pu).max())


def _solve_qp(
    hessian: Any, linear: Floats, rows: Any, limits: Floats, lower: Floats, upper: Floats
) -> tuple[Floats, Floats]:
    """The minimum subject to `rows @ x <= limits` and the bounds, and each row's price."""
    # An interior-point method needs room between bounds, so what has none stays out.
    free = np.flatnonzero(upper - lower > 1e-6)
    answer = (lower + upper) / 2
    answer[free] = 0
    for tolerance in (1e-9, 1e-6):
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
        solver.setup(
            P=sparse.csc_matrix(hessian)[:, free][free],
            c=linear[free],
            G=sparse.csc_matrix(rows)[:, free],
            h_u=limits - rows @ answer,
            x_l=lower[free],
            x_u=upper[free],
        )
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            answer[free] = solver.result.x
            return answer, np.array(solver.result.z_u)
    raise VoltmeshError(f"the solver of the optimum stopped with {status.name}")


def _normals(angles: Floats) -> Any:
    """One sparse row for each angle: the unit vector in its connection's plane of P and Q."""
    count = angles.shape[1]
    rows = np.arange(angles.size)
    places = (np.r_[rows, rows], np.r_[rows % count, rows % count + count])
    values = np.r_[np.cos(angles).ravel(), np.sin(angles).ravel()]
    return sparse.csr_matrix((values, places), shape=(angles.size, 2 * count + 1))
