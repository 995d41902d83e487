"""One process of the demo. It ends when the demo does."""

import asyncio
import ctypes
import signal
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

_PR_SET_PDEATHSIG = 1
_PATIENCE_S = 12.0  # a daemon may need this long to release a slow device
_prctl = ctypes.CDLL(None).prctl if sys.platform == "linux" else None


def _end_with_the_parent() -> None:
    if _prctl is not None:
        _prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)


class Child:
    """`python -m` with these arguments.

    It has a session of its own, so Ctrl-C reaches only the demo, which takes the final state
    before it lets the daemons go.
    """

    def __init__(self, name: str, arguments: Iterable[str | Path], log: Path) -> None:
        self.name = name
        # -P: a folder named like one of our packages in the working directory must not shadow it.
        self._command = [sys.executable, "-P", "-m", *map(str, arguments)]
        self._log = log
        self._process: subprocess.Popen[bytes] | None = None

    @property
    def has_died(self) -> bool:
        """Without being asked to."""
        return self._process is not None and self._process.poll() is not None

    def last_words(self) -> str:
        return " ".join(self._log.read_text(errors="replace").strip().splitlines()[-1:])

    def start(self) -> None:
        if self._process is None:
            with self._log.open("ab") as log:
                self._process = subprocess.Popen(
                    self._command,
                    stdin=subprocess.DEVNULL,
                    stdout=log,
                    stderr=log,
                    start_new_session=True,
                    preexec_fn=_end_with_the_parent,
                )

    def send(self, number: signal.Signals) -> None:
        if self._process is not None:
            self._process.send_signal(number)

    def kill(self) -> None:
        if self._process is not None:
            self._process.kill()
            self._process.wait()
            self._process = None

    async def stop(self) -> None:
        self.send(signal.SIGTERM)
        self.send(signal.SIGCONT)
        try:
            for _ in range(round(_PATIENCE_S / 0.05)):
                if self._process is None or self.has_died:
                    break
                await asyncio.sleep(0.05)
        finally:
            self.kill()
