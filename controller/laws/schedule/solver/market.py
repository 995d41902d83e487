"""A system as arrays: who owns what, how voltage answers to power, and who pays whom.

Powers are in kW and kvar. `units` are the dispatchable ones, and `renewables` the others.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from math import hypot
from typing import Any

import numpy as np
from numpy.typing import NDArray

from controller.laws.schedule.system import System, Unit

Floats = NDArray[np.float64]

_SWITCH = 1e-15  # p.u. for each kW: the least impedance of a branch


def gather(items: Iterable[Any], attribute: str) -> Floats:
    return np.array([getattr(item, attribute) for item in items], dtype=float)


@dataclass(frozen=True)
class Outcomes:
    """Ways that a period may turn out: the paper's scenarios.

    One of probability 0 is the forecast itself. It must hold the band without redispatch.
    """

    error_kw: Floats  # outcomes x renewables
    probability: Floats

    def __len__(self) -> int:
        return len(self.probability)

    def __getitem__(self, part: slice) -> "Outcomes":
        return Outcomes(self.error_kw[part], self.probability[part])


@dataclass(frozen=True)
class Dispatch:
    """What the units do in one period."""

    base_kw: Floats  # by unit
    redispatch_kw: Floats  # outcomes x units
    q_kvar: Floats  # outcomes x units
    voltage_pu: Floats  # outcomes x buses, by the linear model


class Market:
    def __init__(self, system: System, band_pu: tuple[float, float]) -> None:
        self.system = system
        self.band_pu = band_pu
        self.hours = system.plan_period_s / 3600
        self.units = [unit for unit in system.units if unit.is_dispatchable]
        self.renewables = [unit for unit in system.units if not unit.is_dispatchable]
        self.bus_index = {bus.name: index for index, bus in enumerate(system.buses)}
        # Each is owners x things, and 1 where the thing is that owner's.
        self.owns_bus = self._ownership(system.buses)
        self.owns_unit = self._ownership(self.units)
        self.owns_renewable = self._ownership(self.renewables)
        # Each is things x buses: p.u. for a kW or kvar injected.
        self.r_units, self.x_units = self._rises(self.units)
        self.r_renewables, self.x_renewables = self._rises(self.renewables)
        # No unit moves a voltage outside its zone, so one zone's trouble must not excuse another.
        self.zone_of_bus = zones = self._zones()
        self.zones = [np.flatnonzero(zones == zone) for zone in range(zones.max() + 1)]
        self.periods = [Forecast(self, index) for index in range(len(system.periods))]

    def idle_voltage_pu(self, load_factor: Floats) -> Floats:
        """With no unit running. `load_factor` is by bus."""
        buses = self.system.buses
        p_kw = load_factor * gather(buses, "load_kw") + gather(buses, "fixed_kw")
        q_kvar = load_factor * gather(buses, "load_kvar") + gather(buses, "fixed_kvar")
        return self._sweep(p_kw, q_kvar, source=1.0)

    def interpolate(self, known: Mapping[int, float]) -> Floats:
        """A value for each bus from those of a few, linear in the impedance between them.

        A source is 0 unless it is known. A spur with nothing known takes the value at its root.
        """
        buses = self.system.buses
        links = [
            (child, self.bus_index[bus.parent], hypot(bus.r_pu_per_kw, bus.x_pu_per_kvar) + _SWITCH)
            for child, bus in enumerate(buses)
            if bus.parent is not None
        ]
        # What lies beyond a bus pulls on it as one admittance, towards a weighted mean.
        pull, weighted = [0.0] * len(buses), [0.0] * len(buses)
        for child, parent, length in reversed(links):
            if child in known:
                pull[parent] += 1 / length
                weighted[parent] += known[child] / length
            else:
                pull[parent] += pull[child] / (1 + length * pull[child])
                weighted[parent] += weighted[child] / (1 + length * pull[child])
        values = [known.get(index, 0.0) for index in range(len(buses))]
        for child, parent, length in links:
            between = (values[parent] + length * weighted[child]) / (1 + length * pull[child])
            values[child] = known.get(child, between)
        return np.array(values)

    def _zones(self) -> NDArray[np.intp]:
        """Each branch from a source that has a unit is one, and all other buses are one more."""
        heads: dict[str, str | None] = {}
        for bus in self.system.buses:
            heads[bus.name] = None if bus.parent is None else heads[bus.parent] or bus.name
        steered = dict.fromkeys(filter(None, (heads[unit.bus] for unit in self.units)))
        numbers: dict[str | None, int] = {head: n for n, head in enumerate(steered, start=1)}
        return np.array([numbers.get(head, 0) for head in heads.values()], dtype=np.intp)

    def _ownership(self, things: Iterable[Any]) -> Floats:
        owners = [thing.owner for thing in things]
        return np.array([[own == name for own in owners] for name in self.system.owners], float)

    def _rises(self, units: list[Unit]) -> tuple[Floats, Floats]:
        one = np.zeros((len(self.system.buses), len(units)))
        for column, unit in enumerate(units):
            one[self.bus_index[unit.bus], column] = -1.0
        return self._sweep(one, 0 * one, source=0.0).T, self._sweep(0 * one, one, source=0.0).T

    def _sweep(self, p_kw: Floats, q_kvar: Floats, source: float) -> Floats:
        """The paper's lossless DistFlow: loads add up towards the source, drops away from it."""
        buses, p_kw, q_kvar = list(enumerate(self.system.buses)), p_kw.copy(), q_kvar.copy()
        for index, bus in reversed(buses):
            if bus.parent is not None:
                p_kw[self.bus_index[bus.parent]] += p_kw[index]
                q_kvar[self.bus_index[bus.parent]] += q_kvar[index]
        voltage_pu = np.empty_like(p_kw)
        for index, bus in buses:
            above_pu = source if bus.parent is None else voltage_pu[self.bus_index[bus.parent]]
            drop_pu = bus.r_pu_per_kw * p_kw[index] + bus.x_pu_per_kvar * q_kvar[index]
            voltage_pu[index] = bus.gain * above_pu - drop_pu
        return voltage_pu


