"""What an AC grid is, whichever file it came from. Values are SI; powers are three-phase totals."""

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Literal, TypeVar

import msgspec
from msgspec.structs import asdict, replace

from protocols.errors import InputError, suggest
from simulator.series import Series

T = TypeVar("T")
Phase = Literal["a", "b", "c"]
PHASES: tuple[Phase, ...] = ("a", "b", "c")
Windings = Literal["Dyn", "YNyn", "Yzn", "Yyn", "YNd", "YNy", "Dy", "Yd", "Yy", "Dd"]
Energy = Literal["solar", "wind", "fuel"]

MAX_BUSES = 20_000
MAX_ELEMENTS = 100_000  # of each other kind
MAX_HOLDING = 500  # generators that hold a voltage
# A closed switch has no impedance, and an admittance matrix needs one.
SWITCH_OHM = 1e-6
# Assumed where a line gives no zero-sequence data: a neutral like the phase conductors.
ZERO_SEQUENCE_RATIO = 4.0


class Bus(msgspec.Struct, frozen=True):
    name: str
    nominal_voltage_v: float  # line to line


class PiSection(msgspec.Struct, frozen=True):
    name: str
    from_bus: str
    to_bus: str
    r_ohm: float
    x_ohm: float
    in_service: bool = True
    g_siemens: float = 0.0
    b_siemens: float = 0.0  # charging is positive, magnetising negative

    @property
    def z_ohm(self) -> complex:
        return complex(self.r_ohm, self.x_ohm) or complex(0, SWITCH_OHM)


class Line(PiSection, frozen=True):
    """A pi section, or a switch when it has no impedance."""

    r0_ohm: float | None = None
    x0_ohm: float | None = None
    b0_siemens: float | None = None
    live_end: str | None = None  # the bus that still charges a line which is open at one end
    max_current_a: float | None = None

    @property
    def max_currents_a(self) -> tuple[float | None, float | None]:
        """The rated current at `from_bus` and at `to_bus`, where the file gives one."""
        return self.max_current_a, self.max_current_a

    @property
    def z0_ohm(self) -> complex:
        assumed = ZERO_SEQUENCE_RATIO * self.z_ohm
        r0_ohm = assumed.real if self.r0_ohm is None else self.r0_ohm
        x0_ohm = assumed.imag if self.x0_ohm is None else self.x0_ohm
        return complex(r0_ohm, x0_ohm) or assumed


class Tap(msgspec.Struct, frozen=True):
    """The values of a transformer that depend on its tap position."""

    ratio: float
    shift_deg: float
    r_ohm: float
    x_ohm: float
    g_siemens: float
    b_siemens: float
    r0_ohm: float | None
    x0_ohm: float | None


class Regulator(msgspec.Struct, frozen=True, kw_only=True):
    """A tap changer that holds the voltage of `bus`, as the mean of its phases."""

    bus: str
    setpoint_pu: float
    deadband_pu: float  # its whole width
    delay_s: float  # before each step
    step_pu: float  # roughly what one position up adds to that voltage; it may be negative
    position: int  # at the start
    min_position: int
    max_position: int
    taps: tuple[Tap, ...] = ()  # from `min_position` up
    other_arms: tuple[tuple[str, tuple[Tap, ...]], ...] = ()  # of three windings, by name

    def step_for(self, voltage_pu: float, position: int) -> int:
        """The change of position that this voltage asks for: -1, 0 or 1."""
        error_pu = self.setpoint_pu - voltage_pu
        if not (voltage_pu > 0 and abs(error_pu) > self.deadband_pu / 2):
            return 0
        step = 1 if error_pu * self.step_pu > 0 else -1
        return step if self.min_position <= position + step <= self.max_position else 0


