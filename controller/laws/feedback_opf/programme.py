"""One cycle's quadratic programme: the cheapest P, Q and battery power that keep linear limits.

Powers are in units of the fleet's rating, and so is the cost: curtailing it all costs 1.
"""

from dataclasses import dataclass, replace

import numpy as np
import piqp
from scipy import sparse

from controller.laws.feedback_opf.arrays import Floats, Indices, Mask
from controller.laws.feedback_opf.chaining import chained
from protocols.errors import VoltmeshError

__all__ = ["WORST_COST", "Indices", "Programme", "at_ease", "energy_cost", "injected", "solve"]

# For generation, Q, charging and discharging. Charging is dearer than any Q, and far cheaper than
# curtailing. Discharging is so dear that only a limit is worth it.
_PRICES = np.array([-1.0, 0.0, 0.05, 3.0])
_SIGNS = np.array([1.0, 1.0, -1.0, 1.0])
_EFFORT_COST = 0.01  # on squares, so that there is one answer and equals are treated alike
_CHANGE_COST = 0.05  # on the squared distance from the last answer
_VIOLATION_COST = 1000.0  # for each p.u., of a limit that has no price of its own
WORST_COST = 3000.0  # for each p.u. of the worst among the pooled limits
_LIMIT_SCALE = 100.0  # limits go to the solver in per cent, near the size of its other numbers
_HALF_SIDES = 48  # of the polygon in the rating circle, which gives away 0.05% at most
_HALF_ANGLE = np.pi / _HALF_SIDES / 2
_NORMALS = _HALF_ANGLE * np.arange(1, 4 * _HALF_SIDES, 2)
# A large fleet gets only the sides near each inverter's last answer, and a few of the others.
_LARGE_FLEET = 48
_NEAR_SIDES, _SPARSE_SIDES = 2.5, 6
_FARTHEST_PU = 0.5  # pooled limits keep their order up to this far out of reach
_NO_ROOM = 1e-5  # of a rating; an interior-point method needs room between bounds
_SHARING_ROUNDS = 4

_Entries = tuple[Floats, Indices, Indices]  # values, rows and columns


@dataclass(frozen=True)
class Programme:
    """`low`, `high` and `last` are by inverter: generation, Q, charging, and maybe discharging."""

    rating: Floats
    low: Floats
    high: Floats
    last: Floats
    # The limits: floor <= slopes @ [P, Q] <= ceiling, where P is what the terminals give.
    slopes: Floats
    floor: Floats
    ceiling: Floats
    # Inverters with the same group, unless that is -1, generate the same fraction of `peak`.
    group: Indices
    peak: Floats
    price: Floats | None = None  # by limit, of exceeding it
    is_pooled: Mask | None = None  # by limit: the worst excess among these costs extra
    q_per_p: Floats | None = None  # by inverter: |Q| is at most this times P, unless it is infinite

    def violations(self, answer: Floats) -> Floats:
        """By limit; negative where there is room."""
        levels = self.slopes @ injected(answer).ravel()
        outside: Floats = np.maximum(levels - self.ceiling, self.floor - levels)
        return outside

    def terms(self) -> tuple[Floats, Mask]:
        """Each limit's price, and whether it is pooled."""
        count = len(self.ceiling)
        price = np.full(count, _VIOLATION_COST) if self.price is None else self.price
        return price, np.zeros(count, dtype=bool) if self.is_pooled is None else self.is_pooled

    def with_ceilings(
        self, slopes: Floats, ceiling: Floats, price: float, is_pooled: bool
    ) -> "Programme":
        count, (prices, pooled) = len(ceiling), self.terms()
        return replace(
            self,
            slopes=np.concatenate([self.slopes, slopes]),
            floor=np.concatenate([self.floor, np.full(count, -np.inf)]),
            ceiling=np.concatenate([self.ceiling, ceiling]),
            price=np.concatenate([prices, np.full(count, price)]),
            is_pooled=np.concatenate([pooled, np.full(count, is_pooled)]),
        )


def injected(answer: Floats) -> Floats:
    """P and Q at the terminals."""
    return np.array([answer[0] - answer[2] + answer[3:].sum(axis=0), answer[1]])


def energy_cost(answer: Floats) -> float:
    """Without the small costs on squares."""
    return float(_PRICES[: len(answer)] @ answer.sum(axis=1))


def solve(programme: Programme) -> Floats:
    """The rows of `low`. Whoever has less sun than its group's share gives all that it has."""
    low, high, group = programme.low.copy(), programme.high, programme.group.copy()
    answer = at_ease(programme)
    if (programme.violations(answer) <= 0).all():
        return answer
    for _ in range(_SHARING_ROUNDS):
        answer = _Levers(replace(programme, low=low, group=group)).best()
        is_short = answer[0] >= high[0] - _NO_ROOM * programme.rating
        if not (is_short & (group >= 0)).any() or np.allclose(answer[0], high[0], 0, 1e-9):
            break
        is_short &= group >= 0
        low[0, is_short], group[is_short] = high[0, is_short], -1
    return np.clip(answer, programme.low, high)


