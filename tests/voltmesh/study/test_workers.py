"""The same results from one process, several, and a Dask cluster; and Ctrl-C in each."""

import json
import os
import signal
import subprocess

import distributed
import pandas
import psutil
import pytest

from testkit.support import running, wait_for
from voltmesh.ports import free_ports

ENDLESS = ("--duration", 50_000_000, "--laws", "consensus", "--no-optimum")


@pytest.fixture(scope="module")
def cluster():
    """Its worker is a process of its own, in another folder, so it cannot read the scenario."""
    on_loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, worker_dashboard_address="127.0.0.1:0", **on_loopback
    ) as made:
        yield made.scheduler_address


@pytest.fixture(params=["--jobs", "--cluster"])
def elsewhere(request):
    is_local = request.param == "--jobs"
    return request.param, 2 if is_local else request.getfixturevalue("cluster")


@pytest.mark.parametrize("sweep", [(), ("--seeds", 2, "--sweep", "solar_scale=1,1.5,900")])
def test_every_file_is_the_same_wherever_it_ran(
    command, sunny, tmp_path, monkeypatch, elsewhere, sweep
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sun.csv").write_text("time_s,sun\n0,0.5\n12,1\n")
    keys = {"sun_profile": "sun.csv", "load_profile": "household", "duration_s": 12}
    name = sunny(**keys, noise={"voltage_pu": 0.001}, network={"loss": 0.3}).name
    options = (name, "--laws", "consensus,feedback-opf", *sweep)
    here = command("compare", *options, "--jobs", 1, "--out", "here")
    assert command("compare", *options, *elsewhere, "--out", "there")[:2] == here[:2]
    assert here.status == (1 if sweep else 0)
    for path in (tmp_path / "here").iterdir():
        assert path.read_bytes() == (tmp_path / "there" / path.name).read_bytes(), path.name


def started(*arguments):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    return running(*arguments, "--json", start_new_session=True, **pipes)


def has_rows(path):
    return path.exists() and len(path.read_text().splitlines()) > 2


def interrupted(process):
    """A terminal sends Ctrl-C to the whole group."""
    os.killpg(process.pid, signal.SIGINT)
    stdout, stderr = process.communicate(timeout=60)
    assert process.returncode == 130 and "Traceback" not in stderr, stderr
    return json.loads(stdout)


def test_ctrl_c_keeps_what_sim_has_streamed(sunny, tmp_path):
    with started("sim", sunny(), "--duration", 50_000_000, "--out", tmp_path) as process:
        wait_for(lambda: has_rows(tmp_path / "feeder.csv"))
        assert json.loads((tmp_path / "summary.json").read_text())["partial"]
        document = interrupted(process)
    assert document["partial"] and document == json.loads((tmp_path / "summary.json").read_text())
    assert pandas.read_csv(tmp_path / "feeder.csv").time_s.iloc[-1] == document["duration_s"] >= 60
    assert "Partial" in (tmp_path / "report.html").read_text()


def test_ctrl_c_collects_the_runs_of_all_processes(sunny, tmp_path):
    with started("compare", sunny(), *ENDLESS, "--jobs", 2, "--out", tmp_path) as process:
        wait_for(
            lambda: has_rows(tmp_path / "feeder.csv") and has_rows(tmp_path / "feeder.csv.part1")
        )
        document = interrupted(process)
    ends_s = pandas.read_csv(tmp_path / "feeder.csv").groupby("law").time_s.max().to_dict()
    assert ends_s == {run["law"]: run["duration_s"] for run in document["runs"]}
    assert list(pandas.read_csv(tmp_path / "summary.csv").partial) == [True, True]


def test_ctrl_c_stops_the_clusters_runs_and_keeps_the_finished_ones(sunny, tmp_path, cluster):
    options = ("--laws", "none", "--no-optimum", "--sweep", "duration_s=5,50000000")
    with (
        started("compare", sunny(), *options, "--cluster", cluster, "--out", tmp_path) as process,
        distributed.Client(cluster, set_as_default=False) as client,
    ):

        def has_progress():
            topics = (
                events for topic, events in client.get_events().items() if "voltmesh" in topic
            )
            return any(0 < message[1] < 0.01 for events in topics for _, message in events)

        wait_for(lambda: has_progress() and (tmp_path / "summary.csv").read_text().count("\n") > 1)
        whole, cut = interrupted(process)["runs"]
        assert (whole["partial"], cut["partial"]) == (False, True) and cut["steps"] > 0
        assert not any(client.processing().values())


@pytest.mark.parametrize("victim", ["parent", "worker"])
def test_a_killed_process_leaves_none_behind(sunny, tmp_path, victim):
    with started("compare", sunny(), *ENDLESS, "--jobs", 2, "--out", tmp_path) as process:
        wait_for(lambda: has_rows(tmp_path / "feeder.csv"))
        children = psutil.Process(process.pid).children()
        workers = [child for child in children if "spawn_main" in " ".join(child.cmdline())]
        (process if victim == "parent" else workers[0]).kill()
        _, stderr = process.communicate(timeout=60)  # every process holds this pipe
    assert json.loads((tmp_path / "summary.json").read_text())["partial"]
    if victim == "worker":
        assert process.returncode == 1 and "a worker process was killed" in stderr


def test_a_cluster_that_is_not_there_is_named(command, sunny, monkeypatch):
    monkeypatch.setattr("voltmesh.study.cluster._CONNECT_S", 0.2)
    address = f"tcp://127.0.0.1:{free_ports(1)}"
    ended = command("compare", sunny(), "--cluster", address)
    assert ended.status == 1 and f"no scheduler answers at {address}" in ended.stderr
    assert command("compare", sunny(), "--cluster", "http://127.0.0.1:1").status == 2


def test_a_worker_of_another_release_is_refused(command, sunny, cluster, monkeypatch):
    monkeypatch.setattr("voltmesh.study.cluster.VERSION", "0.0.1")
    ended = command("compare", sunny(), "--cluster", cluster)
    assert ended.status == 1 and "install 0.0.1 on all of them" in ended.stderr
