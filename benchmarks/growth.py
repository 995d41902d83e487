"""A whole run from its files, on 2,000 buses with 20 inverters and on ten times both."""

import csv
import gc
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.measure import Row
from simulator.scenario import load_scenario
from testkit.feedback_opf import random_feeder
from testkit.scenarios import saved
from voltmesh.study.optimum import OPTIMUM
from voltmesh.study.run import Job, carry_out

_SIZES = (2_000, 20_000)
_BUSES_FOR_AN_INVERTER = 100
_STEPS = 30
_SEEDS = 3
_MOST_TIMES = 15


def _write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list({key: None for row in rows for key in row}))
        writer.writeheader()
        writer.writerows(rows)


def scenario_file(folder: Path, seed: int, buses: int, inverters: int, **keys: Any) -> Path:
    """A random feeder under a moving load. Its grid is in CSV tables, as a large one must be."""
    keys = random_feeder(seed, buses, inverters, load_variation_pct=10, **keys)
    grid, tables = keys["grid"], folder / f"grid-{buses}-{seed}"
    tables.mkdir()
    voltage = {"nominal_voltage_v": grid["nominal_voltage_v"]}
    _write_table(tables / "buses.csv", [{"name": bus, **voltage} for bus in range(buses)])
    _write_table(tables / "sources.csv", [grid["source"]])
    _write_table(tables / "lines.csv", grid["lines"])
    _write_table(tables / "loads.csv", grid["loads"])
    return saved(keys | {"grid": tables.name}, tables.with_suffix(".yaml"))


def run_s(path: Path, law: str) -> float:
    gc.collect()
    began_s = time.process_time()
    scenario = load_scenario(str(path), law="none" if law == OPTIMUM else law)
    outcome = carry_out(Job(index=0, law=law, scenario=scenario), lambda _: True)
    if outcome is None or outcome.partial:
        raise RuntimeError(f"{law} did not run to the end: {outcome and outcome.error}")
    return time.process_time() - began_s


def rows(folder: Path) -> Iterator[Row]:
    pairs = [
        [
            scenario_file(folder, seed, buses, buses // _BUSES_FOR_AN_INVERTER, duration_s=_STEPS)
            for buses in _SIZES
        ]
        for seed in range(_SEEDS)
    ]
    for law in ("consensus", "feedback-opf", OPTIMUM):
        run_s(pairs[0][0], law)  # loads the libraries
        spent_s = [[run_s(path, law) for path in pair] for pair in pairs]
        small_s, large_s = map(median, zip(*spent_s, strict=True))
        times = [large / small for small, large in spent_s]
        yield Row(
            f"`{law}` on 20,000 buses with 200 inverters: loading, deriving and {_STEPS} steps",
            f"{large_s:.1f} s, {median(times):.1f} times ({min(times):.1f} to {max(times):.1f})",
            f"{small_s:.2f} s: 20 on 2,000",
            f"at most {_MOST_TIMES} times",
            median(times) <= _MOST_TIMES,
        )
