"""How long the coordinators' optimisations take."""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.measure import Row
from controller.coordinator import CoordinatorCore
from simulator.scenario import load_scenario
from simulator.schedule import Study
from testkit.feedback_opf import placement
from testkit.scenarios import bench_of

_CYCLES = 30
_ROUNDS = 3
_CYCLE_TARGET_S = 0.25
_PLAN_TARGET_S = 5.0


def _cycles_s(nodes: int) -> list[float]:
    """From the reports' bytes to the orders' bytes, in each cycle from a cold start."""
    with bench_of(placement(0, nodes)) as bench:
        coordinator, spent_s = bench.coordinator, []
        core: CoordinatorCore = coordinator.core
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


def _plan_s(kind: str) -> float:
    planner = Study(load_scenario("microgrids-53")).planner  # a used one would have its scenarios
    began_s = time.process_time()
    planner.plan(kind)
    return time.process_time() - began_s


def rows(folder: Path) -> Iterator[Row]:
    runs_s = [_cycles_s(100) for _ in range(_ROUNDS)]
    cycles_s = [median(same_cycle) for same_cycle in zip(*runs_s, strict=True)]
    yield Row(
        "a `feedback-opf` cycle for 100 nodes, from a cold start",
        f"{1e3 * median(cycles_s):.0f} ms; the slowest {1e3 * max(cycles_s):.0f} ms",
        f"{1e3 * median(_cycles_s(250)):.0f} ms: 250 nodes",
        f"under {1e3 * _CYCLE_TARGET_S:.0f} ms",
        max(cycles_s) < _CYCLE_TARGET_S,
    )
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
