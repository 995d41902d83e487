"""The recorder on a disk that is full, hung or shared."""

import errno
import itertools
import os
import random
import threading

import pytest

from controller.recording import files
from controller.recording.recorder import Recorder
from controller.recording.replay import Replay
from testkit.support import wait_for
from tests.controller.recording.recorded import core_of, record, snapshot_at


class Node:
    def __init__(self, folder):
        self.core = core_of(folder, "tests.controller.recording.laws:Hoarder")
        self.recorder = Recorder(self.core.config.record, self.core)
        self._seconds, self._chance = itertools.count(), random.Random(2)

    def cycle(self):
        """Returns the recorder's alarms."""
        snapshot = snapshot_at(next(self._seconds), 0.0, self._chance)
        self.recorder.add(snapshot, self.core.step(snapshot))
        return dict(self.recorder.alarms())


@pytest.mark.parametrize(
    ("is_hung", "cause"), [(False, "No space left"), (True, "does not keep up")]
)
def test_recording_resumes_exactly_after_the_disk_has_failed(tmp_path, monkeypatch, is_hung, cause):
    working, write = threading.Event(), os.write

    def fickle(descriptor, data):
        if threading.current_thread().name == "record" and not working.wait(60 * is_hung):
            write(descriptor, data[:10])
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return write(descriptor, data)

    monkeypatch.setattr(os, "write", fickle)
    monkeypatch.setattr(files, "MAX_BACKLOG_BYTES", 20_000)
    working.set()
    node = Node(tmp_path)
    wait_for(lambda: not node.cycle() and sum(p.stat().st_size for p in tmp_path.iterdir()) > 4000)
    working.clear()
    assert cause in wait_for(node.cycle)["record-failed"]
    assert all(node.cycle() for _ in range(100))
    working.set()
    wait_for(lambda: not node.cycle())
    node.recorder.close()

    steps = list(Replay().steps(sorted(tmp_path.iterdir())))
    seqs = [step.recorded.telemetry.seq for step in steps]
    assert seqs[0] == 1
    assert seqs[-1] > len(seqs) + 60
    assert not any(step.differences for step in steps)


def test_a_folder_that_cannot_be_made_is_an_alarm(tmp_path):
    (tmp_path / "a-file").touch()
    node = Node(tmp_path / "a-file")
    assert "cannot write in" in wait_for(node.cycle)["record-failed"]
    node.recorder.close()


def test_only_the_node_s_own_files_are_removed(tmp_path):
    others = [tmp_path / name for name in ("pv10@elm-street.000001.jsonl", "pv1@elm-street.jsonl")]
    for path in others:
        path.write_bytes(bytes(200_000))
    record(tmp_path, cycles=300, max_mb=0.1)
    assert [path.stat().st_size for path in others] == [200_000, 200_000]
    assert 50_000 < sum(path.stat().st_size for path in tmp_path.glob("pv1@*.0*")) <= 100_000
