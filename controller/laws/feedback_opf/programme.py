"""One cycle's quadratic programme: the cheapest P, Q and charging that keep the linear limits.

Powers are in units of the fleet's rating, and so is the cost: curtailing it all costs 1.
"""

from dataclasses import dataclass, replace

import numpy as np
import piqp
from numpy.typing import NDArray
from scipy import sparse

from controller.laws.feedback_opf.observer import Floats
from protocols.errors import VoltmeshError

Indices = NDArray[np.intp]

_CHARGING_COST = 0.05  # dearer than any Q, and far cheaper than curtailing
_EFFORT_COST = 0.01  # on squares, so that there is one answer and equals are treated alike
_CHANGE_COST = 0.05  # on the squared distance from the last answer
_VIOLATION_COST = 1000.0  # for each p.u., of each limit
_LIMIT_SCALE = 100.0  # limits go to the solver in per cent, near the size of its other numbers
_HALF_SIDES = 48  # of the polygon in the rating circle, which gives away 0.05% at most
_HALF_ANGLE = np.pi / _HALF_SIDES / 2
_NORMALS = _HALF_ANGLE * np.arange(1, 4 * _HALF_SIDES, 2)
_NO_ROOM = 1e-5  # of a rating; an interior-point method needs room between bounds
_LIMITS_AT_ONCE = 16
_NEAR_PU = 0.002
_SHARING_ROUNDS = 4


@dataclass(frozen=True)
class Programme:
    """`low`, `high` and `last` have three rows, each by inverter: generation, Q, and charging."""

    rating: Floats
    low: Floats
    high: Floats
    last: Floats
    # The limits: floor <= slopes @ [P, Q] <= ceiling, where P is generation less charging.
    slopes: Floats
    floor: Floats
    ceiling: Floats
    # Inverters with the same group, unless that is -1, generate the same fraction of `peak`.
    group: Indices
    peak: Floats

    def violations(self, answer: Floats) -> Floats:
        """By limit; negative where there is room."""
        levels = self.slopes @ np.concatenate([answer[0] - answer[2], answer[1]])
        outside: Floats = np.maximum(levels - self.ceiling, self.floor - levels)
        return outside


def solve(programme: Programme) -> Floats:
    """Generation, Q and charging. Whoever has less sun than its group's share gives all it has."""
    low, high, group = programme.low.copy(), programme.high, programme.group.copy()
    for _ in range(_SHARING_ROUNDS):
        answer = _solve_by_adding_limits(replace(programme, low=low, group=group))
        is_short = answer[0] >= high[0] - _NO_ROOM * programme.rating
        if not (is_short & (group >= 0)).any() or np.allclose(answer[0], high[0], 0, 1e-9):
            break
        is_short &= group >= 0
        low[0, is_short], group[is_short] = high[0, is_short], -1
    return np.clip(answer, programme.low, high)


def _solve_by_adding_limits(programme: Programme) -> Floats:
    """Few limits ever bind, and each is a dense row, so they join only once they are violated."""
    answer = _at_ease(programme)
    fits = np.hypot(answer[0] - answer[2], answer[1]) <= programme.rating
    if fits.all() and (programme.violations(answer) <= 0).all():
        return answer
    levers = _Levers(programme)
    chosen = np.zeros(len(programme.slopes), dtype=bool)
    outside = programme.violations(programme.last)
    if not (outside > -_NEAR_PU).any():
        outside = programme.violations(answer)
    while True:
        worst = np.argsort(-outside)[: max(_LIMITS_AT_ONCE, 2 * int(chosen.sum()))]
        chosen[worst[outside[worst] > -_NEAR_PU]] = True
        answer = levers.best(np.flatnonzero(chosen))
        outside = np.where(chosen, -np.inf, programme.violations(answer))
        if not (outside > 1e-6).any():
            return answer


def _at_ease(programme: Programme) -> Floats:
    """The answer if no limit binds: all the sun, no charging, and Q on its way to zero."""
    q = programme.last[1] * _CHANGE_COST / (_CHANGE_COST + _EFFORT_COST)
    wished = np.array([programme.high[0], q, programme.low[2]])
    return wished.clip(programme.low, programme.high)


