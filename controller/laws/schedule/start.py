"""When the plan began, kept on disk so that a restarted coordinator goes on where it was."""

import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

import msgspec

from controller.laws.schedule.system import CoordinatorSettings
from protocols.errors import InputError
from protocols.files.document import Signed
from protocols.files.durable import write_durably


class _Start(msgspec.Struct, frozen=True):
    format: Literal[1]
    plan: int  # a checksum: another plan starts afresh
    start_time_s: Signed


class StartStore:
    def __init__(self, settings: CoordinatorSettings, folder: Path) -> None:
        self._path = folder / "schedule-start.json"
        self._plan = zlib.crc32(msgspec.json.encode(settings))
        self._start_time_s: float | None = None
        if self._path.exists():
            try:
                kept = msgspec.json.decode(self._path.read_bytes(), type=_Start)
            except ValueError as error:
                cure = "delete it to run the plan from its first period"
                raise InputError(f"{self._path}: cannot be read ({error}); {cure}") from None
            if kept.plan == self._plan:
                self._start_time_s = kept.start_time_s

    def recall(self) -> float | None:
        return self._start_time_s

    def keep(self, records: Sequence[float]) -> None:
        write_durably(self._path, msgspec.json.encode(_Start(1, self._plan, records[-1])))
        self._start_time_s = records[-1]

    def close(self) -> None:
        """No file stays open."""