class Transformer(PiSection, frozen=True):
    """An ideal transformer at `from_bus`, then a pi section at the voltage of `to_bus`."""

    ratio: float = 1.0  # turns ratio, taps included, over the ratio of the nominal voltages
    shift_deg: float = 0.0  # by which `to_bus` lags
    windings: Windings = "Dyn"
    r0_ohm: float | None = None
    x0_ohm: float | None = None
    live_end: str | None = None
    max_current_a: float | None = None  # at `to_bus`
    max_from_current_a: float | None = None
    regulator: Regulator | None = None
    idle_regulator: Regulator | None = None  # the taps that a scenario may put to work

    @property
    def max_currents_a(self) -> tuple[float | None, float | None]:
        """The rated current at `from_bus` and at `to_bus`, where the file gives one."""
        return self.max_from_current_a, self.max_current_a

    @property
    def clock(self) -> int:
        """The shift in steps of 30 degrees, as near as the windings allow.

        Files for balanced studies often leave a Dyn transformer's shift at zero.
        """
        hours = round(self.shift_deg / 30)
        is_odd = self.windings.lower().count("y") == 1
        return (hours + (hours % 2 != is_odd)) % 12

    @property
    def tap(self) -> Tap:
        return Tap(*(getattr(self, key) for key in Tap.__struct_fields__))

    def at_position(self, position: int) -> "Transformer":
        """This transformer with its regulator moved there."""
        if (regulator := self.regulator) is None or position == regulator.position:
            return self
        return self.regulated_by(replace(regulator, position=position))

    def regulated_by(self, regulator: Regulator) -> "Transformer":
        tap = regulator.taps[regulator.position - regulator.min_position]
        return replace(self, regulator=regulator, **asdict(tap))

    @property
    def z0_ohm(self) -> complex:
        if self.r0_ohm is None or self.x0_ohm is None:
            return self.z_ohm * (0.1 if self.windings == "Yzn" else 1.0)
        return complex(self.r0_ohm, self.x0_ohm) or self.z_ohm

    @property
    def earthed_ends(self) -> list[str]:
        """The buses from which zero-sequence current can enter."""
        one, other = self.from_bus, self.to_bus
        ends = {"YNyn": [one, other], "YNd": [one], "Dyn": [other], "Yzn": [other]}
        return ends.get(self.windings, [])


class Injection(msgspec.Struct, frozen=True):
    """Without a phase the power is spread over all three."""

    name: str
    bus: str
    p_w: float
    q_var: float = 0.0


class Load(Injection, frozen=True):
    """Positive is consumption."""

    phase: Phase | None = None
    voltage_exponent: Literal[0, 1, 2] = 0  # constant power, current or impedance
    fixed: bool = False  # no load scale or profile moves it
    profile: str | None = None  # the file's name for the time series that it follows
    q_profile: str | None = None  # if Q follows another


class Generator(Injection, frozen=True):
    """A fixed injection. With `voltage_pu` it adds whatever Q holds that voltage."""

    rating_va: float | None = None
    phase: Phase | None = None
    voltage_pu: float | None = None
    energy: Energy | None = None  # None if the file does not say
    installed_w: float | None = None  # where the file scales `p_w` down from it
    profile: str | None = None


class Shunt(msgspec.Struct, frozen=True):
    name: str
    bus: str
    g_siemens: float
    b_siemens: float  # a capacitor is positive


class Source(msgspec.Struct, frozen=True):
    """An ideal, balanced voltage."""

    bus: str
    voltage_pu: float = 1.0
    angle_deg: float = 0.0


class Connection(msgspec.Struct, frozen=True):
    """Where an inverter or a meter sits. Without a phase it is on all three."""

    bus: str
    phase: Phase | None = None


