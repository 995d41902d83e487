"""A grid file's generators, names and own time series, as a scenario uses them."""

import pandapower as pp
import pytest

from protocols.errors import InputError
from simulator.grid.energy import energy_of
from testkit.scenarios import scenario_of, street
from tests.simulator.grid.support import load, saved
from tests.simulator.plant.rig import plant_of


@pytest.fixture
def town(tmp_path):
    net = pp.create_empty_network()
    names = ["Station", "Farm", "Yard", "Yard"]
    for bus in pp.create_buses(net, 4, 20, name=names)[1:]:
        pp.create_line(net, bus - 1, bus, 1, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1, 0.1, name="Dairy")
    pp.create_sgen(net, 1, 1.0, sn_mva=1.0, type="PV", scaling=0, name="Barn")
    pp.create_sgen(net, 2, 2.0, sn_mva=2.2, type="WP")
    pp.create_sgen(net, 2, 0.3, sn_mva=0.33, type="CHP diesel")
    pp.create_sgen(net, 3, 0.1)
    return {"grid": str(saved(net, tmp_path)), "take_over_generators": True}


def available_kw(keys):
    return {name: unit.available_w / 1e3 for name, unit in plant_of(keys).converters.items()}


@pytest.mark.parametrize(
    ("energy", "words"),
    [
        ("solar", "PV,PV_MV,pv3,lv_RES,Photovoltaik,Solar farm"),
        ("wind", "WP,Wind_MV,wind offshore,WKA 7,Windpark"),
        ("fuel", "Biomass_MV,run of river,Hydro_MV,CHP diesel,Fuel cell,BHKW,hard coal"),
        (None, "wye,sync,Static Generator 3,mv_rural,Las Vegas"),
    ],
)
def test_types_as_files_write_them(energy, words):
    assert {energy_of(word) for word in words.split(",")} == {energy}


def test_only_solar_follows_the_sun_and_each_assumption_is_noted(town):
    keys = town | {"sun_profile": "clear"}
    assert list(available_kw(keys).values()) == [0, 2000, 300, 0]
    assert list(available_kw(keys | {"start_s": 43_200}).values()) == [1000, 2000, 300, 100]
    notes = "\n".join(scenario_of(keys).notes)
    for note in ("sgen0: scaling is 0", "sgen1, sgen2: not solar", "sgen3: taken as solar"):
        assert note in notes
    assert "sgen3: no rating" in notes and "sgen0: no room for Q" in notes
    assert "no room" not in "".join(scenario_of(keys | {"inverter_rating_scale": 1.1}).notes)


def test_generators_are_chosen_by_type_or_by_either_name(town):
    assert list(available_kw(town | {"take_over_generators": "solar"})) == ["sgen0", "sgen3"]
    chosen = town | {"take_over_generators": ["Barn", "sgen2"]}
    assert list(available_kw(chosen)) == ["sgen0", "sgen2"]


def test_a_bus_goes_by_its_name_if_no_other_has_it(town):
    events = [{"at_s": 1, "kind": "load", "scale": 2, "buses": ["Farm"]}]
    scenario = scenario_of(town | {"meters": [{"name": "m", "bus": "Farm"}], "events": events})
    assert scenario.meters[0].bus == "1" and scenario.file.events[0].buses == ("1",)
    with pytest.raises(InputError, match="2 buses are named 'Yard'; write an index: 2, 3"):
        scenario_of(town | {"meters": [{"name": "m", "bus": "Yard"}]})


def test_names_that_are_numbers_never_mix_with_indices(tmp_path):
    net = pp.create_empty_network()
    pp.create_buses(net, 2, 20, name=[1, 2])
    pp.create_line(net, 0, 1, 1, "NA2XS2Y 1x240 RM/25 12/20 kV")
    pp.create_ext_grid(net, 0)
    keys = {"grid": str(saved(net, tmp_path)), "meters": [{"name": "a", "bus": 1}]}
    assert "bus 1: read as an index" in scenario_of(keys).notes[0]
    keys["meters"].append({"name": "b", "bus": 2})
    with pytest.raises(InputError, match="write every bus as its index"):
        scenario_of(keys)


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "loads.csv"
    path.write_text("time_s,load1,2,shop\n0,0.1,0.2,0.3\n100,0.3,0.6,0.9\n")
    return str(path)


def test_a_load_follows_the_series_of_its_name_its_profile_or_its_bus(table):
    keys = street(4)
    keys["grid"]["loads"][2]["profile"] = "shop"
    columns = {"load1": "load1", 2: "2", "shop": "shop", 1: "shop"}
    listed = {name: {"file": table, "column": column} for name, column in columns.items()}
    for profiles in (table, {"file": table}, listed):
        p_scale, _ = plant_of(keys | {"load_profiles": profiles}).load_scales(50)
        assert p_scale == pytest.approx([0.2, 0.4, 0.6, 1])
    assert "profile shop: not used" in scenario_of(keys).notes[0]
    with pytest.raises(InputError, match="no load has that name, profile or bus"):
        scenario_of(keys | {"load_profiles": {"load9": "household"}})
    with pytest.raises(InputError, match="load_profiles: there is no file household; name a"):
        scenario_of(keys | {"load_profiles": "household"})


def test_a_generator_follows_its_series_whether_or_not_it_is_taken_over(town, table):
    series = {"file": table, "column": "shop"}
    keys = town | {"generator_profiles": {"sgen1": series, "sgen2": series}, "start_s": 50}
    keys["take_over_generators"] = ["sgen1"]
    assert available_kw(keys) == {"sgen1": pytest.approx(1200)}
    state = plant_of(keys).state
    assert state.loss_w - state.source_p_w == pytest.approx(1200e3 + 180e3 + 100e3 - 100e3, abs=1)


@pytest.mark.parametrize(
    "totals",
    [
        {"buses": "Total,1.2,"},
        {"lines": "TOTAL,,0.3,0.3", "loads": "Summe,,30"},
        {"loads": ",Grand Total,30", "buses": "Total:,,3 buses"},
        {"loads": "3,Total,30"},
    ],
)
def test_a_total_row_is_no_element(totals, tmp_path):
    tables = {
        "buses": "name,kv,source\n0,0.4,1\n1,0.4,\n2,0.4,\n3,0.4,\nTotal station,0.4,",
        "lines": "from,to,r_ohm,x_ohm\n0,1,.1,.1\n1,2,.1,.1\n2,3,.1,.1\n3,Total station,.1,.1",
        "loads": "bus,name,p_kw\n1,a,10\n2,b,15\nTotal station,Total,5",
    }
    for name, text in tables.items():
        (tmp_path / f"{name}.csv").write_text(f"{text}\n{totals.get(name, '')}\n")
    grid = load(tmp_path)
    assert (len(grid.buses), len(grid.lines), len(grid.loads)) == (5, 4, 3)
    assert len(grid.notes) == len(totals) and all("is a total" in note for note in grid.notes)
