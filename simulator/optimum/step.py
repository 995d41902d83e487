"""One step of the search: the best setpoints if voltages and currents were linear in them."""

from typing import Any

import numpy as np
import piqp
from numpy.typing import NDArray
from scipy import sparse

from protocols.errors import VoltmeshError
from simulator.grid.admittance import Floats, Indices
from simulator.grid.slopes import Slopes
from simulator.optimum.problem import Q_COST, VIOLATION_COST, Point, Problem

_DAMPING = 1e-5
_PAID = 1e-8  # a limit with a lower price does not bind
_STIFF = 100.0  # ratings of current for 1% of voltage
_LONG_STEPS = 3
_MOST_PASSES = 4  # of the programme in one step
# A step that breaks a limit outside the programme by less than this is not solved again.
_MENDED_LATER_PU, _MENDED_LATER_RATING = 0.005, 0.25
# A rating is a circle. It is its tangent at the present angle, its curvature at its price, and a
# few more tangents for long steps: at fixed angles for an inverter, and turned for a current.
_FIXED_TANGENTS = np.radians([-60, -30, 30, 60])
_TURNED_TANGENTS = np.radians([0, -25, 25, -80, 80, 180])


class StepError(VoltmeshError):
    """The programme for a step has no answer."""


class Stepper:
    """Few limits ever bind, so each joins the programme only once it is violated."""

    def __init__(self, problem: Problem, first: Point) -> None:
        self._problem = problem
        self._neighbourhoods = problem.neighbourhoods()
        self._voltages = np.zeros(len(first.voltages_pu), dtype=bool)
        self._currents = np.zeros(len(first.currents_pu), dtype=bool)
        self._circle_prices = np.zeros(len(problem.weights))
        self._current_prices = np.zeros(len(first.currents_pu))
        self._voltage_prices = np.zeros(len(first.voltages_pu))
        self._steps = 0
        self.damping = _DAMPING  # the cost of moving, which shortens the steps that gain little

    def step(self, point: Point, slopes: Slopes, reach: float) -> Point:
        """The best setpoints within `reach` of `point`, and what the programme expects there."""
        self._steps += 1
        if self._steps <= _LONG_STEPS:  # what the last one violated may be far from binding now
            self._keep_only_binding()
        self._enlist(point)
        for _ in range(_MOST_PASSES):
            change, violation_pu, overloads_pu = self._solve(point, slopes, reach)
            voltages_pu, currents_pu = slopes.times(change)
            target = self._problem.judge(
                point.setpoints + change.reshape(2, -1),
                point.voltages_pu + voltages_pu,
                point.currents_pu + currents_pu,
            )
            is_far_out = (
                target.violation_pu > violation_pu + _MENDED_LATER_PU
                or (target.overloads_pu[~self._currents] > _MENDED_LATER_RATING).any()
            )
            if not is_far_out or not self._enlist(target):
                break
        return self._problem.judge_as(target, violation_pu, overloads_pu)

    def mending_cost(self, point: Point) -> float:
        overloads = float(self._current_prices @ point.overloads_pu)
        return float(self._voltage_prices.sum()) * point.violation_pu + overloads

    def merit(self, point: Point) -> float:
        return self._problem.own_cost(point.setpoints) + self.mending_cost(point)

    def _keep_only_binding(self) -> None:
        self._voltages = self._voltage_prices > _PAID
        self._currents = self._current_prices > _PAID

    def _enlist(self, point: Point) -> bool:
        """Add the worst violation of each neighbourhood: the others mostly share its cause."""
        outside_pu = self._problem.outside_pu(point.voltages_pu)
        outside_pu -= outside_pu[self._voltages].max(initial=0.0)  # only the worst one costs
        of_voltages, of_currents = self._neighbourhoods
        more_voltages = _add_worst(self._voltages, outside_pu, of_voltages)
        return _add_worst(self._currents, point.overloads_pu, of_currents) or more_voltages

    def _solve(
        self, point: Point, slopes: Slopes, reach: float, dense: bool = False
    ) -> tuple[Floats, float, Floats]:
        """The change of the setpoints, and the violation and overloads that are left.

        The variables are the changes of the setpoints, of the states, and of the currents along
        and across their present direction; then the worst violation in per cent, and the overloads.
        """
        problem, setpoints = self._problem, point.setpoints
        weights, count = problem.weights, len(problem.weights)
        voltages, currents = np.flatnonzero(self._voltages), np.flatnonzero(self._currents)
        states, rated = 0 if dense else slopes.system.shape[0], len(currents)
        sizes_pu = np.abs(point.currents_pu[currents])
        turned = sparse.diags_array(np.exp(-1j * np.angle(point.currents_pu[currents])))
        by_state = turned @ sparse.csr_array(slopes.currents[currents])
        flows = _over_variables(slopes, sparse.vstack([by_state.real, by_state.imag]), dense)
        grid = sparse.hstack([-slopes.inputs, slopes.system], "csr")[:states, : 2 * count + states]
        equations = sparse.block_array(
            [[grid, None, sparse.csr_array((states, 1 + rated))], [flows, -_eye(2 * rated), None]]
        )

        angles = np.arctan2(setpoints[1], setpoints[0])
        circles = _normals(np.vstack([angles, np.tile(_FIXED_TANGENTS[:, None], count)]))
        rising = _over_variables(slopes, 100 * slopes.voltages[voltages], dense)
        tangents = _normals(np.tile(_TURNED_TANGENTS[:, None], rated))
        violation = np.full((2 * len(voltages), 1), -1.0)
        overloads = sparse.vstack([-_eye(rated)] * len(_TURNED_TANGENTS))
        rows = sparse.block_array(
            [
                [circles @ sparse.eye_array(2 * count, 2 * count + states), None, None, None],
                [sparse.vstack([rising, -rising]), None, violation, None],
                [None, tangents, None, overloads],
            ]
        )
        limits = [
            1 - circles @ setpoints.ravel(),
            100 * (problem.high_pu - point.voltages_pu[voltages]),
            100 * (point.voltages_pu[voltages] - problem.low_pu),
            1 - np.outer(np.cos(_TURNED_TANGENTS), sizes_pu).ravel(),
        ]

        across = _normals(angles[None, :] + np.pi / 2)
        own = across.T @ sparse.diags_array(self._circle_prices) @ across
        own += sparse.diags_array(np.r_[self.damping * weights, (self.damping + Q_COST) * weights])
        curvatures = self._current_prices[currents] / np.maximum(sizes_pu, 1.0)
        rest = np.r_[np.zeros(states + rated), curvatures, np.zeros(1 + rated)]
        costs = [-weights, Q_COST * weights * setpoints[1], np.zeros(states + 2 * rated)]
        costs += [np.r_[VIOLATION_COST / 100, problem.overload_costs[currents] if rated else []]]
        unbounded = np.full(states + 2 * rated, np.inf)
        lower = np.maximum(problem.lower - setpoints, -reach).ravel()
        upper = np.minimum(problem.upper - setpoints, reach).ravel()
        solution = _solve_qp(
            sparse.block_diag([own, sparse.diags_array(rest)]),
            np.concatenate(costs),
            equations,
            (rows, np.concatenate(limits)),
            np.r_[lower, -unbounded, np.zeros(1 + rated)],
            np.r_[upper, unbounded, np.full(1 + rated, np.inf)],
        )
        if solution is None and dense:
            raise StepError("the solver of the optimum did not converge")
        if solution is None:  # without the states it is slower, but better conditioned
            return self._solve(point, slopes, reach, dense=True)

        answer, prices = solution
        of_circles, of_band, of_currents = np.split(
            prices, np.cumsum([circles.shape[0], 2 * len(voltages)])
        )
        self._circle_prices = of_circles[:count]
        self._voltage_prices[:] = self._current_prices[:] = 0.0
        self._voltage_prices[voltages] = 100 * of_band.reshape(2, -1).sum(axis=0)
        self._current_prices[currents] = of_currents.reshape(len(_TURNED_TANGENTS), -1).sum(axis=0)
        overloads_pu = np.zeros(len(self._currents))
        overloads_pu[currents] = np.maximum(answer[len(answer) - rated :], 0.0)
        return answer[: 2 * count], max(float(answer[-1 - rated]) / 100, 0.0), overloads_pu


