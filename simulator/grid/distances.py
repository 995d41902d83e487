"""Where each bus lies along the feeder."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from simulator.grid.model import Grid

_OPEN_OHM = 1e9  # an open line is the way to a bus only if there is no other


@dataclass(frozen=True)
class Distances:
    """The impedance of each bus's shortest path to a source. Not every grid file has lengths."""

    voltage_v: float  # that all impedances are referred to: the level with the most buses
    ohms: list[float | None]
    parents: list[int | None]


def distances(grid: Grid) -> Distances:
    index, count = grid.bus_indices(), len(grid.buses)
    voltage_v = Counter(bus.nominal_voltage_v for bus in grid.buses).most_common(1)[0][0]
    links: dict[tuple[int, int], tuple[float, float]] = {}  # what it costs to take, and its ohms
    for branch in grid.branches:
        one, other = index[branch.from_bus], index[branch.to_bus]
        ohm = abs(branch.z_ohm) * (voltage_v / grid.buses[other].nominal_voltage_v) ** 2
        link = (ohm if branch.in_service else _OPEN_OHM, ohm)
        links[one, other] = links[other, one] = min(link, links.get((one, other), link))
    graph = sparse.dok_array((count, count))
    for ends, (cost, _) in links.items():
        graph[ends] = cost
    sources = [index[source.bus] for source in grid.sources]
    costs, before, _ = dijkstra(graph, indices=sources, min_only=True, return_predecessors=True)
    parents = [None if parent < 0 else parent for parent in before.tolist()]
    ohms: list[float | None] = [0.0 if cost == 0 else None for cost in costs]
    for bus in np.flatnonzero(np.isfinite(costs)).tolist():
        path = []
        while (reached := ohms[bus]) is None:
            path.append(bus)
            bus = before[bus]
        for step in reversed(path):
            reached = ohms[step] = reached + links[before[step], step][1]
    return Distances(voltage_v, ohms, parents)
