"""The two-stage program of every owner, for one period or for several that batteries link.

Powers are divided by the system's size and prices by their median, so that the solver's
tolerances mean the same on a street and in a town.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from controller.laws.schedule.solver.market import (
    Dispatch,
    Floats,
    Forecast,
    Market,
    Outcomes,
    gather,
    metered,
)
from controller.laws.schedule.solver.program import Cost, Indices, Program

VOLTAGE_TOLERANCE_PU = 1e-6
_SIDES = np.array([1.0, -1.0])  # of the band: lower, upper


@dataclass(frozen=True)
class Task:
    """One period to solve. With `base_kw` the first stage is settled, and the second is left."""

    forecast: Forecast
    outcomes: Outcomes
    base_kw: Floats | None = None
    # What only a running coordinator knows:
    obeys: Floats | float = 1.0  # by unit: 0 for one that takes no orders
    stray_kw: Floats | None = None  # by unit: how far such a one is from its base
    offset_pu: Floats | float = 0.0  # by bus: what the linear model misses


class Model:
    """Each signed quantity is a pair of columns on the last axis: a plus and a minus part."""

    def __init__(self, market: Market, tasks: Sequence[Task], *, cautious: bool = False) -> None:
        self.market = market
        self.program = Program()
        prices = [gather(market.units, key) for key in ("fuel_per_kwh", "redispatch_per_kwh")]
        for forecast in (task.forecast for task in tasks):
            prices += [forecast.buy, forecast.sell, forecast.shortage, forecast.surplus]
        sizes = [size for size in np.abs(np.concatenate(prices)).tolist() if size] or [1.0]
        self.usual_price = median_low(sizes)
        self.top_price = max(sizes) / self.usual_price
        need_kw = max(np.abs(task.forecast.need_kw).max() for task in tasks)
        spans_kw = (unit.p_max_kw - unit.p_min_kw for unit in market.system.units)
        self.size_kw = float(need_kw + sum(spans_kw)) or 1.0
        # The objectives.
        self.microgrids: Cost = []
        self.operator: Cost = []
        self.breach: Cost = []  # of the band
        self.crowding: Cost = []  # of the margin inside the band
        self.effort: Cost = []
        self.microgrid_columns: list[Indices] = []
        self.periods = [_PeriodModel(self, task) for task in tasks]
        if tasks[0].base_kw is None:
            self._store_energy(cautious)

    def add_broken_voltages(self) -> bool:
        """Most buses never bind, so a bus gets its row only once a solution has broken it."""
        added = [period.add_broken_voltages() for period in self.periods]
        return any(added)

    def wastes_energy(self) -> bool:
        """Whether a battery charges and discharges at once, which no real one can."""
        return any((self.program.values[p.base].min(axis=-1) > 1e-7).any() for p in self.periods)

    def _store_energy(self, cautious: bool) -> None:
        """A battery ends with what it began with, or more.

        The cautious ceiling credits a discharge no more than a charge, which takes the gain out
        of doing both at once.
        """
        market = self.market
        for index, unit in enumerate(market.units):
            if (storage := unit.storage) is None:
                continue
            scale_kwh, gain = self.size_kw * market.hours, storage.efficiency
            start, full = storage.start_kwh / scale_kwh, storage.capacity_kwh / scale_kwh
            flows = np.array([period.base[index] for period in self.periods])
            floor = np.zeros(len(flows) + 1)
            floor[[0, -1]] = start
            ceiling = np.append(start, np.full(len(flows), full))
            for drain in (1 / gain, gain) if cautious else (1 / gain,):
                level = self.program.add_columns(floor, ceiling)[:, None]
                terms = (level[1:], 1), (level[:-1], -1), (flows, np.array([drain, -gain]))
                self.program.add_rows(np.zeros(len(flows)), 0, *terms)
                if unit.owner != market.system.owners[0]:
                    self.microgrid_columns.append(level)


class _PeriodModel:
    def __init__(self, model: Model, task: Task) -> None:
        market, program, size_kw = model.market, model.program, model.size_kw
        self._model, self._task = model, task
        units, outcomes = market.units, task.outcomes
        each = np.ones((len(outcomes), 1, 1))
        moves = (outcomes.probability > 0)[:, None, None]
        obeys = np.broadcast_to(task.obeys, len(units))[:, None]
        self._p_range = np.stack([gather(units, "p_min_kw"), gather(units, "p_max_kw")]) / size_kw
        q_most = np.stack([gather(units, "q_max_kvar"), -gather(units, "q_min_kvar")], -1)
        reach = np.outer(gather(units, "redispatch_kw"), np.ones(2)) / size_kw
        owners = np.ones((len(market.system.owners), 2))
        if task.base_kw is None:
            self.base = program.add_columns(0, np.abs(self._p_range[::-1].T))
        else:
            settled = np.maximum(np.outer(task.base_kw / size_kw, _SIDES), 0)
            self.base = program.add_columns(settled, settled)
        self._trade = program.add_columns(0, np.inf * owners)
        self._moved = program.add_columns(0, moves * obeys * reach)
        self._imbalance = program.add_columns(0, np.where(moves, np.inf * owners, 0))
        self._q = program.add_columns(0, each * obeys * q_most / size_kw)
        shape = len(outcomes), len(_SIDES), len(market.zones)
        self._breach = program.add_columns(0, np.full(shape, np.inf))
        self._room = program.add_columns(0, np.full(shape, market.system.voltage_margin_pu))

        idle_pu = task.forecast.voltage_pu + outcomes.error_kw @ market.r_renewables
        self._idle_pu = idle_pu + task.offset_pu  # outcomes x buses
        self._watched = np.zeros((len(outcomes), 2, len(market.system.buses)), dtype=bool)
        self._balance()
        self._price()

    def dispatch(self) -> Dispatch:
        market, values = self._model.market, self._model.program.values
        pairs = self.base, self._moved, self._q
        base_kw, moved_kw, q_kvar = (self._model.size_kw * values[pair] @ _SIDES for pair in pairs)
        voltage_pu = self._idle_pu + (base_kw + moved_kw) @ market.r_units + q_kvar @ market.x_units
        return Dispatch(base_kw, moved_kw, q_kvar, voltage_pu)

    def add_broken_voltages(self) -> bool:
        """For each outcome, side of the band and zone, the row of the bus that is furthest out."""
        model = self._model
        market, values, band_pu = model.market, model.program.values, np.array(model.market.band_pu)
        inside_pu = _SIDES[:, None] * (self.dispatch().voltage_pu[:, None] - band_pu[:, None])
        inside_pu += (values[self._breach] - values[self._room])[..., market.zone_of_bus]
        inside_pu[self._watched] = np.inf
        worst = np.stack([zone[inside_pu[..., zone].argmin(axis=-1)] for zone in market.zones], -1)
        is_broken = np.take_along_axis(inside_pu, worst, axis=-1) < -VOLTAGE_TOLERANCE_PU / 10
        outcome, side, _ = np.nonzero(is_broken)
        if not len(outcome):
            return False
        bus, sign = worst[is_broken], _SIDES[side]
        self._watched[outcome, side, bus] = True
        scale = model.size_kw * sign[:, None]
        r, x = (_paired(scale * rise.T[bus]) for rise in (market.r_units, market.x_units))
        model.program.add_rows(
            sign * (band_pu[side] - self._idle_pu[outcome, bus]),
            np.inf,
            (_flat(self.base), r),
            (_flat(self._moved[outcome]), r),
            (_flat(self._q[outcome]), x),
            (self._breach[is_broken][:, None], 1),
            (self._room[is_broken][:, None], -1),
        )
        return True

    def _balance(self) -> None:
        model, task = self._model, self._task
        market, program = model.market, model.program
        behind = _paired(metered(market.owns_unit))
        need = task.forecast.need_kw / model.size_kw
        program.add_rows(need, need, (_flat(self.base), behind), (self._trade, _SIDES))
        extra_kw = task.outcomes.error_kw @ metered(market.owns_renewable).T
        if task.stray_kw is not None:
            extra_kw = extra_kw + metered(market.owns_unit) @ task.stray_kw
        lack = -extra_kw / model.size_kw
        moved = _flat(self._moved)[:, None]
        program.add_rows(lack, lack, (moved, behind), (self._imbalance, _SIDES))
        low, high = np.repeat(self._p_range[:, None], len(task.outcomes), axis=1)
        program.add_rows(low, high, (self.base, _SIDES), (self._moved, _SIDES))

    def _price(self) -> None:
        model, forecast = self._model, self._task.forecast
        units, usual = model.market.units, model.usual_price
        chance = self._task.outcomes.probability[:, None, None]
        fuel = gather(units, "fuel_per_kwh")[:, None] / usual
        fee = gather(units, "redispatch_per_kwh")[:, None] / usual
        theirs = model.market.owns_unit[0] == 0
        for pair, price in (
            (self.base, fuel * [1, 0]),
            (self._moved, chance * (fee + fuel * _SIDES)),
        ):
            model.operator.append((pair[..., ~theirs, :], price[..., ~theirs, :]))
            model.microgrids.append((pair[..., theirs, :], price[..., theirs, :]))
            model.microgrid_columns.append(pair[..., theirs, :])
        for pair, price in (
            (self._trade, np.stack([forecast.buy, -forecast.sell], -1) / usual),
            (
                self._imbalance,
                chance * np.stack([forecast.shortage, -forecast.surplus], -1) / usual,
            ),
        ):
            bills = pair[..., 1:, :], price[..., 1:, :]
            model.operator += [(pair[..., 0, :], price[..., 0, :]), (bills[0], -bills[1])]
            model.microgrids.append(bills)
            model.microgrid_columns.append(bills[0])
        model.breach.append((self._breach, 1.0))
        model.crowding.append((self._room, -1.0))
        # No two units weigh the same, or equals would swap their work from one cycle to the next.
        weight = np.linspace(1.0, 1.01, len(units))[:, None]
        model.effort += [(self.base, weight), (self._moved, weight), (self._q, weight)]


def _flat(pairs: Indices) -> Indices:
    """... x units x 2 as ... x 2 units."""
    return pairs.reshape(*pairs.shape[:-2], 2 * pairs.shape[-2])


def _paired(coefficients: Floats) -> Floats:
    """Coefficients of signed quantities as those of their flattened pairs."""
    paired: Floats = np.repeat(coefficients, 2, axis=-1) * np.tile(_SIDES, coefficients.shape[-1])
    return paired
