"""From a scenario's settings and its feeder to the system that is planned."""

from dataclasses import dataclass
from typing import Literal

from controller.laws import Feeder
from controller.laws.feeder import FeederNode, TimetableFile
from controller.laws.schedule.planner.forecast import PRICES, ForecastTable, read_forecast
from controller.laws.schedule.planner.tree import grow_tree
from controller.laws.schedule.settings import Costs, Prices, SchedulePlan
from controller.laws.schedule.system import Period, Storage, System, Terms, Unit
from controller.safety import headroom
from protocols.errors import FieldError, suggest

# Table II of the paper, but that its operator sells for 0.30 what it buys for 0.28.
_OPERATOR_PRICES = {"buy": 0.28, "sell": 0.28, "consumer": 0.30}
_MICROGRID_PRICES = {"buy": 0.30, "sell": 0.25, "consumer": 0.20}
_FUEL_PER_KWH, _REDISPATCH_PER_KWH = 0.10, 0.15
_REDISPATCH_SHARE = 1 / 3
_HOUR_S = 3600.0
_MOST_FACTOR = 10.0
_MOST_SENSITIVITIES = 2_000_000  # buses x units
_MOST_DECISIONS = 200_000  # units and owners x periods x outcomes


@dataclass(frozen=True)
class Description:
    system: System
    delay_s: float  # from the start of the run to that of the first period
    start_time_s: float | None  # of the first period, where it is bound to the calendar
    notes: list[str]  # for the user: what was assumed


def describe(settings: SchedulePlan, feeder: Feeder) -> Description:
    if feeder.current != "ac":
        raise FieldError("this law needs an AC grid; choose another")
    buses = grow_tree(settings, feeder)
    owners = (settings.operator.name, *settings.microgrids)
    owner_of_bus = {bus.name: bus.owner for bus in buses}
    nodes = [node for node in feeder.nodes if not node.is_meter]
    units = [_unit(settings, node, _owner(node, owner_of_bus, owners)) for node in nodes]
    _check_names(settings, units, owner_of_bus)
    renewables = [unit for unit in units if not unit.is_dispatchable]
    available_kw = {node.name: node.available_w / 1e3 for node in nodes}
    table = _table(settings, feeder, owners, renewables)
    rows = table.rows if table else range(1)
    _check_size(settings, len(buses), len(units), len(rows))
    periods = tuple(
        Period(
            {owner: _terms(settings, owner, table, row) for owner in owners},
            {u.name: _forecast_kw(u, available_kw[u.name], table, row) for u in renewables},
        )
        for row in rows
    )
    system = System(
        plan_period_s=table.period_s if table else settings.plan_period_s or _HOUR_S,
        voltage_margin_pu=settings.voltage_margin_pu,
        owners=owners,
        buses=tuple(buses),
        units=tuple(units),
        periods=periods,
    )
    start_time_s = _start_time_s(settings, table) if feeder.is_real else None
    delay_s = table.delay_s if table else 0.0
    return Description(system, delay_s, start_time_s, _notes(renewables, table))


def _start_time_s(settings: SchedulePlan, table: ForecastTable | None) -> float | None:
    """Tomorrow's plan must not begin today because its coordinator was started early."""
    if settings.starts_at is not None or table is None or table.first_time is None:
        return settings.start_time_s()
    if table.first_time.tzinfo is None:
        cure = "write forecast: {file: ..., time_zone: Europe/Berlin}, or set starts_at"
        raise FieldError(f"real devices need to know its dates' time zone; {cure}", "forecast")
    return table.first_time.timestamp() + table.rows[0] * table.period_s


def _owner(node: FeederNode, owner_of_bus: dict[str, str], owners: tuple[str, ...]) -> str:
    if node.bus not in owner_of_bus:
        raise FieldError(f"no source reaches '{node.name}' at bus {node.bus}; close a line to it")
    if node.owner is not None and node.owner not in owners:
        message = f"'{node.name}' has the owner '{node.owner}', which is not under microgrids"
        raise FieldError(f"{message}; add it, or {suggest(node.owner, owners)}", "microgrids")
    return node.owner or owner_of_bus[node.bus]


def _first(*choices: float | None, default: float) -> float:
    return next((choice for choice in choices if choice is not None), default)


def _unit(settings: SchedulePlan, node: FeederNode, owner: str) -> Unit:
    """A battery behind the same inverter as sun or wind hides their output, and is left alone."""
    envelope, own = node.envelope, settings.units.get(node.name, Costs())
    kind: Literal["fuel", "battery", "solar", "wind"] = node.energy
    p_min_w, p_max_w, storage = 0.0, envelope.p_max_w, None
    if kind == "fuel":
        p_max_w = min(p_max_w, node.available_w)
        fuel = _first(own.fuel_per_kwh, settings.fuel_per_kwh, default=_FUEL_PER_KWH)
        share_kw = _REDISPATCH_SHARE * p_max_w / 1e3
        reach_kw = _first(own.redispatch_kw, settings.redispatch_kw, default=share_kw)
    elif (battery := node.battery) is not None and not node.available_w:
        kind, p_min_w, p_max_w = "battery", envelope.p_min_w, min(p_max_w, battery.power_w)
        fuel, reach_kw = own.fuel_per_kwh or 0.0, 0.0
        capacity_kwh = battery.capacity_wh / 1e3
        storage = Storage(capacity_kwh, capacity_kwh * battery.soc_pct / 100, battery.efficiency)
    else:
        return Unit(name=node.name, bus=node.bus, owner=owner, kind=kind, p_max_kw=p_max_w / 1e3)
    room_var = headroom(envelope.rating_va, max(p_max_w, -p_min_w))
    return Unit(
        name=node.name,
        bus=node.bus,
        owner=owner,
        kind=kind,
        p_min_kw=p_min_w / 1e3,
        p_max_kw=p_max_w / 1e3,
        q_min_kvar=max(envelope.q_min_var, -room_var) / 1e3,
        q_max_kvar=min(envelope.q_max_var, room_var) / 1e3,
        fuel_per_kwh=fuel,
        redispatch_per_kwh=_first(
            own.redispatch_per_kwh, settings.redispatch_per_kwh, default=_REDISPATCH_PER_KWH
        ),
        redispatch_kw=min(reach_kw, p_max_w / 1e3),
        storage=storage,
    )


