"""What a daemon must still know about its device after a restart: one small JSON file for each."""

import asyncio
import logging
import os
import re
import time
import zlib
from pathlib import Path

import msgspec
from msgspec import Struct
from msgspec.structs import replace

from protocols.controls import Claim
from protocols.device import Control
from protocols.errors import InputError
from protocols.files.durable import replace_file
from protocols.modbus.codec import Register
from protocols.modbus.config import DeviceConfig
from protocols.modbus.url import parse_url

log = logging.getLogger(__name__)

FORMAT = 1
_DAY_S = 86_400
_LONGEST_NIGHT_S = 22 * 3600
_SAME_SEASON_S = 14 * _DAY_S
_RETRY_S = 10.0


class Setting(Struct, frozen=True):
    """A register that we changed on the way to a control, and what it held before."""

    register: Register
    words: list[int]


class Remembered(Struct, frozen=True):
    """Times are Unix seconds."""

    format: int = FORMAT
    serial: str | None = None
    claims: dict[Control, Claim] = {}
    settings: tuple[Setting, ...] = ()
    layout: int = 0  # a checksum of the register map in which those settings lie
    flash_spent: float = 0.0  # writes that had not been earned back at `flash_at_s`
    flash_at_s: float = 0.0
    dusk_s: float | None = None  # when the device last fell asleep
    dawn_s: float | None = None  # when it last woke

    def is_night(self, time_s: float) -> bool:
        """It has not woken since it fell asleep, or it was lately asleep at this time of day."""
        dusk_s, dawn_s = self.dusk_s, self.dawn_s
        if dusk_s is None:
            return False
        if (dawn_s is None or dawn_s < dusk_s) and 0 <= time_s - dusk_s < _LONGEST_NIGHT_S:
            return True
        if dawn_s is None or not 0 <= time_s - dusk_s < _SAME_SEASON_S:
            return False
        return (time_s - dusk_s) % _DAY_S < (dawn_s - dusk_s) % _DAY_S


class _Version(Struct):
    format: int


def default_state_dir() -> Path:
    """The folder that systemd gives the service, or else the user's own."""
    if given := os.environ.get("STATE_DIRECTORY"):
        return Path(given.split(":")[0])
    if given := os.environ.get("XDG_STATE_HOME"):
        return Path(given, "voltmesh")
    try:
        return Path.home() / ".local/state/voltmesh"
    except RuntimeError:  # a container's user may have no home
        return Path.cwd()


class DeviceMemory:
    """Without a `folder` it lasts only as long as the process."""

    def __init__(self, config: DeviceConfig, folder: Path | None, read_only: bool = False) -> None:
        self.path = folder and folder / _file_name(config)
        self.error: str | None = None  # why the file is out of date
        stored = self._load()
        self.has_history = stored is not None
        self.state = self._stored = stored or Remembered()
        self._read_only = read_only
        self._retry_at = 0.0
        self._storing = asyncio.Lock()

    async def update(self, **changes: object) -> None:
        """Returns once the state is on the disk. A disk that fails does not stop control."""
        state = self.state = replace(self.state, **changes)
        if self.path is None or self._read_only or time.monotonic() < self._retry_at:
            return
        if replace(state, serial=self._stored.serial, layout=self._stored.layout) == self._stored:
            return
        try:
            async with self._storing:
                await asyncio.to_thread(_store, self.path, state)
        except OSError as error:
            self._retry_at = time.monotonic() + _RETRY_S
            self.error = (
                f"cannot write {self.path}: {error.strerror}; "
                "set state_dir to a folder that this user can write to"
            )
        else:
            self._stored, self.error = state, None

    def flash_spent(self, per_day: int) -> float:
        """The budget is also earned back while no daemon runs."""
        earned = max(time.time() - self.state.flash_at_s, 0.0) * per_day / _DAY_S
        return max(self.state.flash_spent - earned, 0.0)

    async def note_flash(self, spent: float) -> None:
        await self.update(flash_spent=spent, flash_at_s=time.time())

    def _load(self) -> Remembered | None:
        if self.path is None:
            return None
        try:
            content = self.path.read_bytes()
            if (version := msgspec.json.decode(content, type=_Version).format) > FORMAT:
                raise InputError(
                    f"{self.path}: it has format {version}, and this voltmesh reads up to "
                    f"{FORMAT}; upgrade voltmesh, or delete the file"
                )
            return msgspec.json.decode(content, type=Remembered)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except (OSError, ValueError, RecursionError) as error:
            log.warning(
                "%s cannot be read (%s); a limit found on the device counts as somebody else's",
                self.path,
                error,
            )
            return None


def _file_name(config: DeviceConfig) -> str:
    where = parse_url(config.url)
    place = f"{where.host} {where.port} unit {config.unit} {config.sunspec_device or ''}"
    readable = re.sub(r"[^A-Za-z0-9.]+", "-", place).strip("-")[-100:]
    return f"device-{readable}-{zlib.crc32(place.encode()):08x}.json"


def _store(path: Path, state: Remembered) -> None:
    """A power cut leaves the old file or the new one. With nothing to remember there is none."""
    if not (state.claims or state.settings or state.flash_spent or state.dusk_s):
        path.unlink(missing_ok=True)
        return
    replace_file(path, msgspec.json.encode(state))
