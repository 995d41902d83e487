"""Where runs are carried out: in this process, or in several on this machine."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from ctypes import c_bool, c_double
from functools import partial
from multiprocessing.sharedctypes import RawArray, RawValue
from typing import Protocol

from voltmesh.study.run import Job, Outcome, carry_out

Pending = Future[Outcome | None]


class Board:
    """How far each run has come, and whether to stop. Worker processes share its memory."""

    def __init__(self, runs: int) -> None:
        self.shares = RawArray(c_double, runs)
        self._stopped = RawValue(c_bool, False)

    @property
    def is_stopped(self) -> bool:
        return self._stopped.value

    def stop(self) -> None:
        self._stopped.value = True

    def pulse(self, index: int, share: float) -> bool:
        self.shares[index] = share
        return not self.is_stopped


class Pool(Protocol):
    def room(self) -> int:
        """How many runs it should hold at once, waiting ones included."""

    def submit(self, job: Job) -> Pending: ...

    def stop(self) -> None:
        """Pass on that the board says stop."""


class LocalPool:
    def __init__(self, board: Board, workers: int) -> None:
        self._board, self._workers = board, workers
        self._executor: ThreadPoolExecutor | ProcessPoolExecutor
        if workers == 1:  # beside the main thread, which shows progress and takes signals
            self._executor = ThreadPoolExecutor(1)
        else:
            spawn = multiprocessing.get_context("spawn")
            self._executor = ProcessPoolExecutor(workers, spawn, _start_worker, (board,))

    def room(self) -> int:
        return 2 * self._workers

    def submit(self, job: Job) -> Pending:
        if self._workers == 1:
            return self._executor.submit(carry_out, job, partial(self._board.pulse, job.index))
        # A worker that starts here inherits the mask, so Ctrl-C reaches the parent alone.
        before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT, signal.SIGHUP})
        try:
            return self._executor.submit(_work, job)
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, before)

    def stop(self) -> None:
        self._board.stop()

    def close(self) -> None:
        self.stop()
        self._executor.shutdown(cancel_futures=True)


@contextmanager
def local_pool(board: Board, workers: int) -> Iterator[Pool]:
    pool = LocalPool(board, workers)
    try:
        yield pool
    finally:
        pool.close()


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_worker_board: Board


def _start_worker(board: Board) -> None:
    global _worker_board
    _worker_board = board
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if (parent := multiprocessing.parent_process()) is not None:
        parent.join()
        os._exit(1)


def _work(job: Job) -> Outcome | None:
    return carry_out(job, partial(_worker_board.pulse, job.index))
