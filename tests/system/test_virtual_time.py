import json
import os
import socket

import pytest

from protocols.device import DeviceError
from simulator.bench import simulate
from simulator.grid.flow import FlowError
from simulator.plant.events import LoadStep
from simulator.scenario import builtin_scenarios, load_scenario
from testkit.scenarios import bench_of, saved, scenario_of, street
from testkit.support import voltmesh

ROUGH = {
    "network": {"loss": 0.3, "delay_s": 1, "jitter_s": 2, "duplicate": 0.1},
    "noise": {"voltage_pu": 0.001},
    "duration_s": 40,
}


def test_the_same_seed_gives_the_same_bytes_and_another_does_not(tmp_path):
    path = saved(street(**ROUGH), tmp_path / "rough.yaml")
    first, again, other = (
        voltmesh("sim", path, "--json", "--seed", seed, env={**os.environ, "PYTHONHASHSEED": salt})
        for seed, salt in ((1, "1"), (1, "2"), (2, "1"))
    )
    assert first.stdout == again.stdout != other.stdout
    assert json.loads(first.stdout)["steps"] == 40


def test_it_opens_no_socket(monkeypatch):
    monkeypatch.setattr(socket, "socket", None)
    assert simulate(scenario_of(street(**ROUGH)))["messages"] == 6 * 40


def test_the_summary_has_the_public_keys():
    summary = simulate(load_scenario("sunny"))
    assert summary.keys() >= {
        *("law", "steps", "settling_s", "voltage_min_pu", "voltage_max_pu"),
        *("seconds_out_of_band", "loss_wh", "curtailed_wh", "messages", "final"),
    }
    assert summary["final"]["voltage_pu"].keys() == {str(bus) for bus in range(1, 34)}
    assert summary["final"]["inverters"]["pv18"].keys() >= {"p_w", "q_var", "mode"}


def test_a_grid_alone_is_a_scenario():
    final = simulate(scenario_of({"grid": "baran-wu-33"}))["final"]
    assert (final["loss_w"], final["inverters"]) == (pytest.approx(202_677, abs=5), {})


def test_a_load_events_scale_replaces_the_scenarios():
    event = {"at_s": 5, "kind": "load", "scale": 1.2}
    keys = {"grid": "baran-wu-33", "load_scale": 0.3, "events": [event], "duration_s": 10}
    assert simulate(scenario_of(keys))["final"]["loss_w"] == pytest.approx(301.5e3, abs=60)


def test_a_power_flow_that_does_not_converge_ends_the_run_and_says_when(tmp_path):
    keys = {"grid": "baran-wu-33", "events": [{"at_s": 7, "kind": "load", "scale": 40}]}
    result = voltmesh("sim", saved(keys, tmp_path / "collapse.yaml"), "--json")
    assert result.returncode == 1
    assert "collapse.yaml: at 7 s" in result.stderr
    assert "converge" in result.stderr
    summary = json.loads(result.stdout)
    assert summary["error"] in result.stderr
    assert (summary["partial"], summary["duration_s"], summary["settling_s"]) == (True, 6, None)


def test_no_device_serves_old_numbers_while_the_flow_has_no_solution():
    with bench_of(street(2)) as bench:
        plant = bench.run(3).plant
        plant.apply(LoadStep(at_s=0, scale=1000))
        with pytest.raises(FlowError):
            plant.advance(4)
        with pytest.raises(DeviceError, match="converge"):
            plant.device("pv1").measure()
        plant.apply(LoadStep(at_s=0, scale=1))
        plant.advance(5)
        assert plant.device("pv1").measure().p_w == 7000


def test_every_built_in_scenario_passes_the_check():
    result = voltmesh("check", *builtin_scenarios())
    assert result.stdout.count("a good scenario") == len(builtin_scenarios()), result.stderr
