"""The buses and branches of a circuit that OpenDSS has solved."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from simulator.grid.model import Line, Names, Transformer, spread
from simulator.opendss.circuit import PHASE_NODES, BusWiring
from simulator.opendss.engine import (
    Dss,
    admittances,
    command,
    each,
    listed,
    node_names,
    number,
    rebuild,
    terminals,
    text,
)

_ROOT_3 = math.sqrt(3)
_NEUTRAL = 4
_WOUND = ("transformer", "autotrans")
_DEFAULT_RATING_A = 400.0  # what OpenDSS gives a line whose file gives nothing
_STATES_RATING = re.compile(r"(\w+) \W?(\w+)\.([^\s)]+).* normamps=")


@dataclass(frozen=True)
class Link:
    """Two buses that an element joins."""

    kind: str
    name: str
    from_bus: str
    to_bus: str
    terminal: int  # at `to_bus`, counted from 0
    is_closed: bool


def find_links(dss: Dss) -> list[Link]:
    return list(_links(dss, set(dss.Circuit.AllBusNames())))


def _links(dss: Dss, buses: set[str]) -> Iterator[Link]:
    element = dss.CktElement
    for full_name in dss.PDElements.AllNames() if dss.PDElements.Count() else ():
        kind, _, name = full_name.lower().partition(".")
        dss.Circuit.SetActiveElement(full_name)
        ends = [bus for bus, _ in terminals(dss)]
        if not buses.issuperset(ends) or not (element.Enabled() or kind == "line"):
            continue
        phases = range(1, element.NumPhases() + 1)
        is_closed = element.Enabled() and not any(
            all(element.IsOpen(terminal + 1, phase) for phase in phases)
            for terminal in range(len(ends))
        )
        for terminal, bus in enumerate(ends):
            if bus not in ends[:terminal] and terminal:
                yield Link(kind, name, ends[0], bus, terminal, is_closed)


def bus_wirings(
    dss: Dss, links: list[Link], live: set[str], notes: list[str]
) -> dict[str, BusWiring]:
    """It may solve the circuit without load."""
    conductors = [(link.from_bus, link.to_bus) for link in links if link.kind not in _WOUND]
    voltages: dict[str, dict[int, complex]] = {name: {} for name in dss.Circuit.AllBusNames()}
    at_nodes = dss.Circuit.YNodeVArray().view(complex).tolist()
    for (bus, node), voltage in zip(node_names(dss), at_nodes, strict=True):
        voltages[bus][node] = voltage
    earths, users = _earths_and_users(dss)
    earthed = spread(dict.fromkeys(earths), conductors)
    loaded = spread(dict.fromkeys(users), conductors)
    bases_v = _bases_v(dss, conductors, live, notes)
    wirings = {}
    for bus, nodes in voltages.items():
        phases = tuple(node for node in PHASE_NODES if node in nodes)
        neutral = _NEUTRAL if _NEUTRAL in nodes else 0
        wiring = BusWiring(phases, bases_v[bus], neutral, "earthed", bus in loaded)
        if len(phases) > 1 and bus not in earthed:
            wiring = BusWiring(phases, bases_v[bus], 0, "three-wire", bus in loaded)
        elif len(phases) == 2 and _are_opposed(nodes[phases[0]], nodes[phases[1]]):
            wiring = BusWiring(phases, bases_v[bus], neutral, "split", bus in loaded)
        wirings[bus] = wiring
    return wirings


def _are_opposed(one: complex, other: complex) -> bool:
    return (one * other.conjugate()).real < -0.9 * abs(one * other)


def node_pairs(dss: Dss, nodes: list[int], connection: str) -> tuple[tuple[int, int], ...]:
    """The nodes across each phase of the active element, at a terminal with these nodes."""
    count = dss.CktElement.NumPhases()
    nodes = [*nodes, 0]
    if count == 1 or not connection.startswith(("d", "ll")):
        return tuple((node, nodes[count]) for node in nodes[:count])
    return tuple((nodes[at], nodes[(at + 1) % 3]) for at in range(min(count, 3)))


def winding_pairs(dss: Dss) -> list[tuple[str, tuple[tuple[int, int], ...]]]:
    """The bus and the pairs of nodes of each winding of the active transformer."""
    windings = zip(terminals(dss), listed(dss, "conns"), strict=True)
    return [(bus, node_pairs(dss, nodes, connection)) for (bus, nodes), connection in windings]


def _windings(dss: Dss) -> Iterator[tuple[str, tuple[tuple[int, int], ...], float]]:
    """The bus, the pairs of nodes and the rated kV of every winding."""
    for kind in _WOUND:
        for _ in each(dss, kind):
            for (bus, pairs), kv in zip(winding_pairs(dss), listed(dss, "kvs"), strict=True):
                yield bus, pairs, float(kv)


def _earths_and_users(dss: Dss) -> tuple[set[str], set[str]]:
    """The buses at which something joins a phase to the neutral, and those with power."""
    earths = {terminals(dss)[0][0] for _ in each(dss, "vsource")}
    earths |= {bus for bus, pairs, _ in _windings(dss) if any(0 in pair for pair in pairs)}
    users = set()
    for kind in ("load", "generator", "pvsystem", "storage"):
        for _ in each(dss, kind):
            bus, nodes = terminals(dss)[0]
            users.add(bus)
            pairs = node_pairs(dss, nodes, text(dss, "conn"))
            if kind == "load" and any(node not in PHASE_NODES for pair in pairs for node in pair):
                earths.add(bus)
    return earths, users


def _bases_v(
    dss: Dss, conductors: list[tuple[str, str]], live: set[str], notes: list[str]
) -> dict[str, float]:
    """The file's voltage bases. OpenDSS cannot tell that of a bus without voltage."""

    def known() -> dict[str, float]:
        bases_v = {}
        for index, bus in enumerate(dss.Circuit.AllBusNames()):
            dss.Circuit.SetActiveBusi(index)
            if dss.Bus.kVBase() > 0:
                bases_v[bus] = 1e3 * dss.Bus.kVBase()
        return bases_v

    given = known()
    bases_v = spread({bus: base_v for bus, base_v in given.items() if bus in live}, conductors)
    if live <= bases_v.keys() and len(given | bases_v) == dss.Circuit.NumBuses():
        return given | bases_v
    if not given:
        notes.append(
            "the files do not run CalcVoltageBases, so the windings' voltages are the bases"
        )
    levels_kv = {number(dss, "basekv") for _ in each(dss, "vsource")}
    for _, pairs, kv in _windings(dss):
        is_to_neutral = len(pairs) == 1 and not set(pairs[0]) <= set(PHASE_NODES)
        levels_kv.add(kv * _ROOT_3 if is_to_neutral else kv)
    dss.Settings.VoltageBases(sorted(levels_kv))
    dss.Text.Command("calcvoltagebases")
    found = known() | given
    return found | spread({bus: found[bus] for bus in live} | bases_v, conductors)


