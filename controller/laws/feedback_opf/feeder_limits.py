"""The band at every bus and phase, and the rating of every branch, made linear at the estimate."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Set
from typing import Any

import numpy as np

from controller.laws.feedback_opf.arrays import Complexes, Floats, Indices
from controller.laws.feedback_opf.circuit import Circuit
from controller.laws.feedback_opf.model import POWER_PU, Cuts, Kind, worst_first
from controller.laws.network import EARTH

_CROWD = 24  # with more limits near than this, only the peaks of the voltage profile join at first
_TIE_PU = 1e-10
_SIDES = 96  # of the polygon around a rated current's circle, which adds 0.05% at most
_SIDES_AT_ONCE = np.array([0, -1, 1, -4, 4])
_LEAST_GRIP = 0.15  # VA in a branch for each VA of an inverter: with less, its rating is not ours
_NO_GRIP = 0.03  # less is only the effect of a changed voltage. Left out, it keeps a row sparse
_STALE_CURRENTS_PU = 0.04
_KEPT_ROWS = 3000


class Effects:
    """What a change of the inverters' powers does to the circuit.

    Impedances that are all `factor` times the model's act like powers that are so much larger.
    """

    def __init__(self, circuit: Circuit, by_inverter: Any) -> None:
        self.circuit = circuit
        self.factor = 1.0
        self._by_inverter = by_inverter
        self.to_inverters = by_inverter.T.tocsr()
        self._last: tuple[Floats, Complexes] | None = None

    def refresh(self, factor: float) -> None:
        """After the circuit has been solved."""
        self.factor, self._last = factor, None

    def voltages(self, change: Floats) -> Complexes:
        if self._last is None or self._last[0] is not change:
            causes = self._by_inverter @ (self.factor * change)
            self._last = change, self.circuit.slopes.forward(causes)
        return self._last[1]


class _Rows:
    """Slopes by the inverters' powers, kept until the circuit is made linear `stale_pu` away.

    `rows_of(keys)` gives what `Slopes.backward` takes.
    """

    def __init__(self, effects: Effects, rows_of: Callable[[Any], Any], stale_pu: float) -> None:
        self._effects, self._rows_of, self._stale_pu = effects, rows_of, stale_pu
        self._taken_at_v = effects.circuit.slopes.leg_v
        self._rows: dict[Hashable, Floats] = {}

    def get(self, keys: list[Any]) -> Floats:
        circuit = self._effects.circuit
        if (leg_v := circuit.slopes.leg_v) is not self._taken_at_v:
            moved_pu = (np.abs(leg_v - self._taken_at_v) / circuit.nominal_v).max()
            if moved_pu >= self._stale_pu:
                self._taken_at_v, self._rows = leg_v, {}
        if len(self._rows) > _KEPT_ROWS:
            self._rows = {}
        if missing := [key for key in keys if key not in self._rows]:
            found = self._effects.to_inverters @ circuit.slopes.backward(self._rows_of(missing))
            self._rows.update(zip(missing, found.T, strict=True))
        return np.array([self._rows[key] for key in keys])


class VoltageLimits:
    """The ceiling of each watched leg, then the floor of each."""

    kind: Kind = "voltage"
    price = 100.0
    is_pooled = True

    def __init__(self, effects: Effects, watched: Indices, nodes: dict[int, str]) -> None:
        self._effects, self.watched, self._nodes = effects, watched, nodes
        circuit = effects.circuit
        self._across = circuit.across[watched]
        self._rows = _Rows(effects, lambda at: self._across[at].toarray() * self._turn[at, None], 0)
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
        circuit, watched = self._effects.circuit, self.watched
        scale = np.maximum(circuit.leg_pu[watched], 1e-9) * circuit.nominal_v[watched] ** 2
        self._turn = np.conj(circuit.leg_v[watched]) / scale
        self._now = np.concatenate([high_pu[watched] - band_pu[1], band_pu[0] - low_pu[watched]])

    def excess(self, change: Floats) -> Floats:
        rise_pu = (self._turn * (self._across @ self._effects.voltages(change))).real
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
        slopes = self._effects.factor * self._rows.get(legs.tolist())
        return Cuts(limits.tolist(), slopes * (1 - 2 * is_floor)[:, None], -self._now[limits])

    def place(self, limit: int) -> str:
        at = int(self.watched[limit % len(self.watched)])
        leg = self._effects.circuit.network.legs[at]
        place = self._nodes.get(at) or f"bus {leg.bus}"
        return f"phase {leg.phase} of {place}" if leg.phase else place


class RatingLimits:
    """Each rated current must stay in a circle, and the sides of a polygon stand for that.

    One tangent would not do: it moves with the current, and the orders would chase it.
    """

    kind: Kind = "rating"
    price = 100.0
    is_pooled = False

    def __init__(self, effects: Effects, fleet_va: float) -> None:
        self._effects = effects
        circuit = effects.circuit
        rated = [
            (at, circuit.first_terminal[at] + place, rated_a)
            for at, element in enumerate(circuit.network.elements)
            for place, rated_a in enumerate(element.rated_a)
            if rated_a and element.points[place] != EARTH
        ]
        table = np.array(rated).reshape(-1, 3).T
        self.elements, self._terminals = table[:2].astype(np.intp)
        self._rated_a = table[2]
        voltages_v = np.abs(circuit.voltages[circuit.terminal_points[self._terminals]])
        self._rated_va = np.maximum(self._rated_a * voltages_v, 1.0)
        self._to_pu = POWER_PU * np.maximum(self._rated_va / fleet_va, 1.0)
        # Both ends of a line carry nearly the same current, so only the worse one gets cuts.
        self._firsts = np.flatnonzero(np.diff(self.elements, prepend=-1))
        self._counts = np.diff(self._firsts, append=len(self.elements))
        self._rows = _Rows(effects, self._rows_of, _STALE_CURRENTS_PU)
        self._is_beyond_us = np.zeros(len(rated), dtype=bool)
        self.loading: Floats = np.zeros(len(rated))

    def of_ratings(self, voltages: Complexes) -> Complexes:
        """The currents that these voltages, or these changes of them, drive."""
        currents_a = (self._effects.circuit.terminals @ voltages)[self._terminals]
        shares: Complexes = (currents_a.T / (self._effects.factor * self._rated_a)).T
        return shares

    def stand_at(self, doubted: Complexes) -> None:
        """`doubted` is the part of each current that comes from loads which may not be there."""
        estimated = self.of_ratings(self._effects.circuit.voltages)
        self.loading = np.abs(estimated)
        self._now = np.array([estimated, estimated - doubted])

    def _after(self, change: Floats) -> Complexes:
        currents: Complexes = self._now + self.of_ratings(self._effects.voltages(change))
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
        slopes = self._rows.get(parts)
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
        rows = self._effects.circuit.terminals[self._terminals[limits]].toarray()
        scaled: Complexes = rows * (parts / self._rated_a[limits])[:, None]
        return scaled

    def place(self, limit: int) -> str:
        element = self._effects.circuit.network.elements[self.elements[limit]]
        return f"{element.kind} {element.name}"
