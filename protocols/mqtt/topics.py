"""The topic tree, `voltmesh/<site>/<node>/<leaf>`, and the names that may stand in it."""

import re

from protocols.errors import FieldError

ROOT = "voltmesh"
COORDINATOR = "coordinator"
STANDBY = "coordinator-standby"  # its account, its file, and its name in a scenario

STATUS = "status"
INFO = "info"
TELEMETRY = "telemetry"
EVENT = "event"
PEER = "peer"  # the coordinator speaks to a single node on `peer/<node>`
COMMAND = "command"
COMMAND_RESULT = "command/result"
HEARTBEAT = "heartbeat"  # between a site's two coordinators
# Before a leaf of the coordinator: the `status` and `info` of the second machine, and the
# `telemetry` and `event` of whichever of the two is not in control.
ASIDE = "standby/"

ONLINE = b"online"
OFFLINE = b"offline"

# Names also become file names, user names and lines of an ACL.
_NAME = re.compile(r"\w[\w.-]{0,63}")


def topic(site: str, node: str, leaf: str) -> str:
    return f"{ROOT}/{site}/{node}/{leaf}"


def split(full_topic: str) -> tuple[str, str, str] | None:
    """Site, node and leaf, or None for a topic that is not ours."""
    parts = full_topic.split("/", 3)
    return (parts[1], parts[2], parts[3]) if len(parts) == 4 and parts[0] == ROOT else None


def check_name(name: str, *at: str | int) -> None:
    if not _NAME.fullmatch(name):
        raise FieldError(
            f"{name!r} cannot be a name in a topic; use 1 to 64 letters, digits, '_', '-' or '.', "
            "starting with a letter or digit (no '+', '#', '/' or spaces)",
            *at,
        )


def check_node_name(name: str, *at: str | int) -> None:
    check_name(name, *at)
    if name.lower() == COORDINATOR:
        raise FieldError(f"'{COORDINATOR}' is reserved; give the node another name", *at)
