"""A neutral description of a feeder, from which a law derives each node's settings.

It holds what a planner knows before anything runs: topology, ratings and forecasts.
"""

from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Literal, Protocol

from msgspec import Struct

from controller.laws.network import Network
from controller.limits import Envelope
from protocols.files.typed import Section

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

    from protocols.files.table import Table


class FeederBus(Struct, frozen=True):
    name: str
    nominal_voltage_v: float  # line to line; pole to pole on DC
    load_w: float  # the forecast, less fixed generation
    load_var: float
    fixed_w: float = 0.0  # the part of it that no load scale moves
    fixed_var: float = 0.0
    shunt_var: float = 0.0  # besides, at nominal voltage: capacitors and cables are negative


class FeederLine(Struct, frozen=True):
    """A line or a transformer in service. The impedance is at the voltage of `to_bus`."""

    name: str
    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    ratio: float = 1.0  # of a transformer's turns, over that of the nominal voltages


class FeederBattery(Struct, frozen=True):
    capacity_wh: float
    power_w: float
    soc_pct: float  # at the start
    efficiency: float  # each way


class FeederNode(Struct, frozen=True):
    name: str
    bus: str
    envelope: Envelope
    available_w: float = 0.0  # the forecast
    is_meter: bool = False  # it measures, and controls nothing
    measures_source: bool = False  # a meter on the feeder's import
    has_meter: bool = False  # an inverter that also reads its site's demand
    phase: str | None = None  # of a single-phase node
    energy: Literal["solar", "wind", "fuel"] = "solar"
    battery: FeederBattery | None = None
    owner: str | None = None


class TimetableFile(Section, frozen=True):
    """A CSV table over time in a law's settings, with whatever the file itself leaves open."""

    file: str
    time_column: str | None = None
    time_zone: str | None = None
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    decimal: Literal[".", ","] | None = None


class Timetable(Struct, frozen=True):
    table: "Table"
    time_columns: list[int]
    times_s: list[float]  # of each row, from the start of the run
    first_time: datetime | None = None  # where the rows have dates


class Sensitivities(Protocol):
    """Per unit of voltage for each W or var injected. Axes follow `Feeder.nodes` and `.buses`."""

    @property
    def r_nodes(self) -> "NDArray[np.float64]": ...  # nodes x nodes
    @property
    def x_nodes(self) -> "NDArray[np.float64]": ...
    @property
    def r_buses(self) -> "NDArray[np.float64]": ...  # nodes x buses
    @property
    def x_buses(self) -> "NDArray[np.float64]": ...
    @property
    def r_self(self) -> "NDArray[np.float64]": ...  # each bus to itself
    @property
    def x_self(self) -> "NDArray[np.float64]": ...


class Feeder(Struct, frozen=True, kw_only=True):
    current: Literal["ac", "dc"] = "ac"
    period_s: float
    voltage_band_pu: tuple[float, float]
    source_voltage_pu: dict[str, float]  # by bus
    buses: tuple[FeederBus, ...]
    lines: tuple[FeederLine, ...]
    transformers: tuple[FeederLine, ...] = ()
    nodes: tuple[FeederNode, ...]
    sensitivities: Callable[[], Sensitivities]  # computed when first asked for; AC only
    resolve: Callable[[str], Path]  # finds a file that the law's settings name
    read_timetable: Callable[[TimetableFile], Timetable]
    # The same, with more after the nodes: phases a, b and c of each three-phase node in turn.
    phase_sensitivities: Callable[[], Sensitivities] | None = None
    seed: int = 0
    epoch_s: float = 0.0  # the calendar time at which the settings are derived; 0 in virtual time
    is_real: bool = False  # a simulated plant has no date: its day begins when it is started
    # The whole circuit, built when asked for. It gives None for a grid that it cannot describe.
    network: Callable[[], Network | None] | None = None
