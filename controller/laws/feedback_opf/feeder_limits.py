"""The band at every bus and phase, and the rating of every branch, made linear at the estimate."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Set
from typing import Any

import numpy as np

from controller.laws.feedback_opf.arrays import Complexes, Floats, Indices
from controller.laws.feedback_opf.circuit import Circuit, Slopes
from controller.laws.feedback_opf.model import POWER_PU, Cuts, Kind, worst_first
from controller.laws.network import EARTH

_CROWD = 24  # with more limits near than this, only the peaks of the voltage profile join at first
_TIE_PU = 1e-10
_SIDES = 96  # of the polygon around a rated current's circle, which adds 0.05% at most
_SIDES_AT_ONCE = np.array([0, -1, 1, -4, 4])
_LEAST_GRIP = 0.15  # VA in a branch for each VA of an inverter: with less, its rating is not ours
_NO_GRIP = 0.005  # a smaller slope is left out, which keeps the row sparse
_KEPT_ROWS = 3000


class Effects:
    """What a change of the inverters' powers does to the circuit's voltages, at one state."""

    def __init__(self, slopes: Slopes, by_inverter: Any) -> None:
        self.slopes, self._by_inverter = slopes, by_inverter
        self._last: tuple[Floats, Complexes] | None = None
        self._rows: dict[Hashable, Floats] = {}

    def voltages(self, change: Floats) -> Complexes:
        if self._last is None or self._last[0] is not change:
            self._last = change, self.slopes.forward(self._by_inverter @ change)
        return self._last[1]

    def rows(self, keys: list[Any], rows_of: Callable[[list[Any]], Complexes]) -> Floats:
        """Slopes by the inverters' powers. `rows_of` gives what `Slopes.backward` takes."""
        if len(self._rows) > _KEPT_ROWS:
            self._rows = {}
        if missing := [key for key in keys if key not in self._rows]:
            found = self._by_inverter.T @ self.slopes.backward(rows_of(missing))
            self._rows.update(zip(missing, np.ascontiguousarray(found.T), strict=True))
        return np.array([self._rows[key] for key in keys])


class VoltageLimits:
    """The ceiling of each watched leg, then the floor of each."""

    kind: Kind = "voltage"
    price = 100.0
    is_pooled = True

    def __init__(
        self, circuit: Circuit, by_inverter: Any, watched: Indices, nodes: dict[int, str]
    ) -> None:
        self._circuit, self._by_inverter = circuit, by_inverter
        self.watched, self._nodes = watched, nodes
        self._effects = Effects(circuit.slopes, by_inverter)
        self._across = circuit.across[watched]
        legs = [circuit.network.legs[at] for at in watched]
        by_bus: defaultdict[str, dict[str, int]] = defaultdict(dict)
        for at, leg in enumerate(legs):
            by_bus[leg.bus][leg.phase] = at
        pairs = [
            (at, by_bus[other][phase])
            for element in circuit.network.elements
            for other in element.buses[1:]
            for phase, at in by_bus[element.buses[0]].items()
            if phase in by_bus[other]
        ]
        ends = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        self._neighbours = np.hstack([ends, ends + len(legs)])

    def stand_at(self, low_pu: Floats, high_pu: Floats, band_pu: tuple[float, float]) -> None:
        """The lowest and highest that each leg's voltage is taken to be now."""
        circuit, watched = self._circuit, self.watched
        if self._effects.slopes is not circuit.slopes:
            self._effects = Effects(circuit.slopes, self._by_inverter)
        scale = np.maximum(circuit.leg_pu[watched], 1e-9) * circuit.nominal_v[watched] ** 2
        self._turn = np.conj(circuit.leg_v[watched]) / scale
        self._now = np.concatenate([high_pu[watched] - band_pu[1], band_pu[0] - low_pu[watched]])

    def excess(self, change: Floats) -> Floats:
        rise_pu = (self._turn * (self._across @ self._effects.voltages(change))).real
        rise_pu *= self._circuit.load_factor
        excess: Floats = self._now + np.concatenate([rise_pu, -rise_pu])
        return excess

    def cuts(
        self, change: Floats, taken: Set[Hashable], within_pu: float, most: int
    ) -> Cuts | None:
        excess = self.excess(change)
        if (excess > -within_pu).sum() > _CROWD:
            one, other = self._neighbours
            open_excess = excess.copy()
            open_excess[np.array(list(taken), dtype=np.intp)] = -np.inf
            excess[np.where(open_excess[one] + _TIE_PU < open_excess[other], one, other)] = -np.inf
        limits = worst_first(excess, taken, within_pu, most)
        if not len(limits):
            return None
        is_floor, legs = np.divmod(limits, len(self.watched))
        slopes = self._circuit.load_factor * self._effects.rows(
            legs.tolist(), lambda at: self._across[at].toarray() * self._turn[at, None]
        )
        return Cuts(limits.tolist(), slopes * (1 - 2 * is_floor)[:, None], -self._now[limits])

    def place(self, limit: int) -> str:
        at = int(self.watched[limit % len(self.watched)])
        leg = self._circuit.network.legs[at]
        place = self._nodes.get(at) or f"bus {leg.bus}"
        return f"phase {leg.phase} of {place}" if leg.phase else place


