"""The cost of a step on the IEEE 8500-node feeder, and the memory of a sweep on IEEE 123."""

import gc
import itertools
import math
import os
from collections.abc import Callable, Iterator
from pathlib import Path

from benchmarks.measure import Row, cpu_s_each, resident_mb
from simulator.bench import Bench, simulate
from simulator.opendss.library import OpenDSSDirect
from simulator.scenario import Scenario, load_scenario
from testkit.scenarios import saved
from testkit.support import SHARED

FEEDERS = Path(os.environ.get("IEEE_FEEDERS", SHARED / "grids/opendss"))
_INVERTERS = 50
_RUNS = 100


def _moving_load(swing: float) -> Iterator[float]:
    return (1 + swing * math.sin(step / 10) for step in itertools.count())


def _own_step(scenario: Scenario, swing: float) -> Callable[[], None]:
    """OpenDSS alone, at its default tolerance: set each P and Q, solve, and read each voltage."""
    dss, load = OpenDSSDirect(prefer_lists=False).NewContext(), _moving_load(swing)
    dss(f'redirect "{scenario.file.grid}"\nset maxiterations=100 maxcontroliter=100')
    for unit in scenario.inverters:
        dss(
            f"new generator.{unit.name} bus1={unit.bus}.1.2 phases=1 kv=0.24 "
            f"kw={unit.available_kw} kvar=0 model=1 status=fixed vminpu=0.5 vmaxpu=1.5"
        )
    dss("solve\nset controlmode=off")

    def step() -> None:
        dss.Solution.LoadMult(factor := next(load))
        for unit in scenario.inverters:
            dss.Generators.Name(unit.name)
            dss.Generators.kW(unit.available_kw)
            dss.Generators.kvar(factor - 1)
        dss.Solution.Solve()
        if not (dss.Solution.Converged() and dss.Circuit.AllBusMagPu().min() > 0.8):
            raise RuntimeError("OpenDSS has no solution, so it is no baseline")

    return step


def _our_step(scenario: Scenario, swing: float) -> Callable[[], None]:
    bench, load = Bench(scenario), _moving_load(swing)

    def step() -> None:
        bench.plant.load_factor = next(load)
        bench.step()

    return step


def _step_rows(folder: Path) -> Iterator[Row]:
    keys = {
        "grid": str(FEEDERS / "8500-Node/Master-unbal.dss"),
        "law": "volt-var",
        "placement": {"share": _INVERTERS / 1153, "available_kw": 10},
        "duration_s": 86_400,
    }
    scenario = load_scenario(saved(keys, folder / "8500.yaml"))
    for swing, load in ((0.0, "a steady load"), (0.01, "a load that moves by 1%")):
        spent_s = cpu_s_each(
            {"ours": _our_step(scenario, swing), "own": _own_step(scenario, swing)}
        )
        ratio = spent_s["ours"] / spent_s["own"]
        yield Row(
            f"a step on IEEE 8500, {len(scenario.inverters)} inverters, `volt-var`, {load}",
            f"{1e3 * spent_s['ours']:.1f} ms, {ratio:.1f} times as long",
            f"{1e3 * spent_s['own']:.1f} ms: OpenDSS alone, with controls off",
            "2.5 times",
            ratio <= 2.5,
        )


def _memory_row(folder: Path) -> Row:
    keys = {
        "grid": str(FEEDERS / "123Bus/IEEE123Master.dss"),
        "law": "volt-var",
        "placement": {"share": 0.3, "times_load": 2},
        "duration_s": 20,
    }
    path, used_mb = saved(keys, folder / "123.yaml"), []
    gc.collect()
    for seed in range(_RUNS):
        simulate(load_scenario(path, seed=seed))
        used_mb.append(resident_mb(os.getpid()))
    growth_mb = used_mb[-1] - used_mb[9]
    return Row(
        f"memory over {_RUNS} runs on IEEE 123",
        f"{growth_mb:+.1f} MB from the 10th run to the last",
        "2.6 MB a run with a new engine for each",
        "flat",
        growth_mb < 10,
    )


def rows(folder: Path) -> Iterator[Row]:
    if not FEEDERS.is_dir():
        yield Row("the OpenDSS feeders", "not measured: set IEEE_FEEDERS to their folder")
        return
    yield _memory_row(folder)
    yield from _step_rows(folder)
