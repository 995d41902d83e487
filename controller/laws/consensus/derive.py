"""Each node's consensus settings, from the feeder."""

import math
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from controller.laws import Derived, Feeder
from controller.laws.consensus.settings import ConsensusPlan, ConsensusSettings, Objective
from controller.laws.feeder import FeederNode
from controller.safety import headroom
from protocols.errors import FieldError, suggest

_BUSES_AT_ONCE = 256  # more would not stay in the processor's cache


def derive(plan: ConsensusPlan, feeder: Feeder) -> Derived:
    rows = [row for row, node in enumerate(feeder.nodes) if "q" in node.envelope.controls]
    nodes = [feeder.nodes[row] for row in rows]
    names = [node.name for node in nodes]
    for name in plan.effort_costs:
        _index_of(name, names, "effort_costs", name)
    if not nodes:
        return Derived({})
    grid = feeder.sensitivities()
    among = np.ix_(rows, rows)
    r_nodes, x_nodes = grid.r_nodes[among], grid.x_nodes[among]
    links = _shortest_tree(r_nodes + 1j * x_nodes) if plan.links is None else _given(plan, names)
    linked = links | links.T
    buses = _buses_stood_for(feeder, rows)
    q_max_var = np.array([_forecast_q_max_var(node) for node in nodes])
    reactance, resistance = x_nodes @ q_max_var / q_max_var, r_nodes @ q_max_var / q_max_var
    reactive_load_pu = grid.r_buses[rows] @ np.array([bus.load_var for bus in feeder.buses])
    mean_kva = sum(node.envelope.rating_va for node in nodes) / len(nodes) / 1e3
    objective: dict[str, Any] = {key: getattr(plan, key) for key in Objective.__struct_fields__}
    del objective["effort_weight"]  # each node has its own
    settings = [
        ConsensusSettings(
            **objective,
            effort_weight=plan.effort_weight * plan.effort_costs.get(name, 1.0),
            neighbours=tuple(names[other] for other in np.flatnonzero(linked[index])),
            base_kva=plan.base_kva or 10.0 ** round(math.log10(mean_kva)),
            buses=float(buses[index]),
            reactance_pu_per_var=float(reactance[index]),
            resistance_pu_per_var=float(resistance[index]),
            reactive_load_pu=float(reactive_load_pu[index]),
        )
        for index, name in enumerate(names)
    ]
    if plan.method == "weights":
        pairs = zip(settings, q_max_var.tolist(), strict=True)
        mean = sum(own.gradient_and_curvature(1.0, 0.0, q)[1] for own, q in pairs) / len(nodes)
        settings = [structs.replace(own, mean_curvature=mean or None) for own in settings]
    return Derived(dict(zip(names, settings, strict=True)))


def _forecast_q_max_var(node: FeederNode) -> float:
    """Only the ratios between nodes matter. The floor keeps them defined in full sun."""
    envelope = node.envelope
    room_var = min(headroom(envelope.rating_va, node.available_w), envelope.q_max_var)
    return max(room_var, 0.05 * envelope.rating_va)


def _shortest_tree(impedance: NDArray[np.complex128]) -> NDArray[np.bool_]:
    own = impedance.diagonal()
    distance = np.abs(own[:, None] + own[None, :] - impedance - impedance.T)
    # Nodes on one bus are at distance zero, which scipy reads as no link. Ties go to nodes that
    # are near in the list, so that those form a chain and nobody has hundreds of neighbours.
    order = np.arange(len(own))
    tie_break = 1e-9 * np.abs(order[:, None] - order[None, :])
    weight = np.round(distance / (distance.max() or 1.0), 6) + 1.0 + tie_break
    links: NDArray[np.bool_] = minimum_spanning_tree(np.triu(weight, 1)).toarray() > 0
    return links


def _given(plan: ConsensusPlan, names: list[str]) -> NDArray[np.bool_]:
    links = np.zeros((len(names), len(names)), dtype=bool)
    for index, pair in enumerate(plan.links or ()):
        first, second = sorted(_index_of(name, names, "links", index) for name in pair)
        if first == second:
            raise FieldError("a link needs two different inverters", "links", index)
        links[first, second] = True
    count, group = connected_components(links, directed=False)
    if count > 1:
        apart = names[int(np.argmax(group != group[0]))]
        raise FieldError(f"'{apart}' is not linked to '{names[0]}'; add a link", "links")
    if plan.method == "tree" and links.sum() >= len(names):
        cure = "remove a link or use method: weights"
        raise FieldError(f"the links form a cycle, which counts nodes twice; {cure}", "links")
    return links


def _index_of(name: str, names: list[str], *at: str | int) -> int:
    if name not in names:
        raise FieldError(f"there is no inverter '{name}'; {suggest(name, names)}", *at)
    return names.index(name)


def _buses_stood_for(feeder: Feeder, rows: list[int]) -> NDArray[np.float64]:
    """For each node, the buses nearer to it than to another node or the source. Ties share."""
    grid = feeder.sensitivities()
    column = {bus.name: index for index, bus in enumerate(feeder.buses)}
    to_source = grid.r_self + 1j * grid.x_self
    own = to_source[[column[feeder.nodes[row].bus] for row in rows]]
    slack, counts = 1e-9 * np.abs(to_source).max(), np.zeros(len(rows))
    for first in range(0, len(to_source), _BUSES_AT_ONCE):
        part = slice(first, first + _BUSES_AT_ONCE)
        shared = grid.r_buses[rows, part] + 1j * grid.x_buses[rows, part]
        distance = np.abs(own[:, None] + to_source[part] - 2 * shared)
        nearest = distance <= distance.min(axis=0) + slack
        nearest &= distance < np.abs(to_source[part]) - slack
        counts += nearest @ (1 / np.maximum(nearest.sum(axis=0), 1))
    return counts
