"""The law's keys in a scenario. The default prices are the paper's."""

from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Literal

from msgspec import Meta

from controller.laws import Section
from controller.laws.feeder import TimetableFile
from protocols.errors import FieldError
from protocols.files.document import NonNegative

MAX_PERIODS = 700  # a week of quarter hours
MAX_PRICE = 1e6

Price = Annotated[float, Meta(ge=-MAX_PRICE, le=MAX_PRICE)]
Fee = Annotated[float, Meta(ge=0, le=MAX_PRICE)]
PeriodLength = Annotated[float, Meta(ge=0.1, le=86_400)]
Margin = Annotated[float, Meta(ge=0, le=0.2)]
OwnerName = Annotated[str, Meta(min_length=1, max_length=64)]
PlanKind = Literal["deterministic", "stochastic", "centralised"]


class Prices(Section, frozen=True, kw_only=True):
    """The operator trades with the grid above it, and a microgrid with the operator."""

    buy_per_kwh: Price | None = None
    sell_per_kwh: Price | None = None
    shortage_per_kwh: Price | None = None  # for taking more than was planned
    surplus_per_kwh: Price | None = None  # for giving more
    consumer_per_kwh: Price | None = None


class Operator(Prices, frozen=True, kw_only=True):
    name: OwnerName = "DNO"


class Microgrid(Prices, frozen=True, kw_only=True):
    buses: tuple[str, ...] = ()  # each with all that lies beyond it


class Costs(Section, frozen=True, kw_only=True):
    """Of a dispatchable unit."""

    fuel_per_kwh: Fee | None = None
    redispatch_per_kwh: Fee | None = None  # on top of the fuel, up or down
    redispatch_kw: NonNegative | None = None  # default: a third of its most


class GivenError(Section, frozen=True):
    probability: Annotated[float, Meta(ge=1e-4, le=1)]
    error_pct: Annotated[float, Meta(ge=-100, le=100)]  # of each rating, for all units together


class SchedulePlan(Costs, frozen=True, kw_only=True):
    operator: Operator = Operator()
    microgrids: Annotated[Mapping[OwnerName, Microgrid], Meta(max_length=200)] = {}
    units: Mapping[str, Costs] = {}  # where one differs
    shortage_per_kwh: Price | None = None  # for every owner; default: its price to buy
    surplus_per_kwh: Price | None = None  # default: its price to sell
    forecast: str | TimetableFile | None = None
    plan_period_s: PeriodLength | None = None  # default: the forecast's step, else an hour
    starts_at: str | None = None  # default: the forecast's date, else when a node is first heard
    plan: PlanKind = "stochastic"  # the one that runs live
    method: Literal["lp", "milp"] = "lp"
    voltage_margin_pu: Margin = 0.01
    scenarios: Annotated[int, Meta(ge=1, le=4_000)] = 1000
    reduced_scenarios: Annotated[int, Meta(ge=1, le=200)] = 15
    evaluation_scenarios: Annotated[int, Meta(ge=0, le=100_000)] = 1500
    errors: Annotated[tuple[GivenError, ...], Meta(max_length=200)] = ()  # in place of draws

    def __post_init__(self) -> None:
        if self.operator.name in self.microgrids:
            message = "is the operator's name; give the microgrid another"
            raise FieldError(message, "microgrids", self.operator.name)
        total = sum(error.probability for error in self.errors)
        if self.errors and abs(total - 1) > 0.0101:  # thirds may be typed as 0.33
            raise FieldError(f"the probabilities add up to {total:g}; make that 1", "errors")
        self.start_time_s()

    def start_time_s(self) -> float | None:
        """`starts_at` in Unix time."""
        if self.starts_at is None:
            return None
        try:
            moment = datetime.fromisoformat(self.starts_at)
        except ValueError:
            moment = None
        if moment is None or moment.tzinfo is None:
            message = "expected a date and time with its offset, such as 2025-06-21T00:00+02:00"
            raise FieldError(message, "starts_at")
        return moment.timestamp()