def branches(
    dss: Dss, links: list[Link], commands: tuple[str, ...]
) -> tuple[list[Line], list[Transformer], dict[str, str]]:
    """The lines, the transformers, and the element of each. It closes every switch."""
    for link in links:
        if not link.is_closed:
            for line in closing(f"{link.kind}.{link.name}"):
                dss.Text.Command(line)
    rebuild(dss)
    stated = _stated_ratings(commands)
    names = Names(link.name for link in links if link.kind == "line")
    lines, transformers, elements = [], [], {}
    for link in links:
        name = link.name if link.kind == "line" else names.unique(link.name)
        elements[name] = f"{link.kind}.{link.name}"
        dss.Circuit.SetActiveElement(elements[name])
        z_ohm, rating_a = _impedance_ohm(dss, link.terminal), dss.CktElement.NormalAmps()
        common = name, link.from_bus, link.to_bus, z_ohm.real, z_ohm.imag, link.is_closed
        if link.kind in _WOUND:
            transformers.append(Transformer(*common, max_from_current_a=rating_a or None))
            continue
        is_rated = link.kind == "line" and rating_a > 0 and _is_stated(dss, link.name, stated)
        lines.append(Line(*common, max_current_a=rating_a if is_rated else None))
    return lines, transformers, elements


def closing(element: str) -> list[str]:
    return [command("enable", element), *(f"{command('close', element)} {end}" for end in (1, 2))]


def _impedance_ohm(dss: Dss, terminal: int) -> complex:
    """In the positive sequence, seen from one terminal with the others shorted."""
    first, count = terminal * dss.CktElement.NumConductors(), min(dss.CktElement.NumPhases(), 3)
    block = admittances(dss)[first : first + count, first : first + count]
    own = np.trace(block)
    mutual = (block.sum() - own) / (count - 1) if count > 1 else 0.0
    return complex(count / (own - mutual)) if own != mutual else 0j


def _stated_ratings(commands: tuple[str, ...]) -> dict[str, set[str]]:
    """For each class, the objects that are given a rating. `*` stands for a batch of them."""
    stated = defaultdict(set)
    for line in commands:
        if " normamps=" in line and (found := _STATES_RATING.match(line)):
            stated[found[2]].add("*" if found[1] == "batchedit" else found[3].lower())
    return stated


def _is_stated(dss: Dss, name: str, stated: dict[str, set[str]]) -> bool:
    if dss.CktElement.NormalAmps() != _DEFAULT_RATING_A or stated["line"] & {name, "*"}:
        return True
    if code := text(dss, "linecode"):
        return bool(stated["linecode"] & {code, "*"})
    return bool(text(dss, "geometry") or text(dss, "spacing"))  # wires have no default rating
