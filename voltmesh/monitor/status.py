"""The fleet as JSON documents: what `/status` answers, and what the page draws."""

from collections import Counter
from collections.abc import Iterable
from typing import Any, Literal

from msgspec import Struct

from voltmesh.monitor.fleet import Fleet, Site
from voltmesh.monitor.node import Entry, Node

Document = dict[str, Any]
Verdict = Literal["in-band", "in-band-where-known", "out-of-band", "unknown"]

_MAX_VOLTAGE_LINES = 16  # more lines than this say less than their envelope


class Problem(Struct, frozen=True):
    node: str
    what: str
    detail: str = ""


def verdict(site: Site, now_s: float) -> Verdict:
    sides = {node.band_side(now_s) for node in site.nodes.values() if _should_measure(node, now_s)}
    if sides & {"above", "below"}:
        return "out-of-band"
    if "in" not in sides:
        return "unknown"
    return "in-band-where-known" if None in sides else "in-band"


def _should_measure(node: Node, now_s: float) -> bool:
    """Many inverters report no voltage at night, and that is no fault."""
    if node.coordination or (node.info and node.info.role == "coordinator"):
        return False
    return node.mode(now_s) != "asleep" or node.band_side(now_s) is not None


def problems(node: Node, now_s: float) -> list[Problem]:
    state, mode, side = node.state(now_s), node.mode(now_s), node.band_side(now_s)
    if state in ("silent", "offline"):
        return [Problem(node.name, state)]
    if node.cycle is None or mode is None:
        return []
    found = []
    if side in ("above", "below") and node.telemetry:
        found.append(Problem(node.name, f"{side} band", f"{node.telemetry.voltage_pu:.3f} pu"))
    names = [mode] if mode in ("no-device", "fallback") else []
    for name in dict.fromkeys([*names, *node.cycle.alarms]):
        found.append(Problem(node.name, name, node.reasons.get(name, "")))
    return found


def unhealthy(fleet: Fleet, now_s: float) -> list[str]:
    """Why the fleet is not healthy: each node's cycle should turn, and its device answer."""
    if not fleet.connected:
        return ["no connection to the broker"]
    if not fleet.sites:
        return ["no node has been heard"]
    return [
        f"{site.name}/{node.name}: {node.mode(now_s) or node.state(now_s)}"
        for site, node in fleet.all_nodes()
        if node.mode(now_s) in (None, "no-device")
    ]


def site_status(site: Site, now_s: float) -> Document:
    nodes = site.nodes.values()
    bands = Counter(node.info.voltage_band_pu for node in nodes if node.info)
    return {
        "site": site.name,
        "verdict": verdict(site, now_s),
        "voltage_band_pu": bands.most_common(1)[0][0] if bands else None,
        **site.totals(now_s),
        "problems": [problem for node in nodes for problem in problems(node, now_s)],
        "nodes": {node.name: _node_status(node, now_s) for node in nodes},
        "events": _events(site.events, now_s),
    }


def site_history(site: Site, now_s: float) -> Document:
    """Each node's column ends with the site's, and is shorter if the node came later."""
    few = site.nodes.values() if len(site.nodes) <= _MAX_VOLTAGE_LINES else ()
    lines = {node.name: node.history.column("voltage_pu") for node in few}
    return {**site.history.table(now_s), "voltages_pu": lines}


def node_detail(node: Node, now_s: float) -> Document:
    return {
        "node": node.name,
        "history": node.history.table(now_s),
        "events": _events(node.events, now_s),
    }


def _node_status(node: Node, now_s: float) -> Document:
    mode = node.mode(now_s)
    return {
        "state": node.state(now_s),
        "age_s": node.age_s(now_s),
        "mode": mode,
        "reason": node.reasons.get(mode) if mode else None,
        "band": node.band_side(now_s),
        "info": node.info,
        "telemetry": node.cycle,
    }


def _events(entries: Iterable[Entry], now_s: float) -> list[Document]:
    """Newest first."""
    return [
        {
            "id": entry.id,
            "age_s": round(now_s - entry.at_s, 2),
            "node": entry.node,
            "kind": entry.kind,
            "name": entry.name,
            "reason": entry.reason,
        }
        for entry in entries
    ][::-1]
