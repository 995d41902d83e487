"""The scenario file's keys. docs/reference/files.md explains them."""

from typing import Annotated, Any, Literal

from msgspec import Meta, defstruct, structs

from controller.config import Band, CoordinatorConfig, MeterConfig, NodeConfig, Period, check_band
from controller.operator_settings import SunSpecConfig
from protocols.errors import FieldError
from protocols.files.document import NonNegative, Positive
from protocols.files.typed import Section
from protocols.modbus.config import DeviceConfig
from protocols.mqtt.topics import check_name, check_node_name
from simulator.dc.grid import DcGrid
from simulator.devices.faults import Faults
from simulator.grid.load import InlineGrid
from simulator.opendss.circuit import ShapeKind
from simulator.plant.behaviour import Behaviour
from simulator.plant.events import Event, Scale, SourceVoltage, Weather
from simulator.plant.ieee1547 import Response
from simulator.plant.spec import InverterSpec, Kilo, Lag, MeterSpec, Noise
from simulator.scenario.mismatch import Mismatch
from simulator.scenario.placement import Placement
from simulator.scenario.tap_changers import TapChanger
from simulator.series import SeriesSpec

FORMAT = 1
MAX_NODES = 10_000
MAX_STEPS = 100_000_000
DEFAULT_DURATION_S = 120.0

_DECIDED_BY_THE_SCENARIO = (
    *("format", "site", "node", "period_s", "voltage_band_pu"),
    *("law", "device", "meter", "mqtt", "power_scale"),
)


def _passed_on(name: str, config: type[Section]) -> Any:
    """The keys that a scenario may pass on to a daemon's file: all that it does not decide."""
    fields = [
        (field.name, field.type | None, None)
        for field in structs.fields(config)
        if field.name not in _DECIDED_BY_THE_SCENARIO
    ]
    return defstruct(name, fields, bases=(Section,), module=__name__, frozen=True)


NodeKeys: Any = _passed_on("NodeKeys", NodeConfig)
CoordinatorKeys: Any = _passed_on("CoordinatorKeys", CoordinatorConfig)


class Inverter(InverterSpec, frozen=True, kw_only=True):
    available_profile: str | SeriesSpec | None = None  # default: `sun_profile`, if it is solar
    meter: bool | MeterConfig = False  # on its site's demand; a mapping is the real one
    device: str | DeviceConfig | None = None  # the real one
    node: NodeKeys | None = None
    external: bool = False  # another machine runs its daemon
    in_the_loop: bool = False  # `demo` and `plant` put the real `device` on this bus
    power_scale: Positive = 1.0  # simulated watts for each of that device's

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.in_the_loop and self.device is None:
            raise FieldError("needs the real converter; add device: {url: ...}", "in_the_loop")
        if self.power_scale != 1 and not self.in_the_loop:
            raise FieldError("only applies with in_the_loop: true; add that", "power_scale")


class Meter(MeterSpec, frozen=True, kw_only=True):
    """A node that only measures."""

    device: str | DeviceConfig | None = None
    node: NodeKeys | None = None
    external: bool = False


class Converter(Section, frozen=True, kw_only=True):
    """It forms the voltage of a DC bus. The keys that an inverter has too mean the same."""

    name: str
    bus: str
    rating_kw: Annotated[float, Meta(gt=0, le=1e7)]
    absorb_kw: Kilo = 0.0  # what it can take from the grid
    lag_s: Lag | None = None
    profile: str | None = None
    faults: Faults = Faults()
    behaviour: Behaviour | None = None
    meter: bool | MeterConfig = False
    device: str | DeviceConfig | None = None
    node: NodeKeys | None = None
    external: bool = False

    def __post_init__(self) -> None:
        check_node_name(self.name, "name")
        if self.absorb_kw > self.rating_kw:
            raise FieldError("is more than rating_kw; lower it", "absorb_kw")


