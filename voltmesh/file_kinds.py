"""Which kind of file a user has written, also when some of its keys are wrong."""

from typing import Any, Literal

from protocols.modbus.profile import looks_like_profile

Kind = Literal["node", "coordinator", "scenario", "profile"]

_ONLY_IN_SCENARIOS = {
    "grid",
    "inverters",
    "meters",
    "events",
    "duration_s",
    "load_scale",
    "network",
}
_ONLY_IN_NODES = {"device", "meter", "limits", "commands", "read_only", "fallback"}


def kind_of(data: dict[str, Any]) -> Kind:
    as_scenario = len(_ONLY_IN_SCENARIOS & data.keys()) + ("grid" in data)
    as_node = len(_ONLY_IN_NODES & data.keys()) + isinstance(data.get("node"), str)
    if as_scenario or as_node:
        return "scenario" if as_scenario > as_node else "node"
    if looks_like_profile(data):
        return "profile"
    return "coordinator" if "mqtt" in data or "state_dir" in data else "scenario"
