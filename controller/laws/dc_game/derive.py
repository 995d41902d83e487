"""Each node's settings, from the grid. A node gets its own lines and weights, and no other's."""

from collections import defaultdict
from math import inf
from typing import Any

from msgspec import structs

from controller.laws import Derived, Feeder
from controller.laws.dc_game.settings import DcGamePlan, DcGameSettings, Link, OwnRules, Rules
from controller.laws.feeder import FeederLine, FeederNode
from protocols.errors import FieldError, suggest


def derive(plan: DcGamePlan, feeder: Feeder) -> Derived:
    if feeder.current != "dc":
        raise FieldError("this law is for DC; describe the grid under dc_grid, or choose another")
    converters = {node.name: node for node in feeder.nodes if not node.is_meter}
    for name in plan.converters:
        if name not in converters:
            message = f"there is no converter '{name}'; {suggest(name, converters)}"
            raise FieldError(message, "converters", name)
    _check_limited_lines(plan, feeder, {node.bus for node in converters.values()})
    links, buses = _links_by_bus(plan, feeder), {bus.name: bus for bus in feeder.buses}
    mean_kw = sum(node.envelope.rating_va for node in converters.values()) / len(converters) / 1e3
    settings = {}
    for node in feeder.nodes:
        if node.bus not in links:
            continue  # alone on its island, it has nobody to play with
        shared: dict[str, Any] = {
            "mode": plan.mode,
            "neighbours": links[node.bus],
            "base_kw": plan.base_kw or mean_kw,
            "base_voltage_v": buses[node.bus].nominal_voltage_v,
            "agreement_pu": plan.agreement_pu,
        }
        if node.is_meter:
            settings[node.name] = DcGameSettings(role="meter", **shared)
        else:
            settings[node.name] = _converter(plan, node, bool(buses[node.bus].load_w), shared)
    return Derived(settings)


def _converter(
    plan: DcGamePlan, node: FeederNode, has_load: bool, shared: dict[str, Any]
) -> DcGameSettings:
    if plan.mode == "negotiation" and has_load and not node.has_meter:
        need = f"to negotiate, '{node.name}' must know the load on its bus"
        raise FieldError(f"{need}; give that converter meter: true", "mode")
    given = structs.asdict(plan.converters.get(node.name, OwnRules()))
    own = {key: value for key, value in given.items() if value is not None}
    rules = {key: getattr(plan, key) for key in Rules.__struct_fields__}
    try:
        return DcGameSettings(role="converter", has_load=has_load, **rules | own | shared)
    except FieldError as error:
        is_own = own.keys() - {"voltage_ref_pu", "droop_pct"}
        at = ("converters", node.name, *error.at) if is_own else error.at
        raise FieldError(f"at '{node.name}', {error}", *at) from None


def _check_limited_lines(plan: DcGamePlan, feeder: Feeder, formed_buses: set[str]) -> None:
    lines = {line.name: line for line in feeder.lines}
    for name in plan.max_current_a:
        if name not in lines:
            turned = "-".join(reversed(name.split("-")))
            cure = suggest(turned if turned in lines else name, lines)
            raise FieldError(f"there is no line '{name}' in service; {cure}", "max_current_a", name)
        if formed_buses.isdisjoint((lines[name].from_bus, lines[name].to_bus)):
            message = "only a converter at one of its ends can hold a line's current; remove this"
            raise FieldError(message, "max_current_a", name)


def _links_by_bus(plan: DcGamePlan, feeder: Feeder) -> dict[str, tuple[Link, ...]]:
    node_at = {node.bus: node.name for node in feeder.nodes}
    between: defaultdict[str, defaultdict[str, list[FeederLine]]]
    between = defaultdict(lambda: defaultdict(list))
    for line in feeder.lines:
        between[line.from_bus][line.to_bus].append(line)
        between[line.to_bus][line.from_bus].append(line)
    return {
        bus: tuple(_link(node_at[other], lines, plan) for other, lines in others.items())
        for bus, others in between.items()
    }


def _link(node: str, lines: list[FeederLine], plan: DcGamePlan) -> Link:
    """Parallel lines share one drop, so the first to reach its limit limits all."""
    r_ohm = 1 / sum(1 / line.r_ohm for line in lines)
    most_a = min(plan.max_current_a.get(line.name, inf) * line.r_ohm / r_ohm for line in lines)
    return Link(node, _tidy(r_ohm), _tidy(most_a) if most_a < inf else None)


def _tidy(value: float) -> float:
    """Without the rounding error of two divisions, for a file that people read."""
    return float(f"{value:.12g}")
