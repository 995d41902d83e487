"""A scenario that lists only real devices. It can be checked and provisioned, but not simulated."""

import copy
from math import sqrt
from typing import Any

from protocols.files.document import Document

ASSUMED_VOLTAGE_V = 230
_PLACEHOLDER_KVA = 10  # the coordinator replaces it with what the device reports
# The files are planned on a grid, and the law that learns is shown none. So any grid will do.
_STAND_IN = {
    "nominal_voltage_v": ASSUMED_VOLTAGE_V * sqrt(3),
    "source": {"bus": "source"},
    "lines": [
        {
            "from": "source",
            "to": "site",
            **dict.fromkeys(("r_ohm", "x_ohm", "r0_ohm", "x0_ohm"), 1e-4),
        }
    ],
}


def is_gridless(document: Document, law: str | None) -> bool:
    """Whether it has no grid, and a law that needs none. `law` is the one that is asked for."""
    data = document.data
    others = data.get("laws")
    chosen = others.get(law) if isinstance(others, dict) else None
    chosen = chosen or (data.get("law") if law in (None, "feedback-opf") else None)
    learns = isinstance(chosen, dict) and chosen.get("model") == "learn"
    return learns and data.get("grid") is None and data.get("dc_grid") is None


def stand_ins(document: Document) -> dict[str, Any]:
    """The top-level keys that make it an ordinary scenario."""
    inverters = _placed(document.data.get("inverters"), {"rating_kva": _PLACEHOLDER_KVA})
    if not inverters:
        cure = "add inverters: [{name: NAME, device: {url: tcp://HOST:502}}]"
        raise document.error(("inverters",), f"there is no inverter to control; {cure}")
    return {
        "grid": _STAND_IN,
        "inverters": inverters,
        "meters": _placed(document.data.get("meters"), {}),
    }


def _placed(nodes: Any, defaults: dict[str, Any]) -> Any:
    """Copies keep their line numbers. What is not a list of mappings is left for the reader."""
    if not isinstance(nodes, list):
        return nodes
    placed = copy.copy(nodes)
    for index, node in enumerate(nodes):
        if isinstance(node, dict):
            placed[index] = own = copy.copy(node)
            own.update({key: value for key, value in defaults.items() if own.get(key) is None})
            own["bus"] = "source" if node.get("source") is True else "site"
    return placed
