"""The fleet as JSON documents: what `/status` answers, and what the page draws."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any, Literal

from msgspec import Struct

from protocols.mqtt.feeder import OVERLOADED_ABOVE_PCT
from protocols.mqtt.topics import COORDINATOR
from voltmesh.monitor.fleet import Fleet, Site
from voltmesh.monitor.node import Entry, Node, side_of_band

Document = dict[str, Any]
Verdict = Literal["in-band", "in-band-where-known", "out-of-band", "unknown"]

_MAX_VOLTAGE_LINES = 16  # more lines than this say less than their envelope


class Problem(Struct, frozen=True):
    node: str
    what: str
    detail: str = ""


def verdict(site: Site, now_s: float) -> Verdict:
    distrusted = site.distrusted(now_s)
    trusted = (node for node in site.nodes.values() if node.name not in distrusted)
    sides = {node.band_side(now_s) for node in trusted if _should_measure(node, now_s)}
    if sides & {"above", "below"} or any(_estimated_outside(site, now_s)):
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


def _estimated_outside(site: Site, now_s: float) -> Iterator[Problem]:
    estimated, info = site.estimated(now_s), site.coordinator.info if site.coordinator else None
    if estimated is None or info is None:
        return
    for side, extreme in (("below", estimated.lowest_pu), ("above", estimated.highest_pu)):
        if extreme and side_of_band(extreme.value, info.voltage_band_pu) == side:
            detail = f"{extreme.value:.3f} pu at bus {extreme.at}"
            yield Problem(COORDINATOR, f"estimates {side} band", detail)


def _site_problems(site: Site, now_s: float) -> list[Problem]:
    found = [problem for node in site.nodes.values() for problem in problems(node, now_s)]
    if (estimated := site.estimated(now_s)) is None:
        return found
    distrusted = [name for name in estimated.distrusted if name in site.nodes]
    explained = {(name, f"{side} band") for name in distrusted for side in ("above", "below")}
    found = [problem for problem in found if (problem.node, problem.what) not in explained]
    why = "its voltage reading disagrees with the others"
    found += [Problem(name, "distrusted", why) for name in distrusted]
    if (loading := estimated.loading_pct) and loading.value > OVERLOADED_ABOVE_PCT:
        detail = f"{loading.value:.0f}% on {loading.at}"
        found.append(Problem(COORDINATOR, "estimates overload", detail))
    return [*found, *_estimated_outside(site, now_s)]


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
        "problems": _site_problems(site, now_s),
        "nodes": {node.name: _node_status(node, now_s) for node in nodes},
        "events": _events(site.events, now_s),
        "estimated": site.estimated(now_s),
    }


def site_feeder(site: Site, now_s: float) -> Document | None:
    """The page asks for the map itself only when its id changes."""
    feeder, coordinator = site.feeder, site.coordinator
    if feeder.map is None or coordinator is None:
        return None
    if feeder.heard_s is None and not coordinator.is_stale(now_s):
        return None  # the broker may retain the map of a law that no longer runs
    return {"id": feeder.map.id, "estimate": feeder.estimate(coordinator, now_s)}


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
