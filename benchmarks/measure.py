"""A row of the table, and the ways of measuring that several rows share."""

import subprocess
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import psutil

ON_TIME_WITHIN = 0.25  # of a period


@dataclass(frozen=True)
class Row:
    what: str
    measured: str
    beside: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        verdict = {True: "yes", False: "**no**", None: ""}[self.met]
        return f"| {self.what} | {self.measured} | {self.beside} | {self.target} | {verdict} |"


def cpu_s_each(
    work: Mapping[str, Callable[[], object]], rounds: int = 15, round_s: float = 0.1
) -> dict[str, float]:
    """The median CPU time of one call. They take turns, so a noisy machine slows all alike."""
    samples: dict[str, list[float]] = {name: [] for name in work}
    for _ in range(rounds + 1):
        for name, call in work.items():
            began_s, calls = time.process_time(), 0
            while (spent_s := time.process_time() - began_s) < round_s:
                call()
                calls += 1
            samples[name].append(spent_s / calls)
    return {name: median(times_s[1:]) for name, times_s in samples.items()}  # the first warms up


def cpu_s_of(pid: int) -> float:
    """Of all its threads, from the scheduler's nanoseconds."""
    stats = Path(f"/proc/{pid}/task").glob("*/schedstat")
    return sum(int(path.read_text().split()[0]) for path in stats) / 1e9


def resident_mb(pid: int) -> float:
    return psutil.Process(pid).memory_info().rss / 2**20


def slots_on_time(times_s: Sequence[float], period_s: float) -> tuple[int, int]:
    """How many slots had their cycle early enough, and how many there were. Skipped is late."""
    first_slot_s = min(time_s - index * period_s for index, time_s in enumerate(times_s))
    places = [divmod(time_s - first_slot_s + 1e-5, period_s) for time_s in times_s]
    punctual = {slot for slot, late_s in places if late_s < ON_TIME_WITHIN * period_s}
    return len(punctual), round(places[-1][0] - places[0][0]) + 1


@contextmanager
def process(*command: object, **options: object) -> Iterator[subprocess.Popen[bytes]]:
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
    with subprocess.Popen(list(map(str, command)), **quiet) as started:
        try:
            yield started
        finally:
            started.terminate()
