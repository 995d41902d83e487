import json
import os
import pty
import re
import select
import signal
import subprocess

import psutil
import pytest
import yaml

from simulator.bench import simulate
from testkit.scenarios import built_in, hurried, saved, scenario_of, street
from testkit.support import Watcher, running, voltmesh, wait_for


def offspring(process, count):
    def children():
        found = psutil.Process(process.pid).children(recursive=True)
        return found if len(found) >= count else None

    return wait_for(children)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


class Screen:
    """All that a program has drawn on a terminal, without the escape codes."""

    def __init__(self):
        self.ours, self.theirs = pty.openpty()
        self._drawn = b""

    def shows(self, pattern):
        while select.select([self.ours], [], [], 0)[0]:
            self._drawn += os.read(self.ours, 65536)
        text = re.sub(r"\x1b\[[0-9;?]*[A-Za-z]", "", self._drawn.decode(errors="replace"))
        return re.search(pattern, text)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.close(self.ours)
        os.close(self.theirs)


@pytest.mark.parametrize("name", ["heavy-load", "sunny"])
def test_real_processes_over_mosquitto_end_where_the_virtual_run_does(name, mosquitto, tmp_path):
    keys = hurried(built_in(name, duration_s=15), 0.2)
    for unit in keys["inverters"][::2]:
        unit["family"] = "7xx"
    path = saved(keys, tmp_path / "fleet.yaml")
    with Watcher(mosquitto.port) as watcher:
        result = voltmesh("demo", path, "--mqtt", mosquitto.url, "--json")
        wait_for(lambda: watcher.last("pv18/status") == "offline")
    assert result.returncode == 0, result.stderr
    real, virtual = json.loads(result.stdout), simulate(scenario_of(keys))
    assert real.keys() == virtual.keys()
    for unit in keys["inverters"]:
        ours, theirs = (run["final"]["inverters"][unit["name"]] for run in (real, virtual))
        assert ours["mode"] == "active"
        for key in ("p_w", "q_var"):
            assert ours[key] == pytest.approx(theirs[key], abs=0.01 * 1e3 * unit["rating_kva"])


def test_in_a_terminal_it_draws_a_table_until_ctrl_c_and_leaves_no_process(tmp_path):
    path = saved(hurried(street(2, duration_s=0.5)), tmp_path / "street.yaml")
    with Screen() as screen:
        streams = dict.fromkeys(("stdout", "stderr"), screen.theirs)
        with running("demo", path, env={**os.environ, "TERM": "xterm"}, **streams) as demo:
            wait_for(lambda: screen.shows(r"\b2 s +feeder[^$]*pv2 +active +1\.0\d+ +7\.00 +-\d"))
            assert screen.shows("mosquitto_sub -h 127.0.0.1 -p")
            children = offspring(demo, 3)  # the broker and two daemons
            demo.send_signal(signal.SIGINT)
            wait_for(lambda: screen.shows(r"before +after") and demo.poll() is not None)
    assert demo.returncode == 0
    assert all(map(is_gone, children))


def test_no_process_outlives_a_demo_that_is_killed(tmp_path):
    path = saved(street(2), tmp_path / "street.yaml")
    with running("demo", path, "--out", tmp_path / "run", stderr=subprocess.DEVNULL) as demo:
        children = offspring(demo, 3)
        demo.kill()
    wait_for(lambda: all(map(is_gone, children)))


def test_a_broker_that_is_not_there_is_named(tmp_path):
    path = saved(street(1), tmp_path / "street.yaml")
    result = voltmesh("demo", path, "--mqtt", "mqtt://127.0.0.1:1", "--json")
    assert (result.returncode, result.stdout) == (1, "")
    assert "broker mqtt://127.0.0.1:1" in result.stderr


def test_the_demo_runs_on_the_files_that_provision_writes(mosquitto, tmp_path):
    path, ran, made = (
        saved(street(2), tmp_path / "street.yaml"),
        tmp_path / "ran",
        tmp_path / "made",
    )
    voltmesh("demo", path, "--mqtt", mosquitto.url, "--out", ran, "--duration", 0.1)
    used = yaml.safe_load((ran / "pv1.yaml").read_text())
    plant = used["device"]["url"].removeprefix("tcp://")
    voltmesh("provision", path, "--mqtt", mosquitto.url, "--out", made, "--plant", plant)
    written = yaml.safe_load((made / "pv1.yaml").read_text())
    assert written.pop("mqtt")["url"] == used.pop("mqtt")["url"]  # only the credentials differ
    assert written == used
