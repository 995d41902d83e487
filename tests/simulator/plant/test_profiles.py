import pytest

from protocols.errors import InputError
from simulator.bench import simulate
from simulator.scenario import load_scenario
from testkit.scenarios import saved, scenario_of, street
from tests.simulator.plant.rig import house, plant_of
from voltmesh.commands import check


@pytest.fixture
def day(tmp_path):
    (tmp_path / "day.csv").write_text("time_s,sun,load,gust\n0,0,1,1\n600,1,3,0\n1200,0.5,2,0\n")

    def scenario(keys, **changes):
        profiles = {"sun_profile": "day.csv", "load_profile": "day.csv", "period_s": 10}
        return load_scenario(saved({**keys, **profiles, **changes}, tmp_path / "day.yaml"))

    return scenario


def test_sun_and_load_follow_their_columns_on_top_of_the_scales(day):
    plant = day(house({"meter": True}), load_scale=2, solar_scale=0.5).build_plant()
    plant.advance(150)
    assert plant.device("pv1").p_w == pytest.approx(0.25 * 3500)
    assert plant.meters["pv1"].p_w == pytest.approx(1.5 * 2000)
    assert plant.state.source_p_w - plant.state.loss_w == pytest.approx(3000 - 875)


def test_a_run_lasts_as_long_as_its_profile_and_sums_its_energy(day):
    summary = simulate(day(house()))
    assert summary["duration_s"] == 1200
    assert summary["available_wh"] == pytest.approx(7000 * (300 + 450) / 3600, rel=0.005)


def test_a_run_can_start_inside_its_profiles(day):
    scenario = day(house(), start_s=600)
    plant = scenario.build_plant()
    plant.advance(0)
    assert (scenario.duration_s, plant.device("pv1").p_w) == (600, 7000)


def test_a_run_past_its_profile_is_refused(day):
    with pytest.raises(InputError, match=r"day.yaml:\d+: duration_s: .* covers only 1200 s"):
        day(house(), duration_s=7200)


def test_the_sun_moves_only_solar_inverters_without_a_profile_of_their_own(day):
    keys = street(3, law="none")
    keys["inverters"][1]["available_profile"] = {"file": "day.csv", "column": "gust"}
    keys["inverters"][2]["energy"] = "wind"
    plant = day(keys).build_plant()
    plant.advance(150)
    assert [unit.p_w for unit in plant.converters.values()] == pytest.approx([1750, 5250, 7000])


def test_a_built_in_day_lasts_a_day_and_its_clouds_follow_the_seed():
    def noon_w(seed):
        plant = plant_of(house(sun_profile="cloudy", seed=seed))
        return [plant.device("pv1").supply_w(40_000 + 300 * step) for step in range(20)]

    assert scenario_of(house(sun_profile="cloudy")).duration_s == 86_400
    assert noon_w(1) == noon_w(1) != noon_w(2)


def test_solar_scale_sizes_the_whole_inverter():
    keys = house({"q_max_kvar": 4, "q_absorb_max_kvar": 3}, solar_scale=2)
    ratings = plant_of(keys).device("pv1").info.ratings
    assert ratings.rating_va == 20_000
    assert (ratings.q_inject_max_var, ratings.q_absorb_max_var) == (8000, 6000)


@pytest.fixture
def dated(tmp_path):
    """Three days across the clock change in spring. The sun is the day and the hour, as 0.DDHH."""
    hours = [(day, hour) for day in (26, 27, 28) for hour in range(24) if (day, hour) != (27, 2)]
    rows = (f"2016-03-{day} {hour:02}:00,0.{day}{hour:02}\n" for day, hour in hours)
    (tmp_path / "days.csv").write_text("time,sun\n" + "".join(rows))
    sun = {"file": "days.csv", "time_zone": "Europe/Berlin"}
    return lambda **keys: load_scenario(saved(house(sun_profile=sun, **keys), tmp_path / "s.yaml"))


@pytest.mark.parametrize(
    ("keys", "sun"),
    [
        ({"start": "2016-03-28"}, 0.2800),
        ({"start": "28.03.2016 10:00"}, 0.2810),
        ({"start": "2016-03-28T10:00Z"}, 0.2812),
        ({"start": "2016-03-27", "start_s": 7200}, 0.2703),
    ],
)
def test_a_run_starts_at_a_date(dated, keys, sun):
    assert dated(**keys).setup.available_series["pv1"].at(0) == pytest.approx(sun)


def test_a_run_ends_at_a_date(dated):
    assert dated(start="2016-03-27", end="2016-03-28").duration_s == 23 * 3600


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"start": "2016-03-25"}, "days.csv: begins at 2016-03-26"),
        ({"start": "2017-03-27"}, "days.csv: ends before the start"),
        ({"start": "03/04/2016"}, r"s.yaml:\d+: start: expected a date like"),
        ({"start": "2016-03-27", "end": "2016-03-27"}, "end: is not after the start"),
        ({"start": "2016-03-27", "end": "2016-04-27"}, "end: .* covers only"),
    ],
)
def test_a_period_outside_the_files_is_refused(dated, keys, expected):
    with pytest.raises(InputError, match=expected):
        dated(**keys)


def test_a_run_has_a_step_in_each_interval_of_energy(tmp_path, capsys):
    rows = "".join(f"2025-06-21T18:{15 * i:02}+01:00,{kwh}\n" for i, kwh in enumerate((1, 4, 2)))
    (tmp_path / "meter.csv").write_text("Start,Usage (kWh)\n" + rows)
    path = saved(house(load_profile="meter.csv", period_s=900), tmp_path / "s.yaml")
    assert load_scenario(path).duration_s == 1800
    check.command([str(path)])
    said = " ".join(capsys.readouterr().out.split())
    assert "column 'Usage (kWh)' unit kWh in the interval that starts at each time" in said
    assert "time zone UTC+01:00 span 2025-06-21 18:00 to 2025-06-21 18:45" in said
    assert "step 15 min, 3 rows, held peak 16 kW" in said