class Grid(msgspec.Struct, frozen=True):
    buses: tuple[Bus, ...]
    lines: tuple[Line, ...] = ()
    transformers: tuple[Transformer, ...] = ()
    loads: tuple[Load, ...] = ()
    generators: tuple[Generator, ...] = ()
    shunts: tuple[Shunt, ...] = ()
    sources: tuple[Source, ...] = ()
    frequency_hz: float = 50.0
    notes: tuple[str, ...] = ()  # for the user: islands, and what an importer assumed
    # Other names for a "bus", "load" or "generator", each with the elements that have it.
    aliases: Mapping[str, Mapping[str, tuple[str, ...]]] = {}
    # Reads the time series that came with the file, by the names in `profile`.
    read_profiles: Callable[[Collection[str]], Mapping[str, Series]] | None = None

    @property
    def branches(self) -> tuple[Line | Transformer, ...]:
        return (*self.lines, *self.transformers)

    @property
    def has_ratings(self) -> bool:
        return any(any(item.max_currents_a) for item in self.branches)

    def with_transformers(self, changed: Mapping[str, Transformer]) -> "Grid":
        """With these in place of those of their names. Their taps move their other arms too."""
        arms = {
            name: asdict(taps[regulator.position - regulator.min_position])
            for item in changed.values()
            if (regulator := item.regulator or item.idle_regulator)
            for name, taps in regulator.other_arms
        }
        transformers = (
            changed.get(item.name) or replace(item, **arms.get(item.name, {}))
            for item in self.transformers
        )
        return replace(self, transformers=tuple(transformers))

    def with_line_switched(self, name: str, closed: bool) -> "Grid":
        names = [line.name for line in self.lines]
        if name not in names:
            raise InputError(f"the grid has no line '{name}'; {suggest(name, names)}")
        lines = (
            replace(line, in_service=closed) if line.name == name else line for line in self.lines
        )
        return replace(self, lines=tuple(lines))

    def without_ratings(self) -> "Grid":
        unrated = {"max_current_a": None, "max_from_current_a": None}
        return replace(
            self,
            lines=tuple(replace(line, max_current_a=None) for line in self.lines),
            transformers=tuple(replace(item, **unrated) for item in self.transformers),
        )

    def bus_indices(self) -> dict[str, int]:
        return {bus.name: index for index, bus in enumerate(self.buses)}

    def energised_buses(self) -> set[str]:
        """The buses with a closed path to a source."""
        closed = ((item.from_bus, item.to_bus) for item in self.branches if item.in_service)
        return set(spread({source.bus: 0.0 for source in self.sources}, closed))

    def earthed_buses(self) -> set[str]:
        """The buses from which a neutral current can return to a source or a star point."""
        earths, links = [source.bus for source in self.sources], []
        for item in (item for item in self.branches if item.in_service):
            if isinstance(item, Line) or len(item.earthed_ends) == 2:
                links.append((item.from_bus, item.to_bus))
            else:
                earths += item.earthed_ends
        return set(spread(dict.fromkeys(earths), links))

    def switched_together(self, buses: Iterable[str]) -> dict[str, str]:
        """For each bus that closed switches alone join to any of `buses`: the first of those."""
        switches = (item for item in self.lines if not (item.r_ohm or item.x_ohm))
        links = [(item.from_bus, item.to_bus) for item in switches if item.in_service]
        first: dict[str, str] = {}
        for bus in buses:
            if bus not in first:
                first |= spread({bus: bus}, links)
        return first


def spread(known: dict[str, T], links: Iterable[tuple[str, str]]) -> dict[str, T]:
    """`known`, with each value handed on to the buses that `links` join to its own."""
    neighbours = defaultdict(list)
    for one, other in links:
        neighbours[one].append(other)
        neighbours[other].append(one)
    reached, frontier = dict(known), list(known)
    for bus in frontier:
        for neighbour in neighbours[bus]:
            if neighbour not in reached:
                reached[neighbour] = reached[bus]
                frontier.append(neighbour)
    return reached


def rated_current_a(rating_va: float, voltage_v: float) -> float:
    """Of a three-phase rating, at a line-to-line voltage."""
    return rating_va / (math.sqrt(3) * voltage_v)


def some_names(names: Iterable[str], most: int = 8) -> str:
    """A list short enough for a message."""
    listed = list(names)
    rest = f" and {len(listed) - most:,} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


class Names:
    """Hands out names that differ: a second `4-5` becomes `4-5.2`."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._uses = dict.fromkeys(taken, 1)

    def unique(self, wanted: str) -> str:
        name = wanted
        while name in self._uses:
            self._uses[wanted] += 1
            name = f"{wanted}.{self._uses[wanted]}"
        self._uses[name] = 1
        return name
