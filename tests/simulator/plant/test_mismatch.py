import numpy as np
import pytest

from protocols.errors import InputError
from simulator.plant.events import SunStep
from simulator.plant.loads import Variation
from simulator.scenario.feeder import describe_feeder
from testkit.scenarios import built_in, scenario_of, street
from tests.simulator.plant.rig import plant_of

SOLAR = [{"bus": "6", "p_kw": 12}]


def voltages_pu(keys):
    return plant_of(keys).state.bus_voltage_pu


def test_the_law_is_told_nothing_of_the_differences():
    plant = {"load_scale": [0, 3], "impedance_scale": 2, "open": ["6-26"], "closed": ["18-33"]}
    keys = built_in("overvoltage")
    plain = scenario_of(keys)
    differing = scenario_of(keys | {"plant": plant | {"solar": SOLAR}, "load_variation_pct": 30})
    assert differing.grid == plain.grid
    assert describe_feeder(differing).buses == describe_feeder(plain).buses
    closed = {line.name for line in differing.setup.grid.lines if line.in_service}
    assert "18-33" in closed and "6-26" not in closed


def test_the_plant_is_the_grid_that_the_keys_describe():
    keys = street(plant={"load_scale": 2, "impedance_scale": 1.5, "solar": SOLAR})
    same = street(span_km=0.09, load_scale=2)
    same["grid"]["generators"] = SOLAR
    np.testing.assert_allclose(voltages_pu(keys), voltages_pu(same), atol=1e-9)


def test_a_range_gives_each_load_its_own_factor_from_the_seed():
    first, again, other = (
        plant_of(street(plant={"load_scale": [0.5, 3]}, seed=seed)).load_scales(0)[0]
        for seed in (1, 1, 2)
    )
    assert len(set(first)) == 6 and first.min() >= 0.5 and first.max() <= 3
    assert (first == again).all() and (first != other).all()


def test_unknown_solar_follows_the_sun():
    keys = street(available_kw=0, sun_profile="clear", load_scale=0, plant={"solar": SOLAR})
    plant = plant_of(keys)
    made_w = [plant.state.loss_w - plant.state.source_p_w]
    for scale in (1, 0.25):
        plant.apply(SunStep(at_s=0, scale=scale))
        plant.advance(43_200)
        made_w.append(plant.state.loss_w - plant.state.source_p_w)
    assert made_w == pytest.approx([0, 12e3, 3e3], abs=0.1)


def test_variation_has_the_deviation_asked_for_and_no_memory():
    variation = Variation(30, 20_000, seed=4)
    now, soon, tomorrow = (variation.at(time_s) for time_s in (1030, 1031, 90_000))
    assert now.mean() == pytest.approx(1, abs=0.01) and now.std() == pytest.approx(0.3, abs=0.01)
    assert np.corrcoef(now, soon)[0, 1] > 0.99 and abs(np.corrcoef(now, tomorrow)[0, 1]) < 0.03
    assert (variation.at(1030) == now).all()
    assert len(set(plant_of(street(load_variation_pct=30)).load_scales(5)[0])) == 6


def test_ratings_that_are_turned_off_are_still_reported():
    keys = street(respect_ratings=False)
    keys["grid"]["lines"][0]["max_current_a"] = 25
    assert not scenario_of(keys).grid.has_ratings
    assert plant_of(keys).state.loading_max_pct > 190


@pytest.mark.parametrize(
    ("plant", "message"),
    [
        ({"open": ["1-3"]}, "there is no line '1-3'"),
        ({"open": ["1-2"], "closed": ["1-2"]}, "also under open"),
        ({"solar": [{"bus": "9", "p_kw": 1}]}, "there is no bus '9'"),
        ({"load_scale": [3, 0]}, "the smaller and the larger"),
        ({"load_scale": [1, 2, 3]}, "the smaller and the larger"),
        ({"impedance_scale": 0}, "from 0.01 to 100"),
    ],
)
def test_mistakes_are_named(plant, message):
    with pytest.raises(InputError, match=message):
        scenario_of(street(plant=plant))
