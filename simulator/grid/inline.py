"""A grid as people type it, in a scenario or in CSV tables, and its translation to the model."""

import math
import re
from collections.abc import Callable
from typing import Annotated, Any, get_args

from msgspec import Meta, field

from protocols.errors import FieldError, suggest
from protocols.files.document import NonNegative, Positive, Signed
from protocols.files.typed import Section
from simulator.grid import model
from simulator.grid.model import Grid, Names, Phase, Windings

Name = Annotated[str, Meta(min_length=1, max_length=200)]
PerUnit = Annotated[float, Meta(ge=0.5, le=1.5)]
Degrees = Annotated[float, Meta(ge=-360, le=360)]
Kilovolts = Annotated[float, Meta(ge=0.001, le=1200)]
Volts = Annotated[float, Meta(ge=1, le=1.2e6)]
Amperes = Annotated[float, Meta(ge=0.001, le=1e9)]


def _volts(section: "InlineBus | InlineGrid") -> float | None:
    if section.nominal_voltage_kv is None:
        return section.nominal_voltage_v
    if section.nominal_voltage_v is not None:
        raise FieldError("give the voltage once, in kV or in V", "nominal_voltage_v")
    return section.nominal_voltage_kv * 1e3


class InlineBus(Section, frozen=True):
    name: Name
    nominal_voltage_kv: Kilovolts | None = None
    nominal_voltage_v: Volts | None = None

    def __post_init__(self) -> None:
        _volts(self)


