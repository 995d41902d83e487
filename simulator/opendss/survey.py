"""Describe the circuit that an engine holds. It leaves the circuit changed."""

import math

from msgspec.structs import replace

from simulator.grid.model import PHASES, Bus, Generator, Grid, Load, Names, Phase, Source, spread
from simulator.opendss import topology
from simulator.opendss.circuit import PHASE_NODES, Circuit, Draw, LoadShape, Shape, ShapeKind
from simulator.opendss.engine import (
    Dss,
    command,
    each,
    number,
    solve_with_controls,
    terminals,
    text,
)

_SWITCHING = ("fuse", "relay", "recloser", "swtcontrol")
_CONTROLS_OFF = -1
_EXPONENTS = {2: 2, 4: 1, 5: 1}  # by load model; the others are nearest to constant power


def survey(dss: Dss, commands: tuple[str, ...], shapes: ShapeKind | None) -> Circuit:
    """The result's commands are those that must follow the file's own."""
    notes: list[str] = []
    solve_with_controls(dss)
    following = [command("disable", f"{kind}.{n}") for kind in _SWITCHING for n in each(dss, kind)]
    if following:
        following.insert(0, "solve")
        notes.append("fuses, relays, reclosers and switches keep the state of the first solution")
    has_controls = dss.Solution.ControlMode() != _CONTROLS_OFF
    if not has_controls:
        notes.append("the files set ControlMode=OFF, so regulators and capacitors stand still")
    sources = [
        Source(terminals(dss)[0][0], number(dss, "pu"), number(dss, "angle"))
        for _ in each(dss, "vsource")
    ]
    loads, generators = _loads(dss, shapes), _generators(dss, shapes)
    draws = [draw for _, draw in (*loads, *generators)]
    links = topology.find_links(dss)
    closed = [(link.from_bus, link.to_bus) for link in links if link.is_closed]
    live = set(spread(dict.fromkeys(source.bus for source in sources), closed))
    buses = topology.bus_wirings(dss, links, live, notes)
    lines, transformers, elements = topology.branches(dss, links, commands)
    grid = Grid(
        buses=tuple(Bus(name, round(math.sqrt(3) * bus.base_v, 6)) for name, bus in buses.items()),
        lines=tuple(lines),
        transformers=tuple(transformers),
        loads=tuple(load for load, _ in loads),
        generators=tuple(unit for unit, _ in generators),
        sources=tuple(sources),
        frequency_hz=dss.Solution.Frequency(),
        notes=tuple(notes),
    )
    read = {name: _shape(dss, name) for name in {draw.shape for draw in draws} if name}
    return Circuit(
        commands=tuple(following),
        grid=grid,
        buses=buses,
        branches=elements,
        loads=tuple(draw for _, draw in loads),
        generators={unit.name: draw for unit, draw in generators},
        shapes={name: shape for name, shape in read.items() if shape},
        has_controls=has_controls,
    )


def _draw(
    dss: Dss, kind: str, name: str, shapes: ShapeKind | None
) -> tuple[str, Phase | None, Draw]:
    """The bus, phase and wiring of the active element."""
    bus, nodes = terminals(dss)[0]
    pairs = topology.node_pairs(dss, nodes, text(dss, "conn"))
    first = next((node for pair in pairs for node in pair if node in PHASE_NODES), None)
    phase = PHASES[first - 1] if first and len(pairs) < len(PHASES) else None
    shape = text(dss, shapes) if shapes else ""
    if shapes and not shape and kind != "generator":  # OpenDSS falls back on the daily one
        shape = text(dss, "daily")
    return bus, phase, Draw(kind, name, pairs, shape or None)


def _loads(dss: Dss, shapes: ShapeKind | None) -> list[tuple[Load, Draw]]:
    loads, multiplier = [], dss.Solution.LoadMult()
    for name in each(dss, "load"):
        bus, phase, draw = _draw(dss, "load", name, shapes)
        status = text(dss, "status")
        scale = 1e3 * (multiplier if status == "variable" else 1.0)
        dss.Loads.Name(name)
        exponent = _EXPONENTS.get(dss.Loads.Model(), 0)
        p_w, q_var = scale * dss.Loads.kW(), scale * dss.Loads.kvar()
        load = Load(name, bus, p_w, q_var, phase, exponent, status == "fixed")  # type: ignore[arg-type]
        loads.append((load, draw))
    return loads


def _generators(dss: Dss, shapes: ShapeKind | None) -> list[tuple[Generator, Draw]]:
    units, names = [], Names()
    for kind in ("pvsystem", "generator", "storage"):
        for name in each(dss, kind):
            bus, phase, draw = _draw(dss, kind, name, shapes)
            unit = Generator(names.unique(name), bus, 0.0, 0.0, 1e3 * number(dss, "kva"), phase)
            if kind != "generator":
                limits_var = [1e3 * number(dss, key) for key in ("kvarmax", "kvarmaxabs")]
                draw = replace(draw, q_max_var=limits_var[0], q_absorb_max_var=limits_var[1])
            if kind == "pvsystem":
                dss.PVsystems.Name(name)
                p_w, q_var = 1e3 * dss.PVsystems.kW(), 1e3 * dss.PVsystems.kvar()
                unit = replace(unit, energy="solar")
                draw = replace(draw, available_w=_sun_w(dss))
            else:
                is_fixed = kind == "storage" or text(dss, "status") == "fixed"
                scale = 1e3 * (1.0 if is_fixed else dss.Solution.GenMult())
                p_w, q_var = scale * number(dss, "kw"), scale * number(dss, "kvar")
                battery = _battery(dss) if kind == "storage" else None
                unit = replace(unit, energy="fuel" if battery else None)  # so it is not solar
                draw = replace(draw, shape=None if is_fixed else draw.shape, battery=battery)
            units.append((replace(unit, p_w=p_w, q_var=q_var), draw))
    return units


def _sun_w(dss: Dss) -> float:
    element = dss.CktElement
    state = dict(zip(element.AllVariableNames(), element.AllVariableValues().tolist(), strict=True))
    most_kw = number(dss, "pmpp") * number(dss, "%pmpp") / 100
    is_capped = number(dss, "%pmpp") < 100
    sun_kw: float = state["PanelkW"] * state["Efficiency"]
    return 1e3 * (min(sun_kw, most_kw) if is_capped else sun_kw)


def _battery(dss: Dss) -> dict[str, float]:
    round_trip = number(dss, "%effcharge") * number(dss, "%effdischarge") / 1e4
    return {
        "capacity_kwh": number(dss, "kwhrated"),
        "soc_pct": min(max(number(dss, "%stored"), 0.0), 100.0),
        "power_kw": number(dss, "kwrated"),
        "efficiency": min(math.sqrt(max(round_trip, 0.25)), 1.0),
    }


def _shape(dss: Dss, name: str) -> LoadShape | None:
    shape = dss.LoadShape
    shape.Name(name)
    if not (count := shape.Npts()):
        return None
    interval_s = shape.SInterval()
    times_s = () if interval_s else tuple((3600 * shape.TimeArray()).tolist())
    if not interval_s and len(times_s) != count:
        return None
    arrays = [tuple(values.tolist()) for values in (shape.PMult(), shape.QMult())]
    # For an array that is missing, the engine gives a single zero.
    p, q = (
        Shape(values, interval_s, times_s) if len(values) == count and values != (0.0,) else None
        for values in arrays
    )
    return LoadShape(p, q, bool(shape.UseActual())) if p else None
