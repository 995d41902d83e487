"""The state of a core as JSON, whatever its law, and back without running code from the file.

A value is a JSON scalar or a list that starts with its kind. Lists are numbered in the order in
which they occur, and `["same", n]` repeats one, so that what was shared stays shared.

A checkpoint is laid over a newly built core, and holds only what that core cannot know. Our own
classes declare their state with `saved_as`. Of a user's class it holds the attributes that have
changed since `__init__`.
"""

import contextlib
from typing import Any

from controller.node import NodeCore
from controller.recording.format1 import Migration
from controller.recording.lines import FORMAT
from controller.recording.loading import Loader
from controller.recording.names import CheckpointError, Names
from controller.recording.saving import MAX_VALUES, Saver

__all__ = ["MAX_VALUES", "CheckpointError", "restore", "start", "take"]

OWN_CONSTANTS = (
    "a checkpoint of format 1 also holds the values that the law sets in __init__, so a change to "
    "one of them does not show; replay from the run's first file to see it"
)


def start(core: NodeCore) -> NodeCore:
    with contextlib.suppress(Exception):  # a law that cannot start has no state either
        core.start_law()
    return core


def take(core: NodeCore) -> Any:
    try:
        return Saver(Names(core)).save(core, start(NodeCore(core.config, core.boot)))
    except RecursionError:
        raise CheckpointError("the law's state is nested too deeply") from None


def restore(
    fresh: NodeCore, checkpoint: Any, file_format: int = FORMAT, notes: list[str] | None = None
) -> list[str]:
    """Returns the places that were kept from `fresh` though they may have held state.

    What the user should know even if the replay finds no difference is added to `notes`.
    """
    loader = Loader(Names(fresh))
    try:
        if file_format == 1:
            migration = Migration(checkpoint)
            checkpoint = migration.checkpoint
            if migration.holds_own_classes and notes is not None and OWN_CONSTANTS not in notes:
                notes.append(OWN_CONSTANTS)
        if loader.load(checkpoint, fresh, "core") is not fresh or loader.doubts[-1:] == ["core"]:
            raise CheckpointError("it is not the state of a node")
    except CheckpointError:
        raise
    except Exception as error:  # damage can show as any of them
        raise CheckpointError(f"it is damaged, or the law has changed ({error!r:.200})") from None
    return loader.doubts
