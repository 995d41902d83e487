"""Keeps the operators' limits on disk, so that they survive a restart."""

from pathlib import Path
from typing import Literal

import msgspec
from msgspec import Struct, structs

from controller.coordinator.limits import LimitBook
from protocols.errors import InputError, VoltmeshError
from protocols.files.durable import write_durably
from protocols.mqtt.heartbeat import Limit

_CLOCK_STEP_S = 1.0  # the calendar gains on the monotonic clock by more only when it is set


class _Saved(Struct, frozen=True):
    format: Literal[1]
    site: str
    time_s: float  # the calendar time from which each `left_s` counts
    limits: tuple[Limit, ...]


class LimitStore:
    """The time without a coordinator is known only from the calendar.

    If that has gone backwards, as on a computer without a clock, no time counts as passed.
    """

    def __init__(self, folder: Path, site: str, standby: bool) -> None:
        # Both coordinators may be tried out in one folder.
        self._path = folder / f"limits-{site}{'.standby' if standby else ''}.json"
        self._site = site
        self._saved_changes = 0
        self._lead_s = 0.0
        self.problem: str | None = None

    def restore(self, book: LimitBook, now_s: float, time_s: float) -> None:
        try:
            saved = msgspec.json.decode(self._path.read_bytes(), type=_Saved)
        except (FileNotFoundError, NotADirectoryError):
            saved = _Saved(1, self._site, time_s, ())
        except (OSError, ValueError, RecursionError) as error:
            cure = "delete it, and have the operators send their limits again"
            raise InputError(f"{self._path}: cannot be read ({error}); {cure}") from None
        passed_s = max(time_s - saved.time_s, 0.0)
        book.merge((_aged(limit, passed_s) for limit in saved.limits), now_s)
        self._saved_changes, self._lead_s = book.changes, time_s - now_s

    def keep(self, book: LimitBook, now_s: float, time_s: float) -> None:
        """Writes only after a change, and tries again for as long as that fails."""
        clock_was_set = abs(time_s - now_s - self._lead_s) > _CLOCK_STEP_S and book.expiries_s()
        if book.changes == self._saved_changes and not clock_was_set:
            return
        saved = _Saved(1, self._site, time_s, book.copy(now_s))
        try:
            write_durably(self._path, msgspec.json.encode(saved))
        except VoltmeshError as error:
            self.problem = f"{error}; the operators' limits will not survive a restart"
        else:
            self._saved_changes, self._lead_s, self.problem = book.changes, time_s - now_s, None


def _aged(limit: Limit, by_s: float) -> Limit:
    if limit.left_s is None:
        return limit
    return structs.replace(limit, left_s=max(limit.left_s - by_s, 0.0))
