"""How long the coordinators' optimisations take."""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.measure import Row
from controller.config import load_coordinator
from controller.coordinator import CoordinatorCore
from simulator.grid.model import PHASES
from simulator.scenario import load_scenario
from simulator.scenario.fleet import plan_fleet_on_paper
from simulator.schedule import Study
from testkit.feedback_opf import random_feeder, switched
from testkit.scenarios import bench_of, saved, scenario_of
from testkit.whole_feeder import WRONG_LOADS

_CYCLES = 30
_ROUNDS = 3
_BY_PHASE, _SWITCHED = "half of them single-phase, ", "switched unannounced, "
# Inverters, buses, what else there is to it, and the target in seconds.
_FLEETS = (
    (100, 1000, "", 0.25),
    (100, 1000, _SWITCHED, 0.25),
    (1000, 5000, "", 1.0),
    (1000, 2000, _BY_PHASE, 1.0),
    (5000, 10_000, "", 1.0),
)
_PLAN_TARGET_S = 5.0


def _cycles_s(keys: dict[str, Any]) -> list[float]:
    """The start, and then each cycle from the reports' bytes to the orders' bytes."""
    with bench_of(keys) as bench:
        coordinator, spent_s = bench.coordinator, []
        core: CoordinatorCore = coordinator.core
        began_s = time.process_time()
        core.start_law()
        spent_s.append(time.process_time() - began_s)
        step = core.step

        def timed(*arguments: object) -> object:
            began_s = time.process_time()
            dispatch = step(*arguments)
            spent_s.append(time.process_time() - began_s)
            return dispatch

        core.step = timed
        bench.run(_CYCLES)
        if not coordinator.dispatch.telemetry.report.get("curtailing"):
            raise RuntimeError("nothing is curtailed, so the solver had no work to time")
    return spent_s


def _file_loaded(keys: dict[str, Any], folder: Path) -> Path:
    path = folder / "coordinator.yaml"
    saved(plan_fleet_on_paper(scenario_of(keys)).coordinator, path)
    load_coordinator(path)
    return path


def _feedback_opf_rows(folder: Path) -> Iterator[Row]:
    for nodes, buses, trait, target_s in _FLEETS:
        keys = random_feeder(0, buses, nodes, plant=WRONG_LOADS)
        for at, inverter in enumerate(keys["inverters"][1::2] if trait == _BY_PHASE else ()):
            inverter["phase"] = PHASES[at % 3]
        if trait == _SWITCHED:
            keys["plant"] = WRONG_LOADS | switched(keys, 0)["plant"]
        start_s, *cycles_s = _cycles_s(keys)
        file_mb = _file_loaded(keys, folder).stat().st_size / 2**20
        yield Row(
            f"a `feedback-opf` cycle for {nodes:,} inverters on {buses:,} buses, "
            f"{trait}from a cold start",
            f"{1e3 * median(cycles_s):,.0f} ms; the slowest {1e3 * max(cycles_s):,.0f} ms",
            f"{start_s:.1f} s: preparing the model from a file of {file_mb:.1f} MiB, before that",
            f"under {1e3 * target_s:,.0f} ms",
            max(cycles_s) < target_s,
        )


def _plan_s(kind: str) -> float:
    planner = Study(load_scenario("microgrids-53")).planner  # a used one would have its scenarios
    began_s = time.process_time()
    planner.plan(kind)
    return time.process_time() - began_s


def rows(folder: Path) -> Iterator[Row]:
    yield from _feedback_opf_rows(folder)
    stochastic_s, deterministic_s = (
        median(_plan_s(kind) for _ in range(_ROUNDS)) for kind in ("stochastic", "deterministic")
    )
    yield Row(
        "the stochastic plan of `microgrids-53`, with drawing and reducing its scenarios",
        f"{1e3 * stochastic_s:,.0f} ms",
        f"{1e3 * deterministic_s:,.0f} ms: the deterministic plan",
        f"under {_PLAN_TARGET_S:.0f} s",
        stochastic_s < _PLAN_TARGET_S,
    )
