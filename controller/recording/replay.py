"""Recorded snapshots through the core again, each new decision beside the recorded one."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Raw, Struct

from controller.config import NodeConfig
from controller.node import NodeCore
from controller.node.cycle import Decision, Snapshot
from controller.recording import checkpoint, laws, lines
from controller.recording.reader import Recording
from controller.recording.recorder import VERSIONS
from protocols.errors import InputError

_decode_decision = msgspec.json.Decoder(Decision).decode


class Step(Struct, frozen=True, gc=False):
    path: Path
    line: int
    snapshot: Snapshot
    recorded: Decision
    replayed: Decision
    differences: dict[str, tuple[Any, Any]]  # by field: recorded and replayed


class Replay:
    """With another `law`, or a `config`, it asks what that would have decided.

    The other law starts afresh where the recording does, and only what reaches the device is
    compared. The readings stay those that the recorded law brought about.
    """

    def __init__(self, law: str | None = None, config: NodeConfig | None = None) -> None:
        self.node: str | None = None
        self.recorded_law = self.replayed_law = ""
        self.is_other = False
        self.notes: list[str] = []
        self.doubts: list[str] = []  # what, besides a changed law, could explain a difference
        self._law, self._config = law, config
        self._core: NodeCore | None = None
        self._seq = 0

    def steps(self, paths: list[Path]) -> Iterator[Step]:
        for path in paths:
            try:
                file = path.open("rb")
            except OSError as error:
                raise InputError(f"{path}: cannot read it: {error.strerror}") from None
            with file:
                recording = Recording(path, file)
                if recording.header is not None:
                    core = self._core_for(recording, recording.header)
                    for snapshot, recorded in recording.cycles():
                        yield self._step(core, recording, snapshot, recorded)
            if recording.is_torn:
                self.notes.append(f"{path}: its last line is torn, and was left out")

    def _step(self, core: NodeCore, recording: Recording, snapshot: Snapshot, raw: Raw) -> Step:
        try:
            recorded = _decode_decision(raw)
        except ValueError as error:
            raise recording.error(f"this decision is damaged ({error})") from None
        self._seq += 1
        if recorded.telemetry.seq != self._seq:
            raise recording.error(
                f"expected cycle {self._seq}, and found {recorded.telemetry.seq}; "
                "use the file as it was written, with no lines taken out or moved"
            )
        try:
            replayed = core.step(snapshot)
            is_older = recording.header is not None and recording.header.format < lines.FORMAT
            older = bytes(raw) if is_older else None
            differences = _differences(recorded, replayed, self.is_other, older)
        except Exception as error:  # the core never raises on a state that it made itself
            raise recording.error(f"the core cannot go on from this file: {error!r}") from None
        return Step(recording.path, recording.line, snapshot, recorded, replayed, differences)

    def _core_for(self, recording: Recording, header: lines.Header) -> NodeCore:
        """A file that goes on where the last one ended needs no checkpoint."""
        if self._core and (self._core.boot, self._seq) == (header.boot, header.after_seq):
            return self._core
        node = f"{header.config.get('node')}@{header.config.get('site')}"
        if self.node not in (None, node):
            raise recording.error(f"this is {node}, after {self.node}; name one node's files")
        config = self._config or laws.recorded_config(header, recording.path, self._law)
        self.node, self.recorded_law = node, laws.recorded_kind(header)
        self.replayed_law = config.law_choice.kind
        is_other = self._config is not None or self.replayed_law != self.recorded_law
        self.is_other |= is_other
        self._core, self._seq = NodeCore(config, header.boot, open_loop=is_other), header.after_seq
        if header.after_seq and not is_other:
            self._restore(self._core, recording, header)
        self._doubt(
            f"it was recorded with {name} {version}, and this is {VERSIONS[name]}"
            for name, version in header.versions.items()
            if VERSIONS.get(name, version) != version
        )
        return self._core

    def _restore(self, core: NodeCore, recording: Recording, header: lines.Header) -> None:
        checkpoint.start(core)
        try:
            if header.checkpoint_error is not None:
                raise checkpoint.CheckpointError(header.checkpoint_error)
            kept = checkpoint.restore(core, header.checkpoint, header.format, self.notes)
        except checkpoint.CheckpointError as error:
            raise recording.error(
                f"cannot start from this file's checkpoint: {error}. "
                "Replay it together with the earlier files of that run"
            ) from None
        self._doubt(f"a checkpoint cannot hold the state of {place}" for place in kept)

    def _doubt(self, doubts: Iterator[str]) -> None:
        self.doubts = list(dict.fromkeys([*self.doubts, *doubts]))


def _differences(
    recorded: Decision, replayed: Decision, at_device: bool, older: bytes | None
) -> dict[str, Any]:
    """`older` is the line of an older format: a key that it lacks is not a changed decision."""
    if recorded == replayed:
        return {}
    keys = _document(older, at_device) if older else None
    before, after = (
        dict(_flatten("", _known(_document(lines.encode(decision), at_device), keys)))
        for decision in (recorded, replayed)
    )
    return {
        name: (before.get(name), after.get(name))
        for name in before | after
        if before.get(name) != after.get(name)
    }


def _document(decision: bytes, at_device: bool) -> dict[str, Any]:
    """As a file holds it, where a NaN is null and so equals itself."""
    whole: dict[str, Any] = msgspec.json.decode(decision)
    if at_device:
        return {"setpoint": whole["setpoint"], "mode": whole["telemetry"]["mode"]}
    if whole.get("peer") is not None:
        whole["peer"] = msgspec.json.decode(base64.b64decode(whole["peer"]))
    return whole


def _known(value: Any, keys: Any) -> Any:
    if isinstance(value, dict) and isinstance(keys, dict):
        return {key: _known(item, keys[key]) for key, item in value.items() if key in keys}
    return value


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _flatten(f"{name}.{key}" if name else key, item)
    else:
        yield name, value
