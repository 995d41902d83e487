"""The node files and the coordinator's."""

from collections.abc import Callable
from pathlib import Path

import yaml

from protocols.modbus.profile import is_path
from protocols.mqtt.topics import COORDINATOR, STANDBY
from simulator.grid.model import Names
from simulator.scenario.fleet import Fleet, Keys
from voltmesh.provision.folder import Folder

_DUMPER = getattr(yaml, "CSafeDumper", yaml.SafeDumper)


def write_fleet(folder: Folder, fleet: Fleet, access: Callable[[str], Keys]) -> dict[str, Path]:
    """`access` gives what an account adds to its `mqtt` section. Returns the files by name."""
    stations = dict(fleet.nodes)
    if fleet.coordinator is not None:
        stations[COORDINATOR] = fleet.coordinator
    if fleet.standby is not None:
        stations[STANDBY] = fleet.standby
    profiles = _copy_profiles(folder, fleet)
    for name, planned in stations.items():
        keys = {**planned, "mqtt": {**planned["mqtt"], **access(name)}}
        for section in ("device", "meter"):
            if copy := profiles.get(keys.get(section, {}).get("profile")):
                keys[section] = {**keys[section], "profile": copy}
        text = yaml.dump(
            keys, Dumper=_DUMPER, sort_keys=False, default_flow_style=None, allow_unicode=True
        )
        folder.write_editable(f"{name}.yaml", text)
    return {name: folder.root / f"{name}.yaml" for name in stations}


def _copy_profiles(folder: Folder, fleet: Fleet) -> dict[str | None, str]:
    """A user's own profile travels with the node files, which name it by a relative path."""
    copies: dict[str | None, str] = {}
    names = Names()
    for keys in fleet.nodes.values():
        for section in ("device", "meter"):
            profile = keys.get(section, {}).get("profile")
            if profile and is_path(profile) and profile not in copies:
                copies[profile] = f"profiles/{names.unique(Path(profile).stem)}.yaml"
                folder.write(copies[profile], Path(profile).read_bytes())
    return copies
