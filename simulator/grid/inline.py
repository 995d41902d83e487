"""A typed grid, checked as a whole and translated to the model."""

import math
from collections.abc import Callable, Iterator
from typing import Any

from protocols.errors import FieldError, suggest
from simulator.grid import model
from simulator.grid.inline_elements import build_generator, build_line, build_transformer
from simulator.grid.inline_entries import (
    Degrees,
    InlineBus,
    InlineGenerator,
    InlineGrid,
    InlineLine,
    InlineLoad,
    InlineShunt,
    InlineSource,
    InlineSwitch,
    InlineTransformer,
    Kilovolts,
    Name,
    PerUnit,
    Volts,
    given_volts,
    split_vector_group,
)
from simulator.grid.model import Grid, Names

__all__ = [
    "Degrees",
    "InlineBus",
    "InlineGenerator",
    "InlineGrid",
    "InlineLine",
    "InlineLoad",
    "InlineShunt",
    "InlineSource",
    "InlineSwitch",
    "InlineTransformer",
    "Kilovolts",
    "Name",
    "PerUnit",
    "Volts",
    "build_grid",
    "split_vector_group",
]

_Branch = InlineLine | InlineSwitch | InlineTransformer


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
            build_line(name, line, frequency_hz)
            for name, line in _named(spec, "lines switches", _by_ends)
        ),
        transformers=tuple(_transformers(spec, volts)),
        loads=tuple(
            model.Load(
                name, load.bus, load.power.real, load.power.imag, load.phase, profile=load.profile
            )
            for name, load in _named(spec, "loads", lambda load: f"load{load.bus}")
            if load.in_service
        ),
        generators=tuple(
            build_generator(name, unit)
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


def _transformers(spec: InlineGrid, volts: dict[str, float]) -> Iterator[model.Transformer]:
    links = [(at.from_bus, at.to_bus) for _, at in _entries(spec, "lines switches transformers")]
    for index, (name, item) in enumerate(_named(spec, "transformers", _by_ends)):
        ends = {bus: bus for bus in (item.to_bus, item.from_bus)}
        try:
            yield build_transformer(
                name, item, volts, model.spread(ends, links if item.regulated_bus else ())
            )
        except FieldError as error:
            raise FieldError(str(error), "transformers", index, *error.at) from None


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
    listed = {bus.name: given_volts(bus) for bus in spec.buses if isinstance(bus, InlineBus)}
    wound = {item.from_bus: item.from_kv * 1e3 for item in spec.transformers}
    wound |= {item.to_bus: item.to_kv * 1e3 for item in spec.transformers}
    default = given_volts(spec)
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
