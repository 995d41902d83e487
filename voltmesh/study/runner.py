"""Runs a study's plan to its end, or until Ctrl-C."""

import itertools
import signal
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

from protocols.errors import InputError, VoltmeshError
from voltmesh.study.folder import StudyFolder
from voltmesh.study.plan import Plan
from voltmesh.study.pools import Board, Pending, Pool, local_pool, usable_cores
from voltmesh.study.progress import showing_progress
from voltmesh.study.report import render_report
from voltmesh.study.run import Job, Outcome

STOPPED = 130  # the shell's status for Ctrl-C
_LOOK_EVERY_S = 0.1
_SAME_SIGNAL_S = 1.0  # `timeout` and some launchers deliver one signal twice
_WORTH_A_PROCESS = 50_000  # node cycles; starting one takes as long as about this many


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Where a study runs and what it writes. None of it changes a result."""

    out: Path | None = None
    every_s: float | None = None
    jobs: int | None = None
    cluster: str | None = None

    def __post_init__(self) -> None:
        if self.every_s is not None and self.out is None:
            raise InputError("--every: spaces the rows that --out writes; add --out DIR")
        if self.cluster is not None and not self.cluster.strip():
            raise InputError("--cluster: the address is empty; write tcp://HOST:8786")
        if self.jobs is not None and self.cluster is not None:
            raise InputError("--jobs: counts local processes; leave it out with --cluster")


@dataclass
class Study:
    plan: Plan
    outcomes: list[Outcome] = field(default_factory=list)
    was_stopped: bool = False
    breakdown: Exception | None = None  # of the workers or the folder, not of a run

    @property
    def is_partial(self) -> bool:
        whole = [outcome for outcome in self.outcomes if outcome.error or not outcome.partial]
        return len(whole) < self.plan.runs

    def leave(self) -> NoReturn:
        """End the command with the status that the study calls for."""
        errors = [outcome.error for outcome in self.outcomes if outcome.error]
        if self.breakdown is not None:
            raise self.breakdown
        if self.was_stopped and self.is_partial:
            raise SystemExit(STOPPED)
        if errors and self.plan.runs == 1:
            raise errors[0]
        if errors:
            raise VoltmeshError(f"{len(errors):,} of {self.plan.runs:,} runs failed")
        raise SystemExit


Describe = Callable[[Study], dict[str, Any]]


def conduct(plan: Plan, means: RunOptions, describe: Describe) -> tuple[Study, dict[str, Any]]:
    """The study and its document, as far as they came."""
    study, board = Study(plan), Board(plan.runs)
    with _pool(plan, means, board) as pool, _stopping_on_signals(board):
        folder = StudyFolder(means.out, plan, describe(study)) if means.out else None
        store = folder.make_store() if folder and plan.runs == 1 and not means.cluster else None
        try:
            for outcome in _outcomes(plan.jobs(means.out, store, means.every_s), pool, board):
                study.outcomes.append(outcome)
                if folder:
                    folder.add(outcome)
        except BrokenExecutor:
            cure = "if memory ran out, lower --jobs"
            study.breakdown = VoltmeshError(f"a worker process was killed; {cure}")
        except (VoltmeshError, OSError) as error:
            study.breakdown = error
        study.was_stopped = board.is_stopped
        study.outcomes.sort(key=lambda outcome: outcome.index)
        document = describe(study)
        if folder:
            report = render_report(plan, study.outcomes, document)
            folder.finish(study.outcomes, document, report)
    return study, document


def _outcomes(jobs: Iterator[Job], pool: Pool, board: Board) -> Iterator[Outcome]:
    """As they come. After a breakdown the other runs are stopped and collected first."""
    pending: set[Pending] = set()
    finished, is_stopping, has_room = 0, False, True
    breakdown: Exception | None = None
    with showing_progress(len(board.shares)) as show:
        while True:
            if board.is_stopped and not is_stopping:
                is_stopping = True
                pool.stop()
            try:
                if has_room and not is_stopping:
                    wanted = max(pool.room() - len(pending), 0)
                    for job in itertools.islice(jobs, wanted):
                        pending.add(pool.submit(job))
                if not pending:
                    break
                done, _ = wait(pending, _LOOK_EVERY_S, FIRST_COMPLETED)
                has_room = bool(done)
                for future in done:
                    pending.remove(future)
                    if (outcome := future.result()) is not None:
                        board.shares[outcome.index], finished = 1.0, finished + 1
                        yield outcome
            except (VoltmeshError, OSError, BrokenExecutor) as error:
                breakdown = breakdown or error
                board.stop()
            show(sum(board.shares[:]) / len(board.shares), finished)
    if breakdown is not None:
        raise breakdown


def _pool(plan: Plan, means: RunOptions, board: Board) -> AbstractContextManager[Pool]:
    if means.cluster is not None:
        from voltmesh.study.cluster import cluster_pool

        return cluster_pool(board, means.cluster)
    cycles = plan.runs * plan.first.steps * max(len(plan.first.nodes), 1)
    worthwhile = min(usable_cores(), 1 + cycles // _WORTH_A_PROCESS)
    return local_pool(board, min(means.jobs or worthwhile, plan.runs))


@contextmanager
def _stopping_on_signals(board: Board) -> Iterator[None]:
    """The first signal stops the runs, and what is done is kept. A later one ends the process."""
    first_s: float | None = None

    def stop(number: int, _frame: object) -> None:
        nonlocal first_s
        first_s = first_s or time.monotonic()
        board.stop()
        if time.monotonic() - first_s > _SAME_SIGNAL_S:
            signal.signal(number, signal.SIG_DFL)
            signal.raise_signal(number)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        numbers.append(signal.SIGHUP)
    before = {number: signal.signal(number, stop) for number in numbers}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