class Forecast:
    """One period of a market. Prices, loads and trades are by owner, with the operator first."""

    def __init__(self, market: Market, index: int) -> None:
        system = market.system
        period = system.periods[index]
        terms = [period.terms[owner] for owner in system.owners]
        self._market = market
        self.index = index
        self.buy, self.sell = gather(terms, "buy_per_kwh"), gather(terms, "sell_per_kwh")
        self.shortage = gather(terms, "shortage_per_kwh")
        self.surplus = gather(terms, "surplus_per_kwh")
        self.consumer = gather(terms, "consumer_per_kwh")
        self.load_factor = gather(terms, "load_factor") @ market.owns_bus  # by bus
        self.load_kw = market.owns_bus @ (self.load_factor * gather(system.buses, "load_kw"))
        self.renewable_kw = np.array([period.forecast_kw[u.name] for u in market.renewables], float)
        fixed_kw = market.owns_bus @ gather(system.buses, "fixed_kw")
        self.need_kw = metered(self.load_kw + fixed_kw - market.owns_renewable @ self.renewable_kw)
        idle_pu = market.idle_voltage_pu(self.load_factor)
        self.voltage_pu = idle_pu + self.renewable_kw @ market.r_renewables  # with `units` idle

    def itself(self) -> Outcomes:
        return Outcomes(np.zeros((1, len(self.renewable_kw))), np.zeros(1))

    def import_kw(self, p_kw: Floats, error_kw: Floats | None = None) -> Floats:
        """With the units at `p_kw`, without losses. Both may have outcomes as their first axis."""
        import_kw: Floats = self.need_kw - p_kw @ metered(self._market.owns_unit).T
        if error_kw is not None:
            import_kw = import_kw - error_kw @ metered(self._market.owns_renewable).T
        return import_kw

    def profit(self, outcomes: Outcomes, dispatch: Dispatch) -> Floats:
        """Outcomes x owners, from the powers alone: no solver's objective is trusted with it."""
        market, moved_kw = self._market, dispatch.redispatch_kw
        planned_kw = self.import_kw(dispatch.base_kw)
        beyond_kw = self.import_kw(dispatch.base_kw + moved_kw, outcomes.error_kw) - planned_kw
        bills = _bill(beyond_kw, self.shortage, self.surplus)
        bills += _bill(planned_kw, self.buy, self.sell)
        bills[:, 0] -= bills[:, 1:].sum(axis=1)  # the microgrids' bills are the operator's income
        running = np.maximum(dispatch.base_kw + moved_kw, 0) * gather(market.units, "fuel_per_kwh")
        running += np.abs(moved_kw) * gather(market.units, "redispatch_per_kwh")
        per_hour: Floats = self.consumer * self.load_kw - bills - running @ market.owns_unit.T
        return market.hours * per_hour


def metered(own: Floats) -> Floats:
    """From each owner's own to what its meter sees: the operator's sees the microgrids too."""
    seen = own.copy()
    seen[0] = own.sum(axis=0)
    return seen


def _bill(import_kw: Floats, buy: Floats, sell: Floats) -> Floats:
    return np.where(import_kw > 0, buy, sell) * import_kw
