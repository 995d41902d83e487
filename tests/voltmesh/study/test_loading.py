"""Ratings, operations and placements in what a study reports."""

import math
from types import SimpleNamespace

import numpy as np
import pandas
import pytest

from testkit.scenarios import bench_of, saved, street
from voltmesh.study import tables
from voltmesh.study.hosting import Allowance, hosting_over_seeds
from voltmesh.study.recorder import Recorder
from voltmesh.study.report import _run
from voltmesh.study.run import Outcome

RATED_W = math.sqrt(3) * 400 * 20


@pytest.fixture
def cable(sunny):
    """10 kW behind a 20 A cable that is too short to move the voltage."""
    line = {"from": "0", "to": "1", "r_ohm": 0.001, "x_ohm": 0, "max_current_a": 20}
    keys = {
        "grid": {"nominal_voltage_v": 400, "lines": [line]},
        "inverters": [{"name": "pv", "bus": "1", "rating_kva": 30, "available_kw": 10}],
        "source_voltage_pu": 1.0,
        "duration_s": 20,
        "law": "none",
    }
    return lambda **changes: sunny(**keys | changes)


def test_an_overload_shows_in_the_summary_the_table_and_the_files(command, cable, tmp_path):
    sun = [{"at_s": 5, "kind": "sun", "scale": 2}, {"at_s": 12, "kind": "sun", "scale": 1}]
    path = cable(events=sun, lag_s=0)
    run = command("sim", path, "--json", "--out", tmp_path / "out").document
    peak_pct, last_pct = (pytest.approx(100 * p_w / RATED_W, rel=1e-3) for p_w in (20e3, 10e3))
    assert (run["loading_max_pct"], run["seconds_overloaded"]) == (peak_pct, 7)
    assert (run["most_loaded_branch"], run["final"]["loading_pct"]) == ("0-1", {"0-1": last_pct})
    assert pandas.read_csv(tmp_path / "out/summary.csv").loading_max_pct[0] == peak_pct
    assert pandas.read_csv(tmp_path / "out/feeder.csv").loading_max_pct[6] == peak_pct
    assert "Overloaded for 7 s. The highest loading was 144.3%" in command("sim", path).stdout
    assert "overload" in command("compare", path, "--laws", "none").stdout


def test_tap_operations_are_counted_also_where_time_is_skipped(command, cable):
    trafo = {"from": "mv", "to": "1", "rating_kva": 250, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4}
    trafo |= {"setpoint_pu": 1.0, "deadband_pu": 0.02, "delay_s": 100}
    rise = [{"at_s": 10, "kind": "source", "voltage_pu": 1.05}]
    path = cable(grid={"source": "mv", "transformers": [trafo]}, events=rise, duration_s=900)
    run = command("sim", path, "--json").document
    [start], [end] = (run[state]["tap_positions"].values() for state in ("initial", "final"))
    assert run["tap_operations"] == abs(end - start) >= 2
    quick = command("sim", path, "--json", "--settle-every", 900).document
    assert quick["operations"] == run["operations"]
    assert f"Tap operations: {run['tap_operations']}." in command("sim", path).stdout
    row = command("compare", path, "--laws", "none", "--no-optimum").stdout.splitlines()[-1]
    assert row.split()[-2] == str(run["tap_operations"])


def test_without_ratings_or_regulators_nothing_is_invented(command, sunny):
    run = command("sim", sunny(), "--json").document
    keys = ("loading_max_pct", "seconds_overloaded", "tap_operations", "capacitor_operations")
    assert [run[key] for key in keys] == [None] * 4
    assert "loading" not in command("compare", sunny(), "--laws", "none").stdout


@pytest.mark.parametrize(
    ("respect_ratings", "scale", "limited_by"), [(True, 1.25, "loading"), (False, 2, None)]
)
def test_hosting_capacity_ends_at_the_rating(command, cable, respect_ratings, scale, limited_by):
    options = ("--laws", "none", "--no-optimum", "--sweep", "solar_scale=1:2:0.25", "--json")
    hosting = command("compare", cable(respect_ratings=respect_ratings), *options).document
    found = hosting["hosting_capacity"]["laws"]["none"]
    assert (found["solar_scale"], found["limited_by"]) == (scale, limited_by)


def test_each_seed_has_a_hosting_capacity_of_its_own():
    def outcome(seed, scale):
        summary = {"seconds_out_of_band": 9 * (scale > seed), "curtailed_wh": 0, "available_wh": 1}
        keys = {"index": 0, "law": "none", "partial": False, "summary": summary}
        return Outcome(seed=seed, value=scale, solar_kw=10 * scale, **keys)

    runs = [outcome(seed, scale) for seed in range(5) for scale in (1, 2, 3, 4)]
    found = hosting_over_seeds(runs, (1, 2, 3, 4), range(6), Allowance(1, 5))
    assert [seed["solar_kw"] for seed in found["by_seed"]] == [None, 10, 20, 30, 40, None]
    assert list(found["distribution_kw"].values()) == pytest.approx([0, 4, 20, 36, 40])


def test_seeds_of_a_placement_rule_give_a_distribution(command, tmp_path):
    keys = street(8, span_km=0.2, inverters=[], duration_s=4, law="none")
    path = saved(keys | {"placement": {"share": 0.25, "available_kw": 5}}, tmp_path / "a.yaml")
    options = ("compare", path, "--laws", "none", "--no-optimum", "--seeds", 5)
    assert "--sweep solar_scale" in command(*options).stdout
    options += ("--sweep", "solar_scale=1:6:1")
    found = command(*options, "--json").document["hosting_capacity"]["laws"]["none"]
    sizes_kw = found["distribution_kw"]
    assert found["solar_kw"] == sizes_kw["lowest"] < sizes_kw["highest"]
    assert "p90" in command(*options).stdout


def test_a_phase_that_a_bus_lacks_has_no_row_and_hides_no_other(tmp_path):
    keys = street(2, law="none")
    keys["inverters"][0]["phase"] = "a"
    plant = bench_of(keys).plant
    plant.state.phase_voltages_pu[2] = np.nan, 1.02, np.nan
    recorder = Recorder("none", plant, dict, 1, {name: tmp_path / name for name in tables.SERIES})
    recorder.watch(0)
    recorder.close()
    rows = (tmp_path / tables.VOLTAGES).read_text().splitlines()
    assert len(rows) == 7 and rows[-1] == "none,0,2,b,1.02"
    charted = _run(SimpleNamespace(law="none", frames=recorder.trace.frames))
    assert charted["buses_pu"][0][2] == charted["lowest_phases_pu"][0][2] == 1.02
