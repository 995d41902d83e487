"""Runs on a Dask cluster. The loaded scenario travels with each, and its series come back."""

import logging
import pickle
import tempfile
import time
import uuid
from collections.abc import Iterator
from concurrent.futures import Future
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import distributed

from controller import VERSION
from protocols.errors import InputError, VoltmeshError
from voltmesh.reports.summary import print_notes
from voltmesh.study.pools import Board, Pending, Pool
from voltmesh.study.run import Job, Outcome, carry_out

_CONNECT_S = 10
_PULSE_S = 1.0
_LEAST_ROOM = 8

Answer = tuple[Outcome | None, dict[str, bytes]]


class ClusterPool:
    def __init__(self, client: Any, board: Board) -> None:
        self._client, self._board = client, board
        self._name = f"voltmesh-{uuid.uuid4().hex}"  # of its stop event and its progress topic
        self._tasks: dict[int, Any] = {}  # Dask drops a task that nobody holds
        client.subscribe_topic(self._name, self._on_pulse)

    def room(self) -> int:
        return max(2 * sum(self._client.nthreads().values()), _LEAST_ROOM)

    def submit(self, job: Job) -> Pending:
        pending: Pending = Future()
        key = f"{self._name}-{job.index}"
        task = self._client.submit(_work, VERSION, self._name, pickle.dumps(job), key=key)
        self._tasks[job.index] = task
        task.add_done_callback(partial(self._land, job, pending))
        return pending

    def stop(self) -> None:
        """A run that has shown no progress may be waiting for a worker that never comes."""
        with suppress(OSError):
            distributed.Event(self._name, self._client).set()
        for index, task in list(self._tasks.items()):
            if not self._board.shares[index] and not task.done():
                task.cancel()

    def _on_pulse(self, event: tuple[float, tuple[int, float]]) -> None:
        index, share = event[1]
        if index in self._tasks:
            self._board.pulse(index, share)

    def _land(self, job: Job, pending: Pending, task: Any) -> None:
        self._tasks.pop(job.index, None)
        try:
            if task.cancelled() and self._board.is_stopped:
                pending.set_result(None)
                return
            outcome, series = task.result()
            if job.folder is not None:
                for name, content in series.items():
                    with (job.folder / name).open("ab") as file:
                        file.write(content)
        except VoltmeshError as error:
            pending.set_exception(error)
        except Exception as error:  # Dask hands on whatever went wrong, wherever it did
            pending.set_exception(VoltmeshError(f"the cluster lost a run: {error!r}"))
        else:
            pending.set_result(outcome)


@contextmanager
def cluster_pool(board: Board, address: str) -> Iterator[Pool]:
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--cluster: {error}; write tcp://HOST:8786") from None
    except OSError:
        cure = "check the address, and that `dask scheduler` runs there"
        raise VoltmeshError(f"--cluster: no scheduler answers at {address}; {cure}") from None
    with client:
        if not client.nthreads():
            print_notes([f"waiting for a worker; start one with: dask worker {address}"])
        pool = ClusterPool(client, board)
        try:
            yield pool
        finally:
            board.stop()
            pool.stop()


def _work(version: str, name: str, pickled_job: bytes) -> Answer:
    if version != VERSION:
        raise VoltmeshError(f"a worker has voltmesh {VERSION}; install {version} on all of them")
    job: Job = pickle.loads(pickled_job)
    worker, stopped = distributed.get_worker(), distributed.Event(name)
    next_pulse_s = 0.0

    def pulse(share: float) -> bool:
        nonlocal next_pulse_s
        if time.monotonic() < next_pulse_s:
            return True
        next_pulse_s = time.monotonic() + _PULSE_S
        worker.log_event(name, (job.index, share))
        return not stopped.is_set()

    with tempfile.TemporaryDirectory(prefix="voltmesh-") as scratch:
        outcome = carry_out(replace(job, folder=job.folder and Path(scratch)), pulse)
        return outcome, {path.name: path.read_bytes() for path in Path(scratch).iterdir()}
