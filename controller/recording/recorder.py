"""Turns each cycle into a line. It never waits for the disk, and never raises."""

import platform
from pathlib import Path

import msgspec
from msgspec import UNSET, UnsetType, structs

from controller import VERSION
from controller.config import RecordConfig
from controller.node import NodeCore
from controller.node.cycle import Decision, Snapshot
from controller.recording import checkpoint, lines
from controller.recording.files import Files
from protocols.device import DeviceInfo

RETRY_S = 30.0
VERSIONS = {"voltmesh": VERSION, "python": platform.python_version(), "machine": platform.machine()}
_FILES_IN_CAP = 10
_MAX_FILE_BYTES = 20_000_000
_LEAST_HEADERS_IN_FILE = 3  # a large checkpoint must not be written every few cycles
_FINISH_TIMEOUT_S = 2.0


class Recorder:
    """Make it before the core's first step, and call `add` after each."""

    def __init__(self, config: RecordConfig, core: NodeCore) -> None:
        max_bytes = int(1e6 * config.max_mb)
        self._core = core
        self._files = Files(Path(config.dir), f"{core.config.node}@{core.config.site}", max_bytes)
        self._file_bytes = min(max_bytes // _FILES_IN_CAP, _MAX_FILE_BYTES)
        self._file = 0
        self._left_bytes = 0
        self._device: DeviceInfo | UnsetType | None = UNSET
        self._problem: str | None = None
        self._retry_s: float | None = None  # set while nothing is recorded
        self._begin_file(after_seq=0)

    def add(self, snapshot: Snapshot, decision: Decision) -> None:
        files, now_s = self._files, snapshot.now_s
        try:
            if self._retry_s is not None:
                if now_s >= self._retry_s:
                    self._begin_file(decision.telemetry.seq)
            elif files.failed_file == self._file:
                self._problem, self._retry_s = files.problem, now_s + RETRY_S
            else:
                if files.written_file == self._file:
                    self._problem = None
                self._add_line(snapshot, decision)
        except Exception as error:  # a law's state is the user's, and can fail in any way
            self._problem, self._retry_s = str(error), now_s + RETRY_S

    def alarms(self) -> tuple[tuple[str, str], ...]:
        if self._problem is None:
            return ()
        return (("record-failed", f"{self._problem}; control goes on unrecorded"),)

    def close(self) -> None:
        """Waits a moment for the last lines."""
        self._files.finish(_FINISH_TIMEOUT_S)

    def _add_line(self, snapshot: Snapshot, decision: Decision) -> None:
        line = lines.cycle_line(snapshot, decision, snapshot.device is not self._device)
        self._device = snapshot.device
        self._offer(line)
        self._left_bytes -= len(line)
        if self._left_bytes < len(line):
            self._begin_file(decision.telemetry.seq)

    def _begin_file(self, after_seq: int) -> None:
        core = self._core
        config = msgspec.to_builtins(core.config)
        header = lines.Header(versions=VERSIONS, boot=core.boot, after_seq=after_seq, config=config)
        try:
            state = checkpoint.take(core) if after_seq else None
            line = lines.encode(structs.replace(header, checkpoint=state))
        except Exception as error:  # the file can still be replayed after the one before it
            line = lines.encode(structs.replace(header, checkpoint_error=str(error)[:300]))
        self._file += 1
        self._left_bytes = max(self._file_bytes - len(line), _LEAST_HEADERS_IN_FILE * len(line))
        self._device, self._retry_s = UNSET, None
        self._offer(line + b"\n")

    def _offer(self, line: bytes) -> None:
        if not self._files.offer(self._file, line):
            raise OSError("the disk does not keep up")
