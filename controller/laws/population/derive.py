"""The coordinator's list of sites, from the feeder."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from controller.laws import Derived, Feeder
from controller.laws.population.settings import (
    MAX_SITES,
    OperatorSettings,
    PopulationPlan,
    PopulationSettings,
    Site,
)
from protocols.errors import FieldError


def derive(plan: PopulationPlan, feeder: Feeder) -> Derived:
    nodes = feeder.nodes
    if feeder.current != "ac":
        raise FieldError("this law dispatches inverters on an AC grid; use dc-game")
    if len(nodes) > MAX_SITES:
        raise FieldError(f"past this law's limit of {MAX_SITES:,} nodes; split the feeder")
    if not any(node.is_meter or node.has_meter for node in nodes):
        cure = "add one under meters with source: true, or give the inverters meter: true"
        raise FieldError(f"the demand is taken from meters, and there is none; {cure}")
    for node in nodes:
        if plan.method == "game" and 0 < node.envelope.p_max_w < plan.levels_w[1]:
            message = f"'{node.name}' can make {node.envelope.p_max_w:,.0f} W, less than one agent"
            raise FieldError(f"{message}; choose lower levels", "levels_w")
    rise = np.clip(1e3 * feeder.sensitivities().r_nodes, 0.0, 1.0)
    sites = tuple(
        Site(
            name=nodes[row].name,
            capacity_kw=nodes[row].envelope.p_max_w / 1e3,
            rise_pu_per_kw=_tidy(rise[row, row]),
            beside=None if beside is None else nodes[beside].name,
            shared_pu_per_kw=_tidy(shared),
            measures_source=nodes[row].measures_source,
        )
        for row, beside, shared in _strongest_tree(np.maximum(rise, rise.T))
    )
    chosen: dict[str, Any] = structs.asdict(plan)
    settings = {node.name: PopulationSettings() for node in nodes}
    return Derived(settings, OperatorSettings(sites=sites, **chosen))


def _tidy(value: float) -> float:
    return float(f"{value:.6g}")


def _strongest_tree(rise: NDArray[np.float64]) -> Iterator[tuple[int, int | None, float]]:
    """Each site, the earlier one that it is most strongly coupled to, and that coupling.

    The weakest link on a path of this tree is the coupling of the path's ends on a radial feeder.
    On a meshed one it is never less, which is the safe side.
    """
    noise = 1e-9 * rise.max()
    strongest, beside = np.zeros(len(rise)), np.zeros(len(rise), dtype=int)
    waiting = np.ones(len(rise), dtype=bool)
    while waiting.any():
        row = int(np.argmax(np.where(waiting, strongest, -1.0)))
        yield row, int(beside[row]) if strongest[row] else None, float(strongest[row])
        waiting[row] = False
        closer = rise[row] > strongest + noise
        strongest[closer], beside[closer] = rise[row, closer], row