def _check_names(settings: SchedulePlan, units: list[Unit], owner_of_bus: dict[str, str]) -> None:
    dispatchable = {unit.name: unit for unit in units if unit.is_dispatchable}
    for name, costs in settings.units.items():
        if name not in dispatchable:
            message = f"there is no fuelled unit or battery '{name}'; {suggest(name, dispatchable)}"
            raise FieldError(message, "units", name)
        if costs.redispatch_kw and dispatchable[name].storage:
            message = "a battery keeps to its plan, since later periods count on its energy"
            raise FieldError(f"{message}; remove it", "units", name, "redispatch_kw")
    owning = {*owner_of_bus.values(), *(unit.owner for unit in units)}
    for name in settings.microgrids:
        if name not in owning:
            message = "has no bus that a source reaches, and no unit; add buses: [...]"
            raise FieldError(message, "microgrids", name)


def _check_size(settings: SchedulePlan, buses: int, units: int, periods: int) -> None:
    if buses * units > _MOST_SENSITIVITIES:
        message = f"{buses:,} buses x {units:,} units is past the limit of {_MOST_SENSITIVITIES:,}"
        raise FieldError(f"{message}; plan a part of the grid")
    parties = units + 1 + len(settings.microgrids)
    outcomes = len(settings.errors) or settings.reduced_scenarios
    if parties * periods * outcomes > _MOST_DECISIONS:
        raise FieldError(
            f"{parties:,} units and owners x {periods} periods x {outcomes} scenarios is past the "
            f"limit of {_MOST_DECISIONS:,}; plan fewer periods, or lower reduced_scenarios"
        )


def _table(
    settings: SchedulePlan, feeder: Feeder, owners: tuple[str, ...], renewables: list[Unit]
) -> ForecastTable | None:
    named, period_s = settings.forecast, settings.plan_period_s
    if named is None:
        return None
    try:
        timetable = feeder.read_timetable(TimetableFile(named) if isinstance(named, str) else named)
    except FieldError as error:
        raise FieldError(str(error), "forecast", *error.at) from None
    table = read_forecast(timetable, owners, renewables, period_s or _HOUR_S)
    if period_s is not None and abs(period_s - table.period_s) > 1e-3:
        message = f"the forecast's rows are {table.period_s:g} s apart; remove this key"
        raise FieldError(message, "plan_period_s")
    return table


def _forecast_kw(unit: Unit, available_kw: float, table: ForecastTable | None, row: int) -> float:
    if table is None:
        return min(available_kw, unit.p_max_kw)
    factor = _first(table.value(row, (unit.kind, ""), 0, _MOST_FACTOR), default=1.0)
    own_kw = table.value(row, ("output", unit.name), 0, unit.p_max_kw)
    return _first(own_kw, default=min(factor * available_kw, unit.p_max_kw))


def _terms(settings: SchedulePlan, owner: str, table: ForecastTable | None, row: int) -> Terms:
    """The table comes before the owner's keys, those before the common ones, defaults last."""
    is_operator = owner == settings.operator.name
    own: Prices = settings.operator if is_operator else settings.microgrids[owner]
    own_at = ("operator",) if is_operator else ("microgrids", owner)
    prices = dict(_OPERATOR_PRICES if is_operator else _MICROGRID_PRICES)
    places: dict[str, tuple[str, ...] | int] = {}  # of those that were given: a key, or a column
    for price in PRICES:
        key = f"{price}_per_kwh"
        if table and (value := table.price(row, owner, price)) is not None:
            prices[price], places[key] = value, table.columns[price, owner][0]
        elif (value := getattr(own, key)) is not None:
            prices[price], places[key] = value, (*own_at, key)
        elif (value := getattr(settings, key, None)) is not None:
            prices[price], places[key] = value, (key,)
    if "sell_per_kwh" not in places:
        prices["sell"] = min(prices["sell"], prices["buy"])  # a default is never at fault
    prices = {"shortage": prices["buy"], "surplus": prices["sell"], **prices}
    factors = [table.value(row, ("load", of), 0, _MOST_FACTOR) for of in (owner, "") if table]
    terms = Terms(
        load_factor=_first(*factors, default=1.0),
        **{f"{price}_per_kwh": value for price, value in prices.items()},
    )
    if keys := terms.arbitrage():
        message, given = terms.explain_arbitrage(owner, *keys), [places.get(key) for key in keys]
        if table and (columns := [place for place in given if isinstance(place, int)]):
            raise table.table.error(row, columns[0], message)
        raise FieldError(message, *next((at for at in given if isinstance(at, tuple)), own_at))
    return terms


def _notes(renewables: list[Unit], table: ForecastTable | None) -> list[str]:
    if table is None:
        return []
    return [
        f"{table.table.path.name} has no column for {unit.name}; its forecast is its available_kw"
        for unit in renewables
        if not {("output", unit.name), (unit.kind, "")} & table.columns.keys()
    ]
