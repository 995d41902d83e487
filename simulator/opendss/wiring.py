"""Between which nodes of a bus a device is connected, and its voltages are judged."""

import math
from typing import NamedTuple

from protocols.errors import InputError
from simulator.grid.model import PHASES, Phase
from simulator.opendss.circuit import PHASE_NODES, BusWiring

Pair = tuple[int, int]


class Port(NamedTuple):
    """Two nodes of a bus, and what 1 p.u. is between them."""

    bus: str
    node: int
    other: int
    nominal_v: float

    @property
    def label(self) -> str:
        return "".join(PHASES[node - 1] for node in (self.node, self.other) if node in PHASE_NODES)


def port(bus: str, wiring: BusWiring, pair: Pair) -> Port:
    """The same two nodes give the same port, in whichever order they come."""
    node, other = pair
    if node in PHASE_NODES and other in PHASE_NODES:
        node, other = (node, other) if _following(node) == other else (other, node)
        factor = 2.0 if wiring.kind == "split" else math.sqrt(3)
        return Port(bus, node, other, factor * wiring.base_v)
    node, other = (node, other) if node in PHASE_NODES or not other else (other, node)
    return Port(bus, node, other, wiring.base_v)


def judged_pairs(wiring: BusWiring, has_device: bool) -> list[Pair]:
    """The voltages that must stay in the band.

    A three-wire bus that serves nobody keeps OpenDSS's own voltages, which are to the earth.
    """
    if wiring.kind == "three-wire" and (wiring.is_loaded or has_device):
        return _between_phases(wiring)
    return [(node, wiring.neutral) for node in wiring.phases]


def device_pairs(bus: str, wiring: BusWiring, phase: Phase | None) -> list[Pair]:
    """One pair or three. On a three-wire bus, phase a stands for a to b, and so on."""
    is_between = wiring.kind == "three-wire" or (phase is None and len(wiring.phases) == 2)
    pairs = _between_phases(wiring) if is_between else judged_pairs(wiring, True)
    chosen = [pair for pair in pairs if phase in (None, PHASES[pair[0] - 1])]
    if not chosen:
        there = " or ".join(PHASES[node - 1] for node, _ in pairs)
        cure = f"use {there}, or leave the phase out" if there else "use another bus"
        raise InputError(f"bus {bus} has no phase {phase or 'a, b or c'}; {cure}")
    return chosen


def written_pairs(bus: str, wiring: BusWiring, nodes: list[str], phase: Phase | None) -> list[Pair]:
    """As `device_pairs`, for a bus that may be written with `nodes`, as in 646.2.3."""
    if not nodes:
        return device_pairs(bus, wiring, phase)
    if phase:
        raise InputError("the bus names its nodes already; leave the phase out")
    known = {str(node): node for node in (*wiring.phases, wiring.neutral, 0)}
    named = [known[node] for node in dict.fromkeys(nodes) if known.get(node) in wiring.phases]
    if not named or not set(nodes) <= known.keys():
        there = ", ".join(map(str, wiring.phases))
        raise InputError(f"bus {bus} has the nodes {there}; name some of those")
    if len(named) == 2:
        return [(named[0], named[1])]
    return device_pairs(bus, wiring, PHASES[named[0] - 1] if len(named) == 1 else None)


def _between_phases(wiring: BusWiring) -> list[Pair]:
    return [(node, _following(node)) for node in wiring.phases if _following(node) in wiring.phases]


def _following(node: int) -> int:
    return node % 3 + 1


def terminal(ports: list[Port]) -> dict[str, object]:
    """The properties that connect a load or a generator across these ports."""
    first = ports[0]
    if len(ports) == 1:
        bus = f"{first.bus}.{first.node}.{first.other}"
        return {"bus1": bus, "phases": 1, "kv": first.nominal_v / 1e3}
    if first.other in PHASE_NODES:
        bus = f"{first.bus}.1.2.3"
        return {"bus1": bus, "phases": 3, "conn": "delta", "kv": first.nominal_v / 1e3}
    bus = f"{first.bus}.1.2.3.{first.other}"
    return {"bus1": bus, "phases": 3, "kv": math.sqrt(3) * first.nominal_v / 1e3}
