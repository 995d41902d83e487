import pytest

from protocols.errors import InputError
from simulator.bench import simulate
from simulator.scenario import load_scenario
from testkit.scenarios import saved, scenario_of, street
from tests.simulator.plant.rig import house, plant_of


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