class ScenarioFile(Section, frozen=True, kw_only=True):
    format: Annotated[int, Meta(ge=1)] = FORMAT
    site: str | None = None
    grid: str | InlineGrid | None = None
    dc_grid: str | DcGrid | None = None  # instead of `grid`; it takes `converters`
    load_scale: Scale = 1.0
    solar_scale: Annotated[float, Meta(gt=0, le=1000)] = 1.0  # on rating and available power
    source_voltage_pu: SourceVoltage | None = None
    voltage_band_pu: Band = (0.95, 1.05)
    period_s: Period = 1.0
    duration_s: Positive | None = None  # default: the profiles' length, else two minutes
    start_s: NonNegative = 0.0  # into the profiles
    seed: Annotated[int, Meta(ge=0)] = 0
    law: Any = None
    laws: dict[str, Any] | None = None  # others to choose from, by a name of your own
    inverters: Annotated[tuple[Inverter, ...], Meta(max_length=MAX_NODES)] = ()
    converters: Annotated[tuple[Converter, ...], Meta(max_length=MAX_NODES)] = ()
    meters: Annotated[tuple[Meter, ...], Meta(max_length=MAX_NODES)] = ()
    take_over_generators: bool | Literal["solar"] | tuple[str, ...] = False
    load_profile: str | SeriesSpec | None = None
    sun_profile: str | SeriesSpec | None = None
    lag_s: Lag = 1.0
    trips: bool = False
    noise: Noise = Noise()
    behaviour: Behaviour | None = None  # of every device; a device's own keys come on top
    node: NodeKeys | None = None
    events: tuple[Event, ...] = ()
    network: Weather = Weather()
    respect_ratings: bool = True  # of cables and transformers; loading is reported either way
    load_variation_pct: Annotated[float, Meta(ge=0, le=300)] = 0.0  # a standard deviation
    plant: Mismatch = Mismatch()
    load_shapes: ShapeKind | None = None  # those of an OpenDSS feeder that drive the run
    start: str | None = None  # a date, or a date and a time; `start_s` counts from it
    end: str | None = None  # in place of `duration_s`
    placement: Placement | None = None
    response: Response = "lag"  # of every inverter that names none
    # By the name, profile or bus of each element; or one table with such headings.
    load_profiles: str | dict[str, Any] | None = None
    generator_profiles: str | dict[str, Any] | None = None
    grid_profiles: bool | None = None  # those of a SimBench grid; default: if there is a `start`
    inverter_rating_scale: Annotated[float, Meta(ge=0.1, le=10)] = 1.0  # not on available power
    tap_changers: Annotated[tuple[TapChanger, ...], Meta(max_length=1000)] = ()
    coordinator: CoordinatorKeys | None = None
    standby: bool = False  # a second coordinator
    sunspec: SunSpecConfig | None = None  # the coordinator serves the fleet as one inverter

    def __post_init__(self) -> None:
        if self.site is not None:
            check_name(self.site, "site")
        check_band(self.voltage_band_pu)
        self._check_kind_of_grid()

    def _check_kind_of_grid(self) -> None:
        if self.dc_grid is None:
            if self.grid is None:
                raise FieldError("'grid' is missing; add it, or dc_grid")
            if self.converters:
                raise FieldError("these need a dc_grid; an AC grid takes inverters", "converters")
        elif self.grid is not None:
            raise FieldError("give grid or dc_grid, not both", "dc_grid")
        elif self.inverters:
            raise FieldError("a DC grid takes converters, each with a rating_kw", "inverters")
        elif self.placement:
            raise FieldError("only an AC grid takes this; remove it", "placement")
        elif self.tap_changers:
            raise FieldError("only an AC grid takes this; remove it", "tap_changers")
        elif self.plant.solar:
            raise FieldError("only an AC grid takes this; remove it", "plant", "solar")
        elif not self.converters:
            raise FieldError("nothing forms its voltage; add converters", "dc_grid")