def at_ease(programme: Programme) -> Floats:
    """The answer if no limit binds: all the sun, idle batteries, and Q on its way to zero."""
    answer = programme.low.copy()
    answer[0] = programme.high[0]
    room = _room_for_q(programme, answer[0])
    answer[1] = (programme.last[1] * _CHANGE_COST / (_CHANGE_COST + _EFFORT_COST)).clip(-room, room)
    return answer.clip(programme.low, programme.high)


def _room_for_q(programme: Programme, p: Floats) -> Floats:
    room: Floats = np.sqrt(np.maximum(programme.rating**2 - p**2, 0.0))
    if programme.q_per_p is None:
        return room
    return np.minimum(room, programme.q_per_p * np.maximum(p, 1e-30))


class _Levers:
    """The programme in the variables that are free to move, each of about unit size."""

    def __init__(self, programme: Programme) -> None:
        self._programme = programme
        rating, count, kinds = programme.rating, len(programme.rating), len(programme.low)
        low, high = programme.low.copy(), programme.high.copy()
        is_free = high - low > _NO_ROOM * rating
        # Where P cannot move, the circle is only a bound on Q.
        moves_p = is_free[0] | is_free[2:].any(axis=0)
        room = np.where(moves_p | ~is_free[1], rating, _room_for_q(programme, high[0]))
        low[1], high[1] = np.maximum(low[1], -room), np.minimum(high[1], room)
        is_free[1] = high[1] - low[1] > _NO_ROOM * rating
        self._fixed = np.where(is_free, 0.0, [high[0], (low[1] + high[1]) / 2, *low[2:]])
        self._base = injected(self._fixed).ravel()

        shares = programme.group >= 0
        label, unit = np.arange(kinds * count).reshape(kinds, count), np.tile(rating, (kinds, 1))
        label[0, shares], unit[0, shares] = -1 - programme.group[shares], programme.peak[shares]
        labels, lever = np.unique(label[is_free], return_inverse=True)
        size, unit = len(labels), unit[is_free]
        self._lower, self._upper = np.full(size, np.inf), np.full(size, -np.inf)
        np.minimum.at(self._lower, lever, low[is_free] / unit)
        np.maximum.at(self._upper, lever, high[is_free] / unit)
        self._is_free, self._lever, self._unit = is_free, lever, unit

        kind, inverter = np.nonzero(is_free)
        linear = (_PRICES[:kinds, None] - _CHANGE_COST * programme.last / rating)[is_free] * unit
        self._linear = np.bincount(lever, linear, size)
        square = (_EFFORT_COST + _CHANGE_COST) * unit**2 / rating[inverter]
        self._square = np.bincount(lever, square, size)

        # Each free variable adds `_effect` times its lever to one entry of [P, Q].
        self._entry, self._effect = inverter + count * (kind == 1), _SIGNS[kind] * unit
        most_p = high[0] + high[3:].sum(axis=0)
        self._sides = _sides(programme, low[0] - high[2], most_p, moves_p & is_free[1])

    def _side_rows(self) -> tuple[_Entries, Floats]:
        """The inverters' own limits on P and Q together, in the levers."""
        inverter, by_p, by_q, reach = self._sides
        count, is_free = len(self._programme.rating), self._is_free
        variable = np.full(is_free.shape, -1)
        variable[is_free] = np.arange(len(self._lever))
        kind, row = np.nonzero(is_free[:, inverter])
        own = variable[kind, inverter[row]]
        values = np.where(kind == 1, by_q[row], by_p[row]) * self._effect[own]
        room = reach - by_p * self._base[inverter] - by_q * self._base[inverter + count]
        return (values, row, self._lever[own]), room

    def _limit_rows(self) -> tuple[Floats, Floats, Floats, Mask]:
        """Slopes by free variable, room, price and pooling. A floor becomes a ceiling."""
        programme = self._programme
        bounds = np.concatenate([programme.ceiling, -programme.floor])
        is_bound = np.isfinite(bounds)
        slopes = np.concatenate([programme.slopes, -programme.slopes])[is_bound]
        price, is_pooled = (np.tile(term, 2)[is_bound] for term in programme.terms())
        moved = _LIMIT_SCALE * slopes[:, self._entry] * self._effect
        # How far a limit lies out of reach changes no answer, and would only blunt the solver.
        reach = np.abs(moved) @ np.maximum(self._upper, -self._lower)[self._lever] + 1
        room = _LIMIT_SCALE * (bounds[is_bound] - slopes @ self._base)
        room = np.clip(room, -reach - _LIMIT_SCALE * _FARTHEST_PU * is_pooled, reach)
        return moved, room, price, is_pooled

    def best(self) -> Floats:
        """The solver's variables: the levers, each limit's slack, the worst slack, and levels."""
        answer, size = self._fixed.copy(), len(self._linear)
        if not size:
            return answer
        moved, room, price, is_pooled = self._limit_rows()
        chain = chained(moved)
        # The chained rows are exact at the last answer, and so wherever the law comes to rest.
        last = self._programme.last[self._is_free] / self._unit
        room[chain.rows] += (chain.slopes - moved[chain.rows]) @ last
        moved[chain.rows] = 0.0

        limits, links = np.arange(len(room)), np.arange(len(chain.rows))
        pooled, worst = np.flatnonzero(is_pooled), size + len(limits)
        levels, total = worst + 1 + links, worst + 1 + len(links)
        (side_values, side_rows, side_levers), side_room = self._side_rows()
        pool_rows = len(limits) + np.arange(len(pooled))
        ceilings = np.concatenate([room, np.zeros(len(pooled)), side_room])
        inequalities = [
            self._in_levers(moved),
            (chain.scales, chain.rows, levels),
            (-np.ones(len(limits)), limits, size + limits),
            (np.ones(len(pooled)), pool_rows, size + pooled),
            (-np.ones(len(pooled)), pool_rows, np.full(len(pooled), worst)),
            (side_values, len(limits) + len(pooled) + side_rows, side_levers),
        ]
        equalities = [
            self._in_levers(chain.differences),
            (chain.factors, links, levels[chain.parents]),
            (-np.ones(len(links)), links, levels),
        ]
        square, linear, lower = np.zeros((3, total))
        upper, diagonal = np.full(total, np.inf), np.arange(total + 1)
        square[:size], lower[:size], upper[:size] = self._square, self._lower, self._upper
        linear[:size], linear[size : worst + 1] = self._linear, np.append(price, WORST_COST)
        linear[size:] /= _LIMIT_SCALE
        lower[levels] = -np.inf
        found = _minimise(
            P=sparse.csc_matrix((square, diagonal[:-1], diagonal)),
            c=linear,
            A=_matrix(equalities, len(links), total) if len(links) else None,
            b=np.zeros(len(links)) if len(links) else None,
            G=_matrix(inequalities, len(ceilings), total),
            h_u=ceilings,
            x_l=lower,
            x_u=upper,
        )
        answer[self._is_free] = found[self._lever] * self._unit
        return answer

    def _in_levers(self, by_variable: Floats) -> _Entries:
        rows, own = np.nonzero(by_variable)
        return by_variable[rows, own], rows, self._lever[own]