class RatingLimits:
    """Each rated current must stay in a circle, and the sides of a polygon stand for that.

    One tangent would not do: it moves with the current, and the orders would chase it.

    The slopes are those of the unloaded circuit, which has no losses. With the true ones, the
    cheapest way to relieve a transformer would be to heat the cables with opposing Q.
    """

    kind: Kind = "rating"
    price = 100.0
    is_pooled = False

    def __init__(self, circuit: Circuit, by_inverter: Any, fleet_va: float) -> None:
        """`circuit` must still have the taps of its start."""
        self._circuit, self._effects = circuit, Effects(circuit.unloaded, by_inverter)
        rated = [
            (at, circuit.first_terminal[at] + place, rated_a)
            for at, element in enumerate(circuit.network.elements)
            for place, rated_a in enumerate(element.rated_a)
            if rated_a and element.points[place] != EARTH
        ]
        table = np.array(rated).reshape(-1, 3).T
        self.elements, self._terminals = table[:2].astype(np.intp)
        self._rated_a = table[2]
        self._points = circuit.terminal_points[self._terminals]
        self._unloaded_v = circuit.unloaded_v[self._points]
        self._untapped = circuit.terminals[self._terminals].multiply(1 / table[2, :, None]).tocsr()
        self._rated_va = np.maximum(self._rated_a * np.abs(self._unloaded_v), 1.0)
        self._to_pu = POWER_PU * np.maximum(self._rated_va / fleet_va, 1.0)
        # Both ends of a line carry nearly the same current, so only the worse one gets cuts.
        self._firsts = np.flatnonzero(np.diff(self.elements, prepend=-1))
        self._counts = np.diff(self._firsts, append=len(self.elements))
        self._is_beyond_us = np.zeros(len(rated), dtype=bool)
        self.loading: Floats = np.zeros(len(rated))

    def of_ratings(self, voltages: Complexes) -> Complexes:
        """The currents that these changes of voltage drive, at the taps of the start."""
        shares: Complexes = self._untapped @ voltages / self._circuit.load_factor
        return shares

    def stand_at(self, doubted: Complexes) -> None:
        """`doubted` is the part of each current that comes from loads which may not be there."""
        currents_a = (self._circuit.terminals @ self._circuit.voltages)[self._terminals]
        estimated = currents_a / (self._circuit.load_factor * self._rated_a)
        self.loading = np.abs(estimated)
        # Turned back by the angle of its voltage, each current lies as in the unloaded circuit.
        turn = np.exp(
            -1j * np.angle(self._circuit.voltages[self._points] * np.conj(self._unloaded_v))
        )
        self._now = np.array([turn * estimated, turn * estimated - doubted])

    def _after(self, change: Floats) -> Complexes:
        currents: Complexes = self._now + self._untapped @ self._effects.voltages(change)
        return currents

    def excess(self, change: Floats) -> Floats:
        excess: Floats = self._to_pu * (np.abs(self._after(change)).max(axis=0) - 1)
        return excess

    def cuts(
        self, change: Floats, taken: Set[Hashable], within_pu: float, most: int
    ) -> Cuts | None:
        currents = self._after(change)
        worse = currents[np.abs(currents).argmax(axis=0), np.arange(currents.shape[1])]
        excess = np.where(self._is_beyond_us, -np.inf, self._to_pu * (np.abs(worse) - 1))
        of_element = np.repeat(np.maximum.reduceat(excess, self._firsts), self._counts)
        sides = np.rint(np.angle(worse) / (2 * np.pi) * _SIDES).astype(np.intp) % _SIDES
        near = np.flatnonzero((excess > -within_pu) & (excess == of_element))
        near = near[[(at, sides[at]) not in taken for at in near.tolist()]] if taken else near
        near = near[np.argsort(-excess[near])[:most]]
        if not len(near):
            return None
        parts = [(at, part) for at in near.tolist() for part in (1, -1j)]
        slopes = self._effects.rows(parts, self._rows_of)
        by_power = slopes[0::2] + 1j * slopes[1::2]
        grips = np.abs(by_power) * self._rated_va[near, None]
        self._is_beyond_us[near] = grips.max(axis=1) < _LEAST_GRIP
        by_power[grips < _NO_GRIP] = 0.0
        wanted = (sides[near, None] + _SIDES_AT_ONCE) % _SIDES
        keys = [
            (row, at, side)
            for row, at in enumerate(near.tolist())
            for side in wanted[row].tolist()
            if (at, side) not in taken and not self._is_beyond_us[at]
        ]
        if not keys:
            return self.cuts(change, taken, within_pu, most)
        rows, limits, side = np.array(keys).T
        turn, to_pu = np.exp(-2j * np.pi * side / _SIDES), self._to_pu[limits]
        room = to_pu * (1 - (self._now[:, limits] * turn).real.max(axis=0))
        return Cuts(
            [key[1:] for key in keys], (by_power[rows] * (turn * to_pu)[:, None]).real, room
        )

    def _rows_of(self, keys: list[tuple[int, complex]]) -> Complexes:
        limits, parts = map(np.array, zip(*keys, strict=True))
        rows: Complexes = self._untapped[limits].toarray() * parts[:, None]
        return rows

    def place(self, limit: int) -> str:
        element = self._circuit.network.elements[self.elements[limit]]
        return f"{element.kind} {element.name}"
