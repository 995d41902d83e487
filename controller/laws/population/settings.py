"""Settings and messages of the population law."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from controller.laws import Section
from controller.saved_state import saved_as
from protocols.errors import FieldError
from protocols.files.document import Fraction, NonNegative, Signed
from protocols.mqtt.topics import check_node_name

MAX_SITES = 2_000  # the voltage check holds a dense matrix

_Level = Annotated[float, Meta(ge=0.1, le=1e9)]
_Cost = Annotated[float, Meta(ge=1e-3, le=1e3)]
_Rise = Annotated[float, Meta(ge=0, le=1)]
_Capacity = Annotated[float, Meta(ge=0, le=1e7)]
_Count = Annotated[int, Meta(ge=0, le=10**12)]
_Tick = Annotated[int, Meta(ge=0, le=2**53)]


class PopulationSettings(Section, frozen=True):
    """In a node file."""

    capacity_kw: _Capacity | None = None  # default: all that the inverter may make


class PopulationPlan(Section, frozen=True, kw_only=True):
    """In a scenario."""

    method: Literal["game", "sub-gradient"] = "game"
    levels_w: tuple[_Level, _Level] = (10.0, 20.0)  # of an agent that is not idle
    costs: tuple[_Cost, _Cost] = (2.0, 3.0)  # of those two levels
    voltage_check: bool = True
    margin_pu: Annotated[float, Meta(ge=0, le=0.1)] = 0.001  # under the top of the band
    integrator_gain: Fraction = 0.5
    price_step: Annotated[float, Meta(gt=0, le=10)] | None = None  # default: 0.4 / generators

    def __post_init__(self) -> None:
        if self.levels_w[0] >= self.levels_w[1]:
            raise FieldError("give the lower level first, as in [10, 20]", "levels_w")
        if self.price_step is not None and self.method != "sub-gradient":
            raise FieldError("only applies with method: sub-gradient; add that", "price_step")


class Site(Section, frozen=True, kw_only=True):
    """A node's place in the tree of the feeder's resistances."""

    name: str
    capacity_kw: _Capacity = 0.0  # none for a meter
    rise_pu_per_kw: _Rise  # of its voltage, for its own output
    beside: str | None = None  # the earlier site with which it shares the longest path
    shared_pu_per_kw: _Rise = 0.0  # the rise along that path
    measures_source: bool = False  # a meter on the feeder's import


class OperatorSettings(PopulationPlan, frozen=True, kw_only=True):
    """In the coordinator's file."""

    sites: Annotated[tuple[Site, ...], Meta(min_length=1, max_length=MAX_SITES)]

    def __post_init__(self) -> None:
        super().__post_init__()
        earlier: set[str] = set()
        for index, site in enumerate(self.sites):
            check_node_name(site.name, "sites", index, "name")
            if site.name in earlier:
                raise FieldError(f"'{site.name}' is listed twice; keep one", "sites", index)
            if site.beside is not None and site.beside not in earlier:
                message = f"there is no site '{site.beside}' above this one; list it first"
                raise FieldError(message, "sites", index, "beside")
            earlier.add(site.name)


@saved_as("population.costs")
class Costs(Struct, frozen=True, gc=False, tag="costs"):
    """The paper's y, x and F. The first of three levels is idle."""

    levels_w: tuple[_Level, _Level]
    shares: tuple[Fraction, Fraction, Fraction]
    costs: tuple[Signed, Signed, Signed]


@saved_as("population.price")
class Price(Struct, frozen=True, gc=False, tag="price"):
    """Of the sub-gradient method. A generator's cost is the square of its kilowatts."""

    price: NonNegative


@saved_as("population.signal")
class Signal(Struct, frozen=True, gc=False, omit_defaults=True):
    """`offer` is the same for every node. Without a `grant_w`, all that it requests is granted."""

    tick: _Tick
    offer: Costs | Price
    grant_w: NonNegative | None = None


class Bid(Struct, frozen=True, gc=False):
    """A generator that follows the signal, after its revision."""

    agents: tuple[_Count, _Count, _Count]  # on each level
    request_w: NonNegative
    target_w: NonNegative  # what it now asks of its inverter
    held_w: NonNegative  # the setpoint that was in force when P was read


class SiteReport(Struct, frozen=True, gc=False, omit_defaults=True):
    tick: _Tick | None  # of the newest signal that it has acted on
    voltage_pu: Annotated[float, Meta(ge=0.5, le=1.5)]  # of its highest phase
    p_w: Signed = 0.0  # generated
    demand_w: Signed | None = None
    bid: Bid | None = None
