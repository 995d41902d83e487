"""Whether a long study's memory grows with its length."""

import re
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.grids import town
from benchmarks.measure import Row
from testkit.scenarios import saved
from testkit.support import VOLTMESH

_DAY_S = 86_400
_THE_SAME_WITHIN = 0.05


def _start(days: int, folder: Path) -> subprocess.Popen[bytes]:
    keys = town(2, duration_s=days * _DAY_S, sun_profile="cloudy", load_profile="household")
    path = saved(keys, folder / f"{days}.yaml")
    command = [*VOLTMESH, "sim", path, "--json", "--out", folder / str(days)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _peak_mb(study: subprocess.Popen[bytes]) -> float:
    """From /proc: the peak that `wait4` gives would include this process's, from before exec."""
    status, peak_kb = Path(f"/proc/{study.pid}/status"), 0
    while study.poll() is None:
        peak_kb = max([peak_kb, *map(int, re.findall(r"VmHWM:\s+(\d+)", status.read_text()))])
        time.sleep(0.02)
    if study.returncode:
        raise subprocess.CalledProcessError(study.returncode, study.args)
    return peak_kb / 1024


def rows(folder: Path) -> Iterator[Row]:
    one_mb, ten_mb = map(_peak_mb, [_start(1, folder), _start(10, folder)])
    yield Row(
        "ten simulated days at 1 s, with `--out`",
        f"{ten_mb:.0f} MB at the peak",
        f"{one_mb:.0f} MB: one day",
        "the same",
        ten_mb <= (1 + _THE_SAME_WITHIN) * one_mb,
    )
