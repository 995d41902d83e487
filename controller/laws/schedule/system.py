"""What is planned, as plain data: the feeder, its owners and units, and each period's forecast.

The planner works on it, and the coordinator's file holds it together with the plan.
"""

from collections.abc import Collection, Mapping
from typing import Annotated, Literal

from msgspec import Meta

from controller.laws import Section
from controller.laws.schedule.settings import MAX_PERIODS, Fee, Margin, PeriodLength, Price
from protocols.errors import FieldError, suggest
from protocols.files.document import NonNegative, Positive, Signed
from protocols.mqtt.topics import check_node_name


class TreeBus(Section, frozen=True, kw_only=True):
    """Its voltage is `gain` times its parent's, less the drop of all the load from here on.

    A source has no parent, and `gain` is its voltage.
    """

    name: str
    owner: str
    parent: str | None = None
    gain: Annotated[float, Meta(ge=0.1, le=10)] = 1.0
    r_pu_per_kw: Signed = 0.0
    x_pu_per_kvar: Signed = 0.0
    load_kw: Signed = 0.0  # its consumers', at a load factor of 1
    load_kvar: Signed = 0.0
    fixed_kw: Signed = 0.0  # what no factor moves; generation is negative
    fixed_kvar: Signed = 0.0


class Storage(Section, frozen=True):
    capacity_kwh: Positive
    start_kwh: NonNegative
    efficiency: Annotated[float, Meta(gt=0, le=1)]  # each way


class Unit(Section, frozen=True, kw_only=True):
    name: str
    bus: str
    owner: str
    kind: Literal["fuel", "battery", "solar", "wind"]
    p_min_kw: Annotated[float, Meta(ge=-1e12, le=0)] = 0.0
    p_max_kw: NonNegative
    q_min_kvar: Annotated[float, Meta(ge=-1e12, le=0)] = 0.0
    q_max_kvar: NonNegative = 0.0
    fuel_per_kwh: Fee = 0.0
    redispatch_per_kwh: Fee = 0.0
    redispatch_kw: NonNegative = 0.0
    storage: Storage | None = None

    @property
    def is_dispatchable(self) -> bool:
        return self.kind in ("fuel", "battery")


class Terms(Section, frozen=True, kw_only=True):
    """One owner in one period."""

    load_factor: NonNegative = 1.0
    buy_per_kwh: Price
    sell_per_kwh: Price
    shortage_per_kwh: Price
    surplus_per_kwh: Price
    consumer_per_kwh: Price

    def arbitrage(self) -> tuple[str, str] | None:
        """The keys of a price to sell and a lower price to buy, if there is such a pair."""
        if self.sell_per_kwh > self.buy_per_kwh:
            return "sell_per_kwh", "buy_per_kwh"
        if self.surplus_per_kwh > self.shortage_per_kwh:
            return "surplus_per_kwh", "shortage_per_kwh"
        return None

    def explain_arbitrage(self, owner: str, high: str, low: str) -> str:
        return (
            f"{owner}'s {high} of {getattr(self, high):g} is above its {low} of "
            f"{getattr(self, low):g}, so buying and selling the same power would earn without "
            f"end (arbitrage); make {high} at most {low}"
        )


class Period(Section, frozen=True):
    terms: Mapping[str, Terms]  # by owner
    forecast_kw: Mapping[str, NonNegative] = {}  # by unit that is not dispatchable


class System(Section, frozen=True, kw_only=True):
    plan_period_s: PeriodLength
    voltage_margin_pu: Margin
    owners: Annotated[tuple[str, ...], Meta(min_length=1)]  # the operator first
    buses: Annotated[tuple[TreeBus, ...], Meta(min_length=1)]  # a parent before its children
    units: tuple[Unit, ...]
    periods: Annotated[tuple[Period, ...], Meta(min_length=1, max_length=MAX_PERIODS)]

    def __post_init__(self) -> None:
        buses: dict[str, None] = {}
        for index, bus in enumerate(self.buses):
            check_known(bus.owner, self.owners, "buses", index, "owner")
            if bus.parent is not None:
                check_known(bus.parent, buses, "buses", index, "parent")
            buses[bus.name] = None
        for index, unit in enumerate(self.units):
            check_node_name(unit.name, "units", index, "name")
            check_known(unit.owner, self.owners, "units", index, "owner")
            check_known(unit.bus, buses, "units", index, "bus")
        renewables = [unit.name for unit in self.units if not unit.is_dispatchable]
        for index, period in enumerate(self.periods):
            check_complete(period.terms, self.owners, "periods", index, "terms")
            check_complete(period.forecast_kw, renewables, "periods", index, "forecast_kw")
            for owner, terms in period.terms.items():
                if keys := terms.arbitrage():
                    message = terms.explain_arbitrage(owner, *keys)
                    raise FieldError(message, "periods", index, "terms", owner, keys[0])


class CoordinatorSettings(Section, frozen=True, kw_only=True):
    """In the coordinator's file. `voltmesh provision` derives these, and makes the plan."""

    issued_s: Signed = 0.0  # tells this plan from an earlier one with the same figures
    start_time_s: Signed | None = None  # Unix time; default: `delay_s` after a node is first heard
    delay_s: Signed = 0.0  # negative to enter the first period part-way
    centralised: bool = False
    meters: Mapping[str, str] = {}  # each one's bus
    base_kw: tuple[Mapping[str, Signed], ...]  # for each period, by dispatchable unit
    system: System

    def __post_init__(self) -> None:
        system = self.system
        if len(self.base_kw) != len(system.periods):
            raise FieldError(f"needs {len(system.periods)} entries, one a period", "base_kw")
        units = {unit.name: unit for unit in system.units if unit.is_dispatchable}
        for index, base_kw in enumerate(self.base_kw):
            check_complete(base_kw, units, "base_kw", index)
            for name, unit in units.items():
                if not unit.p_min_kw <= base_kw[name] <= unit.p_max_kw:
                    message = f"must be from {unit.p_min_kw:g} to {unit.p_max_kw:g}"
                    raise FieldError(message, "base_kw", index, name)
        buses = dict.fromkeys(bus.name for bus in system.buses)
        for name, bus in self.meters.items():
            check_node_name(name, "meters", name)
            check_known(bus, buses, "meters", name)


def check_known(name: str, known: Collection[str], *at: str | int) -> None:
    if name not in known:
        raise FieldError(f"'{name}' is not known here; {suggest(name, known)}", *at)


def check_complete(given: Collection[str], wanted: Collection[str], *at: str | int) -> None:
    known = dict.fromkeys(wanted)
    for name in given:
        check_known(name, known, *at, name)
    for name in wanted:
        if name not in given:
            raise FieldError(f"'{name}' is missing; add it", *at)
