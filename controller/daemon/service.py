"""Running as a system service: signals, logs that never block, and systemd's watchdog."""

import asyncio
import contextlib
import logging
import os
import queue
import re
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from controller.daemon.ticker import Ticker

_MAX_QUEUED_LINES = 1000
_SYSLOG_LEVELS = {logging.INFO: 6, logging.WARNING: 4}
_CONTROL_CHARACTERS = re.compile(r"[\x00-\x1f\x7f-\x9f]+")
_READY_POLL_S = 0.02
_STALL_S = 30.0  # longer than any cycle that is merely waiting out its timeouts


class Cyclic(Protocol):
    @property
    def ticker(self) -> Ticker | None:
        """None while it is known not to run."""

    async def run(self) -> None: ...


def is_turning(ticker: Ticker, now_s: float) -> bool:
    return ticker.began_s is not None and now_s - ticker.began_s < 2 * ticker.period_s + _STALL_S


async def serve(daemons: Sequence[Cyclic]) -> None:
    """Run until SIGTERM or SIGINT. If one daemon dies, all stop and the error is raised."""
    stop = asyncio.Event()
    with stopping_on_signals(stop.set):
        tasks = [asyncio.create_task(daemon.run()) for daemon in daemons]
        tasks.append(asyncio.create_task(_feed_watchdog(daemons)))
        for task in tasks:
            task.add_done_callback(lambda _: stop.set())
        await stop.wait()
        _notify("STOPPING=1")
        for task in tasks:
            task.cancel()
        for outcome in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(outcome, Exception):
                raise outcome


@contextlib.contextmanager
def stopping_on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """A closed terminal counts too, unless the process was started to outlive it."""
    loop = asyncio.get_running_loop()
    numbers = [signal.SIGTERM, signal.SIGINT]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    for number in numbers:
        loop.add_signal_handler(number, stop)
    try:
        yield
    finally:
        for number in numbers:
            loop.remove_signal_handler(number)


async def _feed_watchdog(daemons: Sequence[Cyclic]) -> None:
    """Ready means that each cycle has turned once, with or without its device and broker."""

    def tickers() -> list[Ticker]:
        return [ticker for daemon in daemons if (ticker := daemon.ticker)]

    interval_s = int(os.environ.get("WATCHDOG_USEC", 0)) / 4e6 or 3600.0
    while not all(ticker.cycles for ticker in tickers()):  # noqa: ASYNC110 - simpler than a hook
        await asyncio.sleep(_READY_POLL_S)
    _notify("READY=1")
    while True:
        now_s = asyncio.get_running_loop().time()
        if all(is_turning(ticker, now_s) for ticker in tickers()):
            _notify("WATCHDOG=1")
        await asyncio.sleep(interval_s)


def ask_for_time(seconds: float) -> None:
    """Keeps systemd from killing a daemon that is still ramping its device down."""
    _notify(f"EXTEND_TIMEOUT_USEC={round(1e6 * seconds)}")


def _notify(state: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock, contextlib.suppress(OSError):
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)


def _is_journal(descriptor: int) -> bool:
    """The variable is inherited, also by a process whose output goes elsewhere."""
    stream = os.fstat(descriptor)
    return os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}"


class _QueuedLines(logging.Handler):
    """A thread does the writing. When nobody reads the log, lines are lost and control goes on."""

    def __init__(self) -> None:
        super().__init__()
        self._lines: queue.Queue[str | None] = queue.Queue(_MAX_QUEUED_LINES)
        self._to_journal = _is_journal(sys.stderr.fileno())
        # journald adds the time itself, and reads the level from a prefix.
        self.setFormatter(
            logging.Formatter("%(message)s" if self._to_journal else "%(asctime)s %(message)s")
        )
        self._writer = threading.Thread(target=self._write, name="log", daemon=True)
        self._writer.start()

    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"<{_SYSLOG_LEVELS.get(record.levelno, 3)}>" if self._to_journal else ""
        line = _CONTROL_CHARACTERS.sub(" ", self.format(record))  # a device's text forges no line
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(f"{prefix}{line}\n")

    def finish(self) -> None:
        with contextlib.suppress(queue.Full):
            self._lines.put_nowait(None)
        self._writer.join(timeout=1.0)

    def _write(self) -> None:
        while (line := self._lines.get()) is not None:
            with contextlib.suppress(OSError):
                os.write(sys.stderr.fileno(), line.encode(errors="replace"))


def _is_our_fault(record: logging.LogRecord) -> bool:
    error = record.exc_info[1] if record.exc_info else None
    return not type(error).__module__.startswith("aiohttp.")


@contextlib.contextmanager
def service_log() -> Iterator[None]:
    handler = _QueuedLines()
    logging.basicConfig(level=logging.INFO, handlers=[handler])
    logging.captureWarnings(True)  # a law's warning would otherwise be written by the cycle
    # It logs every failed request. The node logs the change, once, with the cause.
    logging.getLogger("pymodbus").setLevel(logging.CRITICAL + 1)
    # And this one every malformed request, with a traceback.
    logging.getLogger("aiohttp.server").addFilter(_is_our_fault)
    try:
        yield
    finally:
        handler.finish()