def _over_variables(slopes: Slopes, rows: Any, dense: bool) -> Any:
    """Rows that apply to the states, as rows over the setpoints and, unless `dense`, the states.

    The current in a switch or a very short cable is a tiny difference of two voltages, which the
    solver's tolerance would swamp. So such a row applies to the setpoints in any case.
    """
    rows = sparse.csr_array(rows)
    is_direct = dense | (abs(rows).sum(axis=1) > _STIFF)
    placed = sparse.eye_array(rows.shape[0], format="csc")[:, is_direct]
    direct = placed @ sparse.csr_array(slopes.by_setpoints(rows[is_direct]))
    if dense:
        return direct
    return sparse.hstack([direct, sparse.diags_array(1.0 - is_direct) @ rows])


def _add_worst(chosen: NDArray[np.bool_], excess: Floats, groups: Indices) -> bool:
    """Choose one more in every group: that with the largest excess above 0. Was there any?"""
    over = np.flatnonzero((excess > 0) & ~chosen)
    over = over[np.argsort(-excess[over])]
    chosen[over[np.unique(groups[over], return_index=True)[1]]] = True
    return bool(len(over))


def _solve_qp(
    hessian: Any,
    linear: Floats,
    equations: Any,
    limited: tuple[Any, Floats],
    lower: Floats,
    upper: Floats,
) -> tuple[Floats, Floats] | None:
    """The minimum with `equations @ x == 0`, `rows @ x <= limits` and bounds; each row's price."""
    rows, limits = limited
    # An interior-point method needs room between bounds, so what has none stays out, at 0.
    free = np.flatnonzero(upper - lower > 1e-9)
    answer = np.zeros(len(linear))
    # The units are chosen to be alike, and the solver mostly does better without its own scaling.
    for tolerance, scaling_rounds in ((1e-9, 0), (1e-7, 10)):
        solver = piqp.SparseSolver()
        solver.settings.preconditioner_iter, solver.settings.max_iter = scaling_rounds, 100
        solver.settings.iterative_refinement_always_enabled = True
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
        solver.setup(
            P=sparse.csc_matrix(hessian)[:, free][free],
            c=linear[free],
            A=sparse.csc_matrix(equations)[:, free],
            b=np.zeros(equations.shape[0]),
            G=sparse.csc_matrix(rows)[:, free],
            h_u=limits,
            x_l=lower[free],
            x_u=upper[free],
        )
        if solver.solve() == piqp.PIQP_SOLVED:
            answer[free] = solver.result.x
            return answer, np.array(solver.result.z_u)
    return None


def _eye(size: int) -> Any:
    return sparse.eye_array(size, format="coo")


def _normals(angles: Floats) -> Any:
    """One sparse row for each angle: the unit vector in the plane of its column's two variables."""
    count = angles.shape[1]
    rows = np.arange(angles.size)
    columns = np.tile(np.arange(count), len(angles))
    places = (np.r_[rows, rows], np.r_[columns, columns + count])
    values = np.r_[np.cos(angles).ravel(), np.sin(angles).ravel()]
    return sparse.csr_array((values, places), shape=(angles.size, 2 * count))
