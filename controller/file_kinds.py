"""Which kind of file a user has written, also when some of its keys are wrong."""

from pathlib import Path
from typing import Any, Literal

from protocols.errors import InputError
from protocols.files.document import Document
from protocols.modbus.profile import looks_like_profile

Kind = Literal["node", "coordinator", "scenario", "profile"]

_ONLY_IN_SCENARIOS = {
    "grid",
    "dc_grid",
    "inverters",
    "converters",
    "meters",
    "events",
    "duration_s",
    "load_scale",
    "network",
}
_ONLY_IN_NODES = {"device", "meter", "limits", "read_only", "fallback"}
_USES = {
    "node": "a node file; start it with: voltmesh run {}",
    "coordinator": "a coordinator's file; start it with: voltmesh coordinator {}",
    "scenario": "a scenario; make node files from it with: voltmesh provision {}",
    "profile": "a device profile; name it in a node file, as device: {{profile: {}}}",
}


def _has_grid(data: dict[str, Any]) -> bool:
    return "grid" in data or "dc_grid" in data


def kind_of(data: dict[str, Any]) -> Kind:
    if _has_grid(data) and "device" not in data:
        return "scenario"
    as_scenario = len(_ONLY_IN_SCENARIOS & data.keys()) + _has_grid(data)
    as_node = len(_ONLY_IN_NODES & data.keys()) + isinstance(data.get("node"), str)
    as_node += bool(as_node) and "commands" in data  # a coordinator's file has this key too
    if as_scenario or as_node:
        return "scenario" if as_scenario > as_node else "node"
    if looks_like_profile(data) and "law" not in data:  # a coordinator has a `sunspec` too
        return "profile"
    return "coordinator" if "mqtt" in data or "state_dir" in data else "scenario"


def read_kind(path: Path, wanted: Kind) -> Document:
    """A file that is plainly of another kind is refused as that, and not key by key."""
    document = Document.read(path)
    kind = kind_of(document.data)
    if kind != wanted and (kind != "scenario" or _has_grid(document.data)):
        raise InputError(f"{path}: this looks like {_USES[kind].format(path)}")
    return document
