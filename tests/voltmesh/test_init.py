import shlex
from datetime import datetime
from pathlib import Path

import pytest
import yaml
from msgspec import structs

from protocols.errors import InputError
from simulator.bench import simulate
from simulator.grid.model import Generator
from simulator.scenario import load_scenario
from simulator.series.series import Polyline, Series
from testkit.scenarios import scenario_of
from voltmesh.commands import init

GRID = {
    "nominal_voltage_v": 400,
    "source": {"bus": "0"},
    "lines": [{"from": f"{i}", "to": f"{i + 1}", "r_ohm": 0.02, "x_ohm": 0.01} for i in range(10)],
    "loads": [{"bus": f"{i}", "p_kw": 1 + i, "phase": "abc"[i % 3]} for i in range(11)],
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("my: grid.yaml").write_text(yaml.safe_dump({"grid": GRID}))


def buses(seed, share):
    placed = scenario_of(
        {"grid": GRID, "seed": seed, "placement": {"share": share, "times_load": 2}}
    )
    return {inverter.bus for inverter in placed.inverters}


def test_the_seed_chooses_the_buses_and_a_larger_share_keeps_them():
    assert (
        buses(1, 0.3) == buses(1, 0.3) < buses(1, 0.6) < buses(1, 1) == set(map(str, range(1, 11)))
    )
    assert len(buses(1, 0.3)) == 3
    assert set().union(*(buses(seed, 0.3) for seed in range(20))) == buses(0, 1)


def test_a_placed_inverter_is_sized_by_its_load_and_takes_its_phase():
    keys = {"grid": GRID, "placement": {"share": 1, "times_load": 2}, "solar_scale": 3}
    first = scenario_of(keys).inverters[0]
    assert (first.name, first.phase, first.available_kw) == ("pv-1", "b", 12)
    assert first.rating_kva == pytest.approx(13.2)


def test_a_placement_needs_one_size():
    with pytest.raises(InputError, match=r"placement: .*either available_kw or times_load"):
        scenario_of({"grid": GRID, "placement": {"share": 1}})


def test_the_scenario_runs_from_another_folder(capsys):
    out = Path("a study/first.yaml")
    init.command("my: grid.yaml", out, share=0.4, size_kw=8)
    assert shlex.split(capsys.readouterr().out.splitlines()[-1])[:3] == [
        "voltmesh",
        "compare",
        str(out),
    ]
    scenario = load_scenario(out, law="volt-var", start_s=43_200, duration_s=120)
    assert [inverter.available_kw for inverter in scenario.inverters] == [8] * 4
    assert simulate(scenario)["available_wh"] == pytest.approx(32_000 / 30, rel=0.01)


def test_the_grid_s_own_solar_is_taken_over():
    units = [{"name": "roof #1", "bus": "3", "p_kw": 20}, {"name": "barn", "bus": "9", "p_kw": 30}]
    Path("solar.yaml").write_text(yaml.safe_dump({"grid": GRID | {"generators": units}}))
    init.command("solar.yaml")
    scenario = load_scenario("scenario.yaml")
    assert [inverter.available_kw for inverter in scenario.inverters] == [20, 30]


def test_no_file_is_lost_or_left_half_made():
    Path("scenario.yaml").write_text("mine")
    with pytest.raises(InputError, match=r"exists; .* --force"):
        init.command("baran-wu-33")
    with pytest.raises(InputError, match="is the grid itself"):
        init.command("my: grid.yaml", Path("my: grid.yaml"), force=True)
    with pytest.raises(InputError, match="there is no file"):
        init.command("baran-wu-33", sun=Path("sun.csv"), force=True)
    assert Path("scenario.yaml").read_text() == "mine"


def test_a_grid_with_its_own_time_series_is_studied_on_their_sunniest_day(monkeypatch):
    def read_profiles(names):
        sun = Polyline([0, 86_400, 129_600, 172_800, 259_200], [0, 0, 1, 0, 0.2])
        return dict.fromkeys(names, Series("own", sun, 0, 259_200, datetime(2016, 5, 27)))

    grid = scenario_of({"grid": GRID}).grid
    roof = Generator("roof", "3", 20e3, energy="solar", profile="generator/PV1")
    grid = structs.replace(grid, generators=(roof,), read_profiles=read_profiles)
    for module in ("voltmesh.first_scenario", "simulator.scenario.load"):
        monkeypatch.setattr(f"{module}.load_grid", lambda _document: grid)
    init.command("village")
    scenario = load_scenario("scenario.yaml")
    assert (scenario.file.start, scenario.duration_s) == ("2016-05-28", 86_400)
    assert scenario.setup.available_series["roof"].at(43_200) == 1
