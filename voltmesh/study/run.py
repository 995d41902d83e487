"""One run: a scenario under one law. It is the same wherever it is carried out."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from protocols.errors import VoltmeshError
from simulator.bench import Bench
from simulator.scenario import Scenario
from voltmesh.study import tables
from voltmesh.study.optimum import OPTIMUM, OptimumBench
from voltmesh.study.recorder import Frame, Recorder
from voltmesh.study.sampling import steps_between_samples
from voltmesh.study.skipping import SkippingBench, stride_for
from voltmesh.study.sweep import Value
from voltmesh.study.tuning import TUNED_CURVES, is_tuned, tune, with_curves

_PULSE_S = 0.1

# Told the share of a run that is done, it answers whether to go on.
Pulse = Callable[[float], bool]
AnyBench = Bench | OptimumBench | SkippingBench


@dataclass(frozen=True, kw_only=True)
class Job:
    index: int
    law: str  # as the user named it
    scenario: Scenario
    value: Value | None = None  # of the swept key
    folder: Path | None = None  # for its time series
    store: Path | None = None  # for what its coordinator keeps; default: a temporary folder
    every_s: float | None = None
    is_brief: bool = False  # leave what grows with the grid out of its summary
    settle_every_s: float | None = None  # skip from one settled data point to the next

    def series_paths(self, folder: Path) -> dict[str, Path]:
        return {name: folder / tables.part_name(name, self.index) for name in tables.SERIES}


@dataclass(kw_only=True)
class Outcome:
    index: int
    law: str
    seed: int
    value: Value | None
    solar_kw: float
    partial: bool = True  # it was stopped or it failed, and the summary covers the time till then
    error: VoltmeshError | None = None
    summary: dict[str, Any] = field(default_factory=dict)  # empty if it failed at the start
    frames: list[Frame] = field(default_factory=list)

    def as_row(self) -> dict[str, Any]:
        own = {"law": self.law, "seed": self.seed, "value": self.value, "solar_kw": self.solar_kw}
        status = {"partial": self.partial, "error": self.error and str(self.error)}
        return own | status | {key: item for key, item in self.summary.items() if key != "law"}


def carry_out(job: Job, pulse: Pulse) -> Outcome | None:
    """None if the study was stopped before this run began."""
    if not pulse(0.0):
        return None
    solar = (unit for unit in job.scenario.inverters if unit.energy == "solar")
    outcome = Outcome(
        index=job.index,
        law=job.law,
        seed=job.scenario.file.seed,
        value=job.value,
        solar_kw=sum(unit.available_kw or 0.0 for unit in solar),
    )
    try:
        tuning: dict[str, Any] = {}
        if is_tuned(job.scenario, job.law):
            tuned = tune(job.scenario, _paced(lambda: pulse(0.0)))
            if not pulse(0.0):
                return None  # curves that are half tuned must not pass for the baseline
            job = replace(job, scenario=with_curves(job.scenario, tuned.law))
            tuning = {"law": TUNED_CURVES, "tuning": asdict(tuned)}
        with _bench(job) as bench:
            try:
                outcome.partial = not _step_through(bench, job, pulse, outcome)
            finally:
                outcome.summary = _summary(bench, job) | tuning
    except VoltmeshError as error:
        outcome.error = error
    return outcome


def _paced(ask: Callable[[], bool]) -> Callable[[], bool]:
    """Repeats the last answer for a while, since asking may cross a network."""
    answer, next_s = True, time.monotonic() + _PULSE_S

    def go_on() -> bool:
        nonlocal answer, next_s
        if time.monotonic() >= next_s:
            answer, next_s = ask(), time.monotonic() + _PULSE_S
        return answer

    return go_on


def _bench(job: Job) -> AnyBench:
    scenario = job.scenario
    stride = stride_for(scenario, job.settle_every_s) if job.settle_every_s else None
    if job.law == OPTIMUM:
        return OptimumBench(scenario, stride)
    return SkippingBench(scenario, stride, job.store) if stride else Bench(scenario, job.store)


def _step_through(bench: AnyBench, job: Job, pulse: Pulse, outcome: Outcome) -> bool:
    """Whether it reached the end."""
    with ExitStack() as cleanup:
        recorder = None
        if job.folder is not None:
            stride = steps_between_samples(job.scenario, job.every_s)
            paths = job.series_paths(job.folder)
            recorder = Recorder(job.law, bench.plant, bench.modes, stride, paths)
            cleanup.callback(lambda: outcome.frames.extend(recorder.trace.frames))
            cleanup.callback(recorder.close)
            recorder.watch(0)
        go_on = _paced(lambda: pulse(bench.steps / job.scenario.steps))
        while not bench.is_done:
            if not go_on():
                return False
            bench.step()
            if recorder is not None:
                recorder.watch(bench.steps)
    return True


def _summary(bench: AnyBench, job: Job) -> dict[str, Any]:
    summary = bench.summary()
    if not job.is_brief:
        return summary
    kept = [key for key in ("initial", "final", "skipping") if key in summary]
    return _numbers(summary) | {key: _numbers(summary[key]) for key in kept}


def _numbers(mapping: dict[str, Any]) -> dict[str, Any]:
    return {key: item for key, item in mapping.items() if not isinstance(item, dict)}