class _Levers:
    """The programme in the variables that are free to move, each of about unit size."""

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        rating, count = programme.rating, len(programme.rating)
        low, high = programme.low.copy(), programme.high.copy()
        is_free = high - low > _NO_ROOM * rating
        # Where P cannot move, the circle is only a bound on Q.
        moves_p = is_free[0] | is_free[2]
        room = np.where(moves_p, rating, np.sqrt(np.maximum(rating**2 - high[0] ** 2, 0.0)))
        low[1], high[1] = np.maximum(low[1], -room), np.minimum(high[1], room)
        is_free[1] = high[1] - low[1] > _NO_ROOM * rating
        self._fixed = np.where(is_free, 0.0, [high[0], (low[1] + high[1]) / 2, low[2]])

        shares = programme.group >= 0
        label, unit = np.arange(3 * count).reshape(3, count), np.tile(rating, (3, 1))
        label[0, shares], unit[0, shares] = -1 - programme.group[shares], programme.peak[shares]
        labels, lever = np.unique(label[is_free], return_inverse=True)
        size, unit = len(labels), unit[is_free]
        self._lower, self._upper = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(self._lower, lever, low[is_free] / unit)
        np.maximum.at(self._upper, lever, high[is_free] / unit)
        self._is_free, self._lever, self._unit = is_free, lever, unit

        kind, inverter = np.nonzero(is_free)
        price = np.array([-1.0, 0.0, _CHARGING_COST])[:, None]
        linear = (price - _CHANGE_COST * programme.last / rating)[is_free] * unit
        self._linear = np.bincount(lever, linear, size)
        square = (_EFFORT_COST + _CHANGE_COST) * unit**2 / rating[inverter]
        self._square = np.bincount(lever, square, size)

        # From levers to [P, Q].
        self._effect = sparse.csr_matrix(
            (np.where(kind == 2, -unit, unit), (inverter + count * (kind == 1), lever)),
            shape=(2 * count, size),
        )
        self._base = np.concatenate([self._fixed[0] - self._fixed[2], self._fixed[1]])
        sides = _polygons(rating, low[0] - high[2], high[0], moves_p & is_free[1])
        self._sides = (sides @ self._effect).tocoo()
        self._reach = np.cos(_HALF_ANGLE) - sides @ self._base

    def best(self, limits: Indices) -> Floats:
        """Each of these limits gets a slack on either side."""
        programme, answer, size = self._programme, self._fixed.copy(), len(self._linear)
        if not size:
            return answer
        slopes, slacks = programme.slopes[limits], 2 * len(limits)
        levels, moved = slopes @ self._base, _LIMIT_SCALE * (slopes @ self._effect)
        # Floor and ceiling cross where phases lie further apart than the band is wide.
        block = np.hstack([np.vstack([moved, -moved]), -np.eye(slacks)])
        room = np.concatenate(
            [programme.ceiling[limits] - levels, levels - programme.floor[limits]]
        )
        # How far a limit lies out of reach changes no answer, and would only blunt the solver.
        reach = np.tile(np.abs(moved) @ np.maximum(self._upper, -self._lower), 2) + 1
        room = np.clip(_LIMIT_SCALE * room, -reach, reach)
        rows, columns = np.nonzero(block)
        sides = self._sides
        places = (np.r_[rows, slacks + sides.row], np.r_[columns, sides.col])
        total = size + slacks
        diagonal = np.arange(total + 1)
        found = _minimise(
            P=sparse.csc_matrix((np.r_[self._square, np.zeros(slacks)], diagonal[:-1], diagonal)),
            c=np.r_[self._linear, np.full(slacks, _VIOLATION_COST / _LIMIT_SCALE)],
            G=sparse.csc_matrix(
                (np.r_[block[rows, columns], sides.data], places),
                shape=(slacks + sides.shape[0], total),
            ),
            h_u=np.r_[room, self._reach],
            x_l=np.r_[self._lower, np.zeros(slacks)],
            x_u=np.r_[self._upper, np.full(slacks, np.inf)],
        )
        answer[self._is_free] = found[self._lever] * self._unit
        return answer


def _polygons(
    rating: Floats, least_p: Floats, most_p: Floats, wanted: NDArray[np.bool_]
) -> sparse.csr_matrix:
    """The normals in [P, Q] of those sides of each inverter's polygon that its P can reach."""
    count = len(rating)
    ends = np.cos([_NORMALS - _HALF_ANGLE, _NORMALS + _HALF_ANGLE])
    reached = (ends.min(axis=0) < (most_p / rating)[:, None]) & (
        ends.max(axis=0) > (least_p / rating)[:, None] + 1e-9
    )
    inverter, side = np.nonzero(reached & wanted[:, None])
    normals = np.c_[np.cos(_NORMALS[side]), np.sin(_NORMALS[side])] / rating[inverter, None]
    columns = np.c_[inverter, inverter + count]
    return sparse.csr_matrix(
        (normals.ravel(), columns.ravel(), 2 * np.arange(len(side) + 1)),
        shape=(len(side), 2 * count),
    )


def _minimise(**problem: object) -> Floats:
    for tolerance in (1e-8, 1e-5):
        solver = piqp.SparseSolver()
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
        solver.setup(**problem)
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise VoltmeshError(f"the solver stopped with {status.name}")
