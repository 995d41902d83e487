"""What stands on the grid, as a scenario describes it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from protocols.device import Control, DeviceInfo, Ratings
from protocols.errors import FieldError
from protocols.files.document import NonNegative, Positive
from protocols.files.typed import Section
from protocols.mqtt.topics import check_node_name
from simulator.devices.abilities import Abilities, abilities_of
from simulator.devices.faults import Faults
from simulator.grid.engine import Engine
from simulator.grid.flow import AcFlow, Floats
from simulator.grid.model import Grid, Phase
from simulator.plant.behaviour import Behaviour
from simulator.plant.ieee1547 import Response
from simulator.series import Series

METER_UNIT = 2  # the Modbus unit of the meter beside an inverter

Kilo = Annotated[float, Meta(ge=0, le=1e7)]
SignedKilo = Annotated[float, Meta(ge=-1e7, le=1e7)]
Lag = Annotated[float, Meta(ge=0, le=3600)]


class Battery(Section, frozen=True):
    capacity_kwh: Positive
    soc_pct: Annotated[float, Meta(ge=0, le=100)] = 50.0
    power_kw: Positive | None = None  # in and out; default: the inverter's rating
    efficiency: Annotated[float, Meta(ge=0.5, le=1)] = 0.95  # each way


class Noise(Section, frozen=True):
    """Standard deviations of what the devices report."""

    voltage_pu: Annotated[float, Meta(ge=0, le=0.1)] = 0.0
    power_pct: Annotated[float, Meta(ge=0, le=20)] = 0.0  # of an inverter's rating


class DeviceSpec(Section, frozen=True, kw_only=True):
    name: str
    bus: str
    phase: Phase | None = None
    # Its own demand, added to the grid. Without one, a meter reads the loads of its bus.
    load_kw: SignedKilo | None = None
    load_kvar: SignedKilo = 0.0
    profile: str | None = None
    faults: Faults = Faults()
    behaviour: Behaviour | None = None

    def __post_init__(self) -> None:
        check_node_name(self.name, "name")
        if self.load_kvar and self.load_kw is None:
            raise FieldError("needs load_kw; add it", "load_kvar")


class MeterSpec(DeviceSpec, frozen=True, kw_only=True):
    source: bool = False  # it reads what the whole feeder imports


class InverterSpec(DeviceSpec, frozen=True, kw_only=True):
    rating_kva: Annotated[float, Meta(gt=0, le=1e7)]
    available_kw: Kilo | None = None  # at a sun of 1
    energy: Literal["solar", "wind", "fuel"] = "solar"
    idle_kw: Kilo = 0.0  # what a fuelled unit makes when nobody dispatches it
    q_max_kvar: Kilo | None = None
    q_absorb_max_kvar: Kilo | None = None
    battery: Battery | None = None
    lag_s: Lag | None = None
    sleeps_at_night: bool = False
    family: Literal["1xx", "7xx"] | None = None  # default: 7xx where P can be dispatched
    owner: str | None = None  # default: each has its own
    response: Response | None = None  # default: the scenario's
    # A device that can do less than SunSpec offers. A `profile` narrows it in the same way.
    controls: tuple[Literal["p_limit", "p_set", "q"], ...] = ("p_limit", "p_set", "q")
    lowest_power_factor: Annotated[float, Meta(ge=0.1, lt=1)] | None = None
    reads_q: bool = True

    @property
    def takes_p_target(self) -> bool:
        return self.battery is not None or self.energy == "fuel"

    def abilities(self) -> Abilities:
        model = self.faults.control_model or ("123" if self.family == "1xx" else "704")
        found = abilities_of(self.profile, uses_model_124=model == "123")
        found = found.only(tuple(c for c in self.controls if c != "p_set" or self.takes_p_target))
        lowest = found.lowest_power_factor or self.lowest_power_factor
        return replace(found, lowest_power_factor=lowest, reads_q=found.reads_q and self.reads_q)

    def device_info(self) -> DeviceInfo:
        rating_va, battery = 1e3 * self.rating_kva, self.battery
        inject_kvar = self.rating_kva if self.q_max_kvar is None else self.q_max_kvar
        absorb_kvar = inject_kvar if self.q_absorb_max_kvar is None else self.q_absorb_max_kvar
        ratings = Ratings(
            rating_va,
            rating_va,
            min(1e3 * inject_kvar, rating_va),
            min(1e3 * absorb_kvar, rating_va),
            min(1e3 * (battery.power_kw or self.rating_kva), rating_va) if battery else None,
            1e3 * battery.capacity_kwh if battery else None,
        )
        info = simulated("inverter", self.name, ratings, ("p_limit", "p_set", "q"))
        return self.abilities().narrow(info)


def simulated(
    kind: Literal["inverter", "meter", "dc-converter"],
    name: str,
    ratings: Ratings,
    controls: tuple[Control, ...] = (),
) -> DeviceInfo:
    return DeviceInfo(
        kind,
        "voltmesh",
        f"simulated {kind}",
        serial=name[:32],
        ratings=ratings,
        controls=controls,
        timed_controls=controls,
    )


@dataclass(frozen=True, kw_only=True)
class Setup:
    """A whole plant. The devices' own loads are in `grid` already."""

    grid: Grid
    inverters: tuple[InverterSpec, ...] = ()
    meters: tuple[MeterSpec, ...] = ()
    # For each device that has a meter: the loads that it reads, by index, and its share of each.
    metered_loads: Mapping[str, Mapping[int, float]] = field(default_factory=dict)
    load_scale: float = 1.0
    source_voltage_pu: float | None = None
    load_series: Series | None = None
    available_series: Mapping[str, Series] = field(default_factory=dict)  # by inverter
    lag_s: NonNegative = 1.0
    trips: bool = False
    noise: Noise = field(default_factory=Noise)
    seed: int = 0
    engine: Engine = AcFlow
    load_variation_pct: float = 0.0
    load_factors: Floats | None = None  # each real load over its forecast
    # By place in `grid.loads` or `grid.generators`: the factor over time on each one's power.
    own_load_series: Mapping[int, Series] = field(default_factory=dict)  # not `load_series`
    own_load_q_series: Mapping[int, Series] = field(default_factory=dict)  # if Q differs from P
    generator_series: Mapping[int, Series] = field(default_factory=dict)
    sunlit_generators: tuple[int, ...] = ()  # those that `sun` events move too
    # By device: its nominal voltage, where it is connected between two phases.
    terminal_voltages_v: Mapping[str, float] = field(default_factory=dict)
    response: Response = "lag"
