"""Which kind of file a user has written, also when some of its keys are wrong."""

import re
import shlex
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
_GRID_SUFFIXES = {".dss", ".m", ".mat"}
_GRID_TABLES = {"lines.csv", "line.csv"}  # ours, and SimBench's
# How pandapower's and power-grid-model's files begin. A scenario may be JSON too.
_GRID_JSON = re.compile(rb'"pandapowerNet"|"type"\s*:\s*"input"')
_START_BYTES = 512


def grid_error(name: str | Path) -> InputError:
    cure = f"write one for it with: voltmesh init {shlex.quote(str(name))}"
    return InputError(f"{name}: this is a grid, not a scenario; {cure}")


def is_grid(path: Path) -> bool:
    """Whether this is a grid in a format that cannot also be a scenario."""
    try:
        if path.is_dir():
            return any(entry.name.lower() in _GRID_TABLES for entry in path.iterdir())
        if path.is_file() and path.suffix.lower() == ".json":
            with path.open("rb") as file:
                return _GRID_JSON.search(file.read(_START_BYTES)) is not None
        return path.is_file() and path.suffix.lower() in _GRID_SUFFIXES
    except (OSError, ValueError):
        return False  # reading it gives the better message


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
    if wanted == "scenario" and is_grid(path):
        raise grid_error(path)
    document = Document.read(path)
    kind = kind_of(document.data)
    if kind != wanted and (kind != "scenario" or _has_grid(document.data)):
        raise InputError(f"{path}: this looks like {_USES[kind].format(path)}")
    return document