def _matrix(entries: list[_Entries], rows: int, columns: int) -> sparse.csc_matrix:
    values, *places = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csc_matrix((values, places), shape=(rows, columns))


def _sides(
    programme: Programme, least_p: Floats, most_p: Floats, wanted: Mask
) -> tuple[Indices, Floats, Floats, Floats]:
    """Limits a P + b Q <= c, as each one's inverter, a, b and c.

    They are the sides of each polygon that its P can reach, and those of a least power factor.
    """
    rating = programme.rating
    ends = np.cos([_NORMALS - _HALF_ANGLE, _NORMALS + _HALF_ANGLE])
    reached = (ends.min(axis=0) < (most_p / rating)[:, None]) & (
        ends.max(axis=0) > (least_p / rating)[:, None] + 1e-9
    )
    if len(rating) > _LARGE_FLEET:
        p, q = injected(programme.last)
        is_near = np.cos(_NORMALS - np.arctan2(q, p)[:, None]) > np.cos(
            2 * _HALF_ANGLE * _NEAR_SIDES
        )
        reached &= is_near | (np.arange(len(_NORMALS)) % _SPARSE_SIDES == _SPARSE_SIDES // 2)
    inverter, side = np.nonzero(reached & wanted[:, None])
    by_p, by_q = np.cos(_NORMALS[side]), np.sin(_NORMALS[side])
    reach = np.full(len(side), np.cos(_HALF_ANGLE))
    if programme.q_per_p is not None and len(
        tied := np.flatnonzero(wanted & np.isfinite(programme.q_per_p))
    ):
        slope, ones = programme.q_per_p[tied], np.ones(len(tied))
        # An inverter that can only draw power must still have an answer.
        slack = slope * np.maximum(-most_p[tied], 0.0) / rating[tied] + _NO_ROOM
        inverter, reach = np.r_[inverter, tied, tied], np.r_[reach, slack, slack]
        by_p, by_q = np.r_[by_p, -slope, -slope], np.r_[by_q, ones, -ones]
    return inverter, by_p / rating[inverter], by_q / rating[inverter], reach


def _minimise(**problem: object) -> Floats:
    for tolerance, scalings in ((1e-8, 10), (1e-8, 0), (1e-5, 10)):
        solver = piqp.SparseSolver()
        solver.settings.preconditioner_iter = scalings
        solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
        solver.setup(**problem)
        if (status := solver.solve()) == piqp.PIQP_SOLVED:
            return np.array(solver.result.x)
    raise VoltmeshError(f"the solver stopped with {status.name}")