class InlineLine(Section, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    r_ohm: NonNegative | None = None
    x_ohm: Signed | None = None
    c_nf: NonNegative | None = None
    r0_ohm: NonNegative | None = None
    x0_ohm: Signed | None = None
    length_km: NonNegative | None = None
    r_ohm_per_km: NonNegative | None = None
    x_ohm_per_km: Signed | None = None
    c_nf_per_km: NonNegative | None = None
    r0_ohm_per_km: NonNegative | None = None
    x0_ohm_per_km: Signed | None = None
    parallel: Annotated[int, Meta(ge=1, le=100)] = 1
    name: Name | None = None
    in_service: bool = True
    max_current_a: Amperes | None = None  # of one of the `parallel` lines

    def __post_init__(self) -> None:
        for key in ("r_ohm", "x_ohm", "c_nf", "r0_ohm", "x0_ohm"):
            if self.total(key) is None and key in ("r_ohm", "x_ohm"):
                raise FieldError(f"'{key}' is missing; add it, or {key}_per_km with length_km")

    def total(self, key: str) -> float | None:
        """A value for the whole line, whether it was given so or for each kilometre."""
        whole: float | None = getattr(self, key)
        per_km: float | None = getattr(self, f"{key}_per_km")
        if per_km is None:
            return whole
        if whole is not None:
            raise FieldError(f"give {key} or {key}_per_km, not both", key)
        if self.length_km is None:
            raise FieldError("needs length_km; add it", f"{key}_per_km")
        return per_km * self.length_km


class InlineSwitch(Section, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    closed: bool = True
    name: Name | None = None
    max_current_a: Amperes | None = None


class InlineTransformer(Section, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    rating_kva: Positive
    from_kv: Kilovolts
    to_kv: Kilovolts
    uk_pct: Annotated[float, Meta(gt=0, le=100)]
    ur_pct: NonNegative = 0.0
    tap_pct: Annotated[float, Meta(ge=-50, le=50)] = 0.0  # extra turns on the `from` side
    vector_group: Name = "Dyn11"
    shift_deg: Degrees | None = None  # by which `to` lags; replaces the group's clock number
    name: Name | None = None
    in_service: bool = True

    def __post_init__(self) -> None:
        if self.ur_pct > self.uk_pct:
            raise FieldError("is the resistive part of uk_pct, so it must be smaller", "ur_pct")
        if split_vector_group(self.vector_group) is None:
            known = ", ".join(get_args(Windings))
            raise FieldError(f"write one of {known} and a clock number, as Dyn5", "vector_group")


_Branch = InlineLine | InlineSwitch | InlineTransformer


class InlineLoad(Section, frozen=True):
    bus: Name
    p_kw: Signed
    q_kvar: Signed = 0.0
    scaling: NonNegative = 1.0
    phase: Phase | None = None
    name: Name | None = None
    in_service: bool = True

    @property
    def power(self) -> complex:
        """In W and var."""
        return complex(self.p_kw, self.q_kvar) * 1e3 * self.scaling


class InlineGenerator(InlineLoad, frozen=True):
    rating_kva: Positive | None = None


class InlineShunt(Section, frozen=True):
    bus: Name
    q_kvar: Signed  # injected at nominal voltage: a capacitor is positive
    name: Name | None = None
    in_service: bool = True


class InlineSource(Section, frozen=True):
    bus: Name
    voltage_pu: PerUnit = 1.0
    angle_deg: Degrees = 0.0


class InlineGrid(Section, frozen=True):
    """Voltages are line to line. Without `buses`, the lines and transformers name them."""

    nominal_voltage_kv: Kilovolts | None = None
    nominal_voltage_v: Volts | None = None
    frequency_hz: Annotated[float, Meta(ge=1, le=1000)] = 50.0
    source: Name | InlineSource | None = None
    sources: tuple[InlineSource, ...] = ()
    buses: tuple[Name | InlineBus, ...] = ()
    lines: tuple[InlineLine, ...] = ()
    switches: tuple[InlineSwitch, ...] = ()
    transformers: tuple[InlineTransformer, ...] = ()
    loads: tuple[InlineLoad, ...] = ()
    generators: tuple[InlineGenerator, ...] = ()
    shunts: tuple[InlineShunt, ...] = ()

    def __post_init__(self) -> None:
        _volts(self)
        if self.source is not None and self.sources:
            raise FieldError("give 'source' or 'sources', not both", "sources")


def split_vector_group(text: str) -> tuple[Windings, int] | None:
    """`Dyn5` as its windings and clock number; None if it is not a known group."""
    match = re.fullmatch(r"([a-z]+)(\d|1[01])?", text.strip().lower())
    for windings in get_args(Windings):
        if match and match[1] == windings.lower():
            return windings, int(match[2] or 0)
    return None


def build_grid(spec: InlineGrid) -> Grid:
    """The model of a typed grid. A FieldError leads to the entry at fault."""
    names = _bus_names(spec)
    _check_references(spec, names)
    volts = _bus_voltages(spec, names)
    sources = _sources(spec, names)
    assumed = f"no source is given, so the first bus, {sources[0].bus}, is taken as the source"
    frequency_hz = spec.frequency_hz
    return Grid(
        buses=tuple(model.Bus(name, volts[name]) for name in names),
        lines=tuple(
            _line(name, line, frequency_hz)
            for name, line in _named(spec, "lines switches", _by_ends)
        ),
        transformers=tuple(
            _transformer(name, item, volts) for name, item in _named(spec, "transformers", _by_ends)
        ),
        loads=tuple(
            model.Load(name, load.bus, load.power.real, load.power.imag, load.phase)
            for name, load in _named(spec, "loads", lambda load: f"load{load.bus}")
            if load.in_service
        ),
        generators=tuple(
            _generator(name, unit)
            for name, unit in _named(spec, "generators", lambda unit: f"gen{unit.bus}")
            if unit.in_service
        ),
        shunts=tuple(
            model.Shunt(name, shunt.bus, 0.0, shunt.q_kvar * 1e3 / volts[shunt.bus] ** 2)
            for name, shunt in _named(spec, "shunts", lambda shunt: f"shunt{shunt.bus}")
            if shunt.in_service
        ),
        sources=sources,
        frequency_hz=frequency_hz,
        notes=() if spec.source or spec.sources else (assumed,),
    )


def _bus_names(spec: InlineGrid) -> dict[str, None]:
    names: dict[str, None] = {}
    for index, bus in enumerate(spec.buses):
        name = bus if isinstance(bus, str) else bus.name
        if name in names:
            raise FieldError(f"bus '{name}' is listed twice; keep one", "buses", index)
        names[name] = None
    if not names:
        branches: list[_Branch] = [*spec.transformers, *spec.lines, *spec.switches]
        names = dict.fromkeys(bus for item in branches for bus in (item.from_bus, item.to_bus))
    if not names:
        raise FieldError("the grid has no buses; add 'lines'")
    return names


def _check_bus(bus: str, names: dict[str, None], *at: str | int) -> None:
    if bus not in names:
        raise FieldError(f"the grid has no bus '{bus}'; {suggest(bus, names)}", *at)


def _check_references(spec: InlineGrid, names: dict[str, None]) -> None:
    for table in ("lines", "switches", "transformers"):
        for index, branch in enumerate(getattr(spec, table)):
            _check_bus(branch.from_bus, names, table, index, "from")
            _check_bus(branch.to_bus, names, table, index, "to")
            if branch.from_bus == branch.to_bus:
                raise FieldError(f"both ends are bus '{branch.to_bus}'; change one", table, index)
    for table in ("loads", "generators", "shunts", "sources"):
        for index, item in enumerate(getattr(spec, table)):
            _check_bus(item.bus, names, table, index, "bus")


def _bus_voltages(spec: InlineGrid, names: dict[str, None]) -> dict[str, float]:
    """A bus's own voltage, else that of the buses or the winding that lines join it to."""
    joins = {at: (item.from_bus, item.to_bus) for at, item in _entries(spec, "lines switches")}
    links = list(joins.values())
    listed = {bus.name: _volts(bus) for bus in spec.buses if isinstance(bus, InlineBus)}
    wound = {item.from_bus: item.from_kv * 1e3 for item in spec.transformers}
    wound |= {item.to_bus: item.to_kv * 1e3 for item in spec.transformers}
    default = _volts(spec)
    if default is not None:  # a 420 V winding feeds a 400 V grid
        wound = {bus: default if _is_near(v, default) else v for bus, v in wound.items()}
    volts = dict.fromkeys(names, default) if default is not None else {}
    volts |= model.spread(wound, links)
    volts |= model.spread({bus: v for bus, v in listed.items() if v is not None}, links)
    for index, name in enumerate(names):
        if name not in volts:
            message = f"bus '{name}' has no voltage; add nominal_voltage_kv (line to line)"
            raise FieldError(message, *(("buses", index) if spec.buses else ()))
    for at, (one, other) in joins.items():
        if not math.isclose(volts[one], volts[other]):
            levels = f"joins {volts[one]:g} V to {volts[other]:g} V"
            raise FieldError(f"{levels}; correct a voltage, or use a transformer", *at)
    for index, item in enumerate(spec.transformers):
        for key, bus in (("from_kv", item.from_bus), ("to_kv", item.to_bus)):
            if not _is_near(getattr(item, key) * 1e3, volts[bus]):
                message = f"does not fit bus '{bus}' at {volts[bus] / 1e3:g} kV; check the ends"
                raise FieldError(message, "transformers", index, key)
    return volts


def _is_near(winding_v: float, nominal_v: float) -> bool:
    return abs(winding_v / nominal_v - 1) <= 0.15


def _sources(spec: InlineGrid, names: dict[str, None]) -> tuple[model.Source, ...]:
    given = spec.sources
    if not given:
        source = spec.source or next(iter(names))
        given = (InlineSource(source) if isinstance(source, str) else source,)
        _check_bus(given[0].bus, names, "source")
    fed: dict[str, model.Source] = {}
    for index, item in enumerate(given):
        if item.bus in fed:
            raise FieldError(f"bus '{item.bus}' has two sources; keep one", "sources", index)
        fed[item.bus] = model.Source(item.bus, item.voltage_pu, item.angle_deg)
    return tuple(fed.values())


def _by_ends(branch: _Branch) -> str:
    return f"{branch.from_bus}-{branch.to_bus}"


def _entries(spec: InlineGrid, tables: str) -> list[tuple[tuple[str, int], Any]]:
    return [((t, i), item) for t in tables.split() for i, item in enumerate(getattr(spec, t))]


def _named(spec: InlineGrid, tables: str, default: Callable[[Any], str]) -> list[tuple[str, Any]]:
    entries = _entries(spec, tables)
    given: set[str] = set()
    for at, item in entries:
        if item.name is not None:
            if item.name in given:
                raise FieldError(f"'{item.name}' is used twice; rename one", *at, "name")
            given.add(item.name)
    names = Names(given)
    return [(item.name or names.unique(default(item)), item) for _, item in entries]


def _line(name: str, line: InlineLine | InlineSwitch, frequency_hz: float) -> model.Line:
    if isinstance(line, InlineSwitch):
        ends = line.from_bus, line.to_bus
        return model.Line(name, *ends, 0.0, 0.0, line.closed, max_current_a=line.max_current_a)
    r0_ohm, x0_ohm, count = line.total("r0_ohm"), line.total("x0_ohm"), line.parallel
    return model.Line(
        name,
        line.from_bus,
        line.to_bus,
        r_ohm=(line.total("r_ohm") or 0.0) / count,
        x_ohm=(line.total("x_ohm") or 0.0) / count,
        in_service=line.in_service,
        b_siemens=math.tau * frequency_hz * (line.total("c_nf") or 0.0) * 1e-9 * count,
        r0_ohm=r0_ohm and r0_ohm / count,
        x0_ohm=x0_ohm and x0_ohm / count,
        max_current_a=line.max_current_a and line.max_current_a * count,
    )


def _transformer(name: str, item: InlineTransformer, volts: dict[str, float]) -> model.Transformer:
    base_ohm = item.to_kv**2 * 1e3 / item.rating_kva
    turns = item.from_kv * (1 + item.tap_pct / 100) / item.to_kv
    windings, clock = split_vector_group(item.vector_group) or ("Dyn", 11)
    return model.Transformer(
        name,
        item.from_bus,
        item.to_bus,
        r_ohm=base_ohm * item.ur_pct / 100,
        x_ohm=base_ohm * math.sqrt(item.uk_pct**2 - item.ur_pct**2) / 100,
        in_service=item.in_service,
        ratio=turns * volts[item.to_bus] / volts[item.from_bus],
        shift_deg=30.0 * clock if item.shift_deg is None else item.shift_deg,
        windings=windings,
        max_current_a=model.rated_current_a(item.rating_kva * 1e3, item.to_kv * 1e3),
        max_from_current_a=model.rated_current_a(item.rating_kva * 1e3, item.from_kv * 1e3),
    )


def _generator(name: str, unit: InlineGenerator) -> model.Generator:
    rating_va = None if unit.rating_kva is None else unit.rating_kva * 1e3
    return model.Generator(name, unit.bus, unit.power.real, unit.power.imag, rating_va, unit.phase)
