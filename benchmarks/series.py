"""Reading a year of time series at steps of one minute."""

import subprocess
import sys
from collections.abc import Iterator
from datetime import datetime, timedelta
from pathlib import Path

from benchmarks.measure import Row

_YEAR_ROWS = 525_600
_TARGET_S = 10.0
_MOST_GROWTH = 1.5  # of the cost of a row, from a quarter of a year to a year

# A heading, and a row from its moment, a power and a running total.
_SHAPES = {
    "ISO times and kW": ("time,pv_kw", "{0:%Y-%m-%d %H:%M},{1:.3f}"),
    "US dates and a meter's total": ("Date,Time,Import kWh", "{0:%m/%d/%Y,%I:%M %p},{2:.3f}"),
    "Home Assistant history": (
        "entity_id,state,last_changed",
        "sensor.pv_power,{1:.3f},{0:%Y-%m-%dT%H:%M}:00.000Z",
    ),
}

# In a process of its own, so that the peak of memory is that of one file.
_READ = """
import sys, time
from pathlib import Path
from simulator.series import read_series
def peak_kb():
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
before_kb, began_s = peak_kb(), time.process_time()
series = read_series(Path(sys.argv[1]), quantity="load")
print(time.process_time() - began_s, (peak_kb() - before_kb) / 1024, series.duration_s)
"""


def _cost(path: Path, heading: str, row: str, count: int) -> tuple[float, float]:
    """The CPU seconds and the megabytes that reading `count` rows takes."""
    total_kwh = 5000.0
    with path.open("w") as file:
        print(heading, file=file)
        for minute in range(count):
            power_kw = minute * 7919 % 9973 / 1000
            total_kwh += power_kw / 60
            moment = datetime(2025, 1, 1) + timedelta(minutes=minute)
            print(row.format(moment, power_kw, total_kwh), file=file)
    said = subprocess.check_output([sys.executable, "-c", _READ, path], text=True)
    cpu_s, megabytes, duration_s = map(float, said.split())
    if duration_s != 60 * (count - 1):
        raise RuntimeError(f"{count} rows were read as {duration_s} s")
    return cpu_s, megabytes


def rows(folder: Path) -> Iterator[Row]:
    for name, (heading, row) in _SHAPES.items():
        quarter_s, quarter_mb = _cost(folder / "series.csv", heading, row, _YEAR_ROWS // 4)
        year_s, year_mb = _cost(folder / "series.csv", heading, row, _YEAR_ROWS)
        growth = max(year_s / quarter_s, year_mb / quarter_mb) / 4
        yield Row(
            f"reading a year of minutes: {name}",
            f"{year_s:.1f} s, {year_mb:.0f} MB",
            f"a quarter of it: {quarter_s:.1f} s, {quarter_mb:.0f} MB",
            f"under {_TARGET_S:g} s; a row's cost grows at most {_MOST_GROWTH} times",
            year_s < _TARGET_S and growth <= _MOST_GROWTH,
        )
