"""Fleets of 10, 100 and 1,000 consensus nodes in virtual time."""

import contextlib
import gc
import math
import time
import tracemalloc
from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

from benchmarks.grids import town
from benchmarks.measure import Row, cpu_s_each
from simulator.bench import Bench
from testkit.scenarios import bench_of, saved
from voltmesh.commands import provision

SIZES = (10, 100, 1000)
_STEPS_BEFORE_WEIGHING = 20


def _held_bytes(houses: int) -> int:
    gc.collect()
    tracemalloc.start()
    with bench_of(town(houses)) as bench:
        bench.run(_STEPS_BEFORE_WEIGHING)
        gc.collect()
        held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return held


def _provision_s(houses: int, folder: Path) -> float:
    scenario = saved(town(houses), folder / "town.yaml")
    began_s = time.process_time()
    with contextlib.redirect_stdout(None):
        provision.command(str(scenario), folder / str(houses), "mqtt://127.0.0.1", "127.0.0.1:5020")
    return time.process_time() - began_s


def _flat(what: str, each: Sequence[float], unit: str) -> Row:
    growth = max(larger / smaller for smaller, larger in combinations(each, 2))
    shown = ", ".join(f"{value:.0f}" for value in each)
    return Row(what, f"{shown} {unit}", "", "grows at most 1.5 times", growth <= 1.5)


def rows(folder: Path) -> Iterator[Row]:
    benches: dict[int, Bench] = {houses: bench_of(town(houses)).run(20) for houses in SIZES}
    step_s = cpu_s_each({str(houses): bench.step for houses, bench in benches.items()}, 9, 0.3)
    benches.clear()
    each_us = [1e6 * step_s[str(houses)] / houses for houses in SIZES]
    yield _flat("a step for each of 10, 100, 1,000 nodes", each_us, "µs")
    yield _flat("memory for each of them", [_held_bytes(n) / n / 1024 for n in SIZES], "kB")
    _provision_s(2, folder)  # loads the libraries
    spent_s = [_provision_s(houses, folder) for houses in SIZES]
    power = math.log(spent_s[-1] / spent_s[-2], SIZES[-1] / SIZES[-2])
    shown = ", ".join(f"{time_s:.2f}" for time_s in spent_s)
    yield Row("provisioning them", f"{shown} s: the power {power:.1f}", "", "at most 2", power <= 2)
