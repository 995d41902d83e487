"""A node's numbered files under one size cap. A thread does all that touches the disk."""

import contextlib
import errno
import os
import queue
import re
import threading
import time
from collections import deque
from pathlib import Path

from controller.recording.lines import SUFFIX

MAX_BACKLOG_BYTES = 4 * 2**20
_MAX_FILES = 1000  # each start makes one
_SYNC_EVERY_S = 10.0  # more often would wear an SD card

_Job = tuple[int, bytes]  # which file, counted from this start, and what to add to it


class Files:
    """After a failure it drops all that belongs to that file, and `problem` says why.

    Each counter has one writer, so the two threads need no lock.
    """

    def __init__(self, folder: Path, stem: str, max_bytes: int) -> None:
        self.problem: str | None = None
        self.failed_file = 0
        self.written_file = 0
        self._folder, self._stem, self._max_bytes = folder, stem, max_bytes
        self._jobs: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        self._offered_bytes = self._done_bytes = 0
        self._descriptor: int | None = None
        self._path = folder
        self._older: deque[tuple[Path, int]] = deque()  # with its size; the oldest first
        self._room_bytes = 0
        self._synced_s = 0.0
        self._thread = threading.Thread(target=self._work, name="record", daemon=True)
        self._thread.start()

    def offer(self, file: int, data: bytes) -> bool:
        """Never waits. False when the disk is too far behind to take it."""
        if self._offered_bytes - self._done_bytes > MAX_BACKLOG_BYTES:
            return False
        self._offered_bytes += len(data)
        self._jobs.put((file, data))
        return True

    def finish(self, timeout_s: float) -> None:
        self._jobs.put(None)
        self._thread.join(timeout_s)

    def _work(self) -> None:
        while (job := self._jobs.get()) is not None:
            file, data = job
            try:
                if file != self.failed_file:
                    self._write(file, data)
            except OSError as error:
                self.problem = f"cannot write in {self._folder}: {error.strerror}"
                self.failed_file = file
                self._close(discard=file != self.written_file)
            self._done_bytes += len(data)
        self._close()

    def _write(self, file: int, data: bytes) -> None:
        if file != self.written_file or self._descriptor is None:
            self._close()
            self._descriptor = self._open_next()
        self._make_room(len(data))
        while data:
            data = data[os.write(self._descriptor, data) :]
        if time.monotonic() - self._synced_s >= _SYNC_EVERY_S:
            os.fsync(self._descriptor)
            self._synced_s = time.monotonic()
        self.written_file = file

    def _open_next(self) -> int:
        """A number and not a time, since a Pi has no battery clock. No file is ever reopened."""
        self._folder.mkdir(parents=True, exist_ok=True)
        own = re.compile(rf"{re.escape(self._stem)}\.([0-9]{{6,18}}){re.escape(SUFFIX)}")
        found = sorted(
            (int(match[1]), path)
            for path in self._folder.iterdir()
            if (match := own.fullmatch(path.name))
        )
        self._older = deque((path, path.stat().st_size) for _, path in found)
        self._room_bytes = self._max_bytes - sum(size for _, size in self._older)
        self._path = self._folder / f"{self._stem}.{found[-1][0] + 1 if found else 1:06}{SUFFIX}"
        self._synced_s = -_SYNC_EVERY_S
        return os.open(self._path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o640)

    def _make_room(self, size_bytes: int) -> None:
        too_large = OSError(errno.EFBIG, "one entry is too large for record.max_mb; raise it")
        if size_bytes > self._max_bytes:
            raise too_large
        while size_bytes > self._room_bytes or len(self._older) >= _MAX_FILES:
            if not self._older:
                raise too_large
            path, freed_bytes = self._older.popleft()
            path.unlink(missing_ok=True)
            self._room_bytes += freed_bytes
        self._room_bytes -= size_bytes

    def _close(self, discard: bool = False) -> None:
        """`discard` is for a file that did not even get its header."""
        descriptor, self._descriptor = self._descriptor, None
        if descriptor is not None:
            with contextlib.suppress(OSError):
                self._path.unlink() if discard else os.fsync(descriptor)
            with contextlib.suppress(OSError):
                os.close(descriptor)
