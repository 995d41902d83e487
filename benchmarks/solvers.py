"""How long the coordinators' optimisations take."""

import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median

from benchmarks.measure import Row
from controller.coordinator import CoordinatorCore
from simulator.scenario import load_scenario
from simulator.schedule import Study
from testkit.feedback_opf import random_feeder
from testkit.scenarios import bench_of
from testkit.whole_feeder import WRONG_LOADS

_CYCLES = 30
_ROUNDS = 3
_FLEETS = ((100, 1000, 0.25), (1000, 5000, 1.0))  # inverters, buses, and the target in seconds
_GROWTH_TARGET = 15
_PLAN_TARGET_S = 5.0


def _cycles_s(nodes: int, buses: int) -> list[float]:
    """The start, and then each cycle from the reports' bytes to the orders' bytes."""
    with bench_of(random_feeder(0, buses, nodes, plant=WRONG_LOADS)) as bench:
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


def _feedback_opf_rows() -> Iterator[Row]:
    for nodes, buses, target_s in _FLEETS:
        runs_s = [_cycles_s(nodes, buses) for _ in range(_ROUNDS)]
        start_s, *cycles_s = (median(same_cycle) for same_cycle in zip(*runs_s, strict=True))
        yield Row(
            f"a `feedback-opf` cycle for {nodes:,} inverters on {buses:,} buses, from a cold start",
            f"{1e3 * median(cycles_s):.0f} ms; the slowest {1e3 * max(cycles_s):.0f} ms",
            f"{1e3 * start_s:,.0f} ms: preparing the model, before the first cycle",
            f"under {1e3 * target_s:,.0f} ms",
            max(cycles_s) < target_s,
        )
    small_s, large_s = (
        median(sum(_cycles_s(buses // 100, buses)) for _ in range(_ROUNDS))
        for buses in (2000, 20_000)
    )
    yield Row(
        "the `feedback-opf` coordinator, from 2,000 to 20,000 buses with 20 to 200 inverters",
        f"{large_s / small_s:.1f} times the CPU",
        f"{small_s:.2f} s: the start and {_CYCLES} cycles on 2,000 buses",
        f"at most {_GROWTH_TARGET} times",
        large_s < _GROWTH_TARGET * small_s,
    )


def _plan_s(kind: str) -> float:
    planner = Study(load_scenario("microgrids-53")).planner  # a used one would have its scenarios
    began_s = time.process_time()
    planner.plan(kind)
    return time.process_time() - began_s


def rows(folder: Path) -> Iterator[Row]:
    yield from _feedback_opf_rows()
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
