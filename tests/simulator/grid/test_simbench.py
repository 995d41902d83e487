"""SimBench's village in its three forms, against SimBench's own converter and time series."""

import copy
import re
import shutil

import numpy as np
import pandapower as pp
import pytest
import simbench

from protocols.errors import InputError
from simulator.grid.importers.simbench import read_simbench_code
from testkit.scenarios import scenario_of
from tests.simulator.grid.support import load, refusal, solve
from tests.simulator.plant.rig import plant_of

CODE = "1-LV-rural1--2-sw"


@pytest.fixture(scope="module")
def village(tmp_path_factory):
    """The network, and a folder with its tables. Three days of its year include a clock change."""
    folder = tmp_path_factory.mktemp("simbench")
    net = simbench.get_simbench_net(CODE)
    for name, frame in net.profiles.items():
        is_kept = frame.time.str.match(r"2[678]\.03")
        net.profiles[name] = frame[is_kept].reset_index(drop=True)
    pp.to_json(net, folder / "rural.json")
    simbench.pp2csv(net, str(folder), export_pp_std_types=False)
    return net, folder


def assert_same_voltages(grid, state, net):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    index, aliases = grid.bus_indices(), grid.aliases["bus"]
    places = [index[aliases.get(name, [name])[0]] for name in net.bus.name]
    np.testing.assert_allclose(state.bus_voltage_pu[places], net.res_bus.vm_pu, atol=1e-6)


def test_a_folder_with_an_open_switch_is_what_the_converter_makes_of_it(village, tmp_path):
    shutil.copytree(village[1], tmp_path, dirs_exist_ok=True)
    switches = (tmp_path / "Switch.csv").read_text()
    (tmp_path / "Switch.csv").write_text(switches.replace(";LS;1;", ";LS;0;", 1))
    grid, net = load(tmp_path), simbench.csv2pp(str(tmp_path))
    assert len(grid.buses) == len(net.bus) and not all(line.in_service for line in grid.lines)
    assert_same_voltages(grid, state := solve(grid), net)
    assert state.loading_pct[-1] == pytest.approx(net.res_trafo.loading_percent[0], abs=1e-3)


@pytest.mark.parametrize("take_over", [False, True])
@pytest.mark.parametrize("grid", ["", "rural.json", f"simbench:{CODE}"])
def test_every_element_follows_its_own_series(grid, take_over, village, monkeypatch, request):
    net, folder = copy.deepcopy(village)
    monkeypatch.setattr(simbench, "get_simbench_net", lambda _: copy.deepcopy(village[0]))  # 4 s
    request.addfinalizer(read_simbench_code.cache_clear)
    keys = {"start": "2016-03-27 13:00", "take_over_generators": take_over, "duration_s": 60}
    plant = plant_of(keys | {"grid": grid if ":" in grid else str(folder / grid)})
    [row] = np.flatnonzero(net.profiles["load"].time == "27.03.2016 13:00")
    for (table, column), values in simbench.get_absolute_values(net, True).items():
        if len(net[table]):
            net[table][column] = values.loc[row]
    assert net.sgen.p_mw.sum() > 0.01 and net.storage.p_mw.abs().sum() > 0.001
    assert_same_voltages(plant.setup.grid, plant.state, net)


def test_the_series_need_a_date_and_give_way_to_the_scenarios(village):
    keys = {"grid": str(village[1]), "take_over_generators": True}
    assert "give a date such as start:" in scenario_of(keys).notes[-1]
    scenario = scenario_of(keys | {"start": "2016-03-26", "sun_profile": "clear"})
    assert scenario.duration_s == 86_400 and scenario.setup.own_load_series
    assert {series.name for series in scenario.setup.available_series.values()} == {"clear"}
    with pytest.raises(InputError, match="2016"):
        scenario_of(keys | {"start": "2016-05-28"})


def test_tables_saved_with_decimal_commas_give_the_same(village, tmp_path):
    for path in village[1].glob("*Profile.csv"):
        heading, *rows = path.read_text().splitlines()
        rows = (row[:17] + row[17:].replace(".", ",") for row in rows)
        (tmp_path / path.name).write_text("\n".join([heading, *rows]))
    for path in village[1].glob("*.csv"):
        if not (tmp_path / path.name).exists():
            shutil.copy(path, tmp_path)
    ours, saved = (
        plant_of({"grid": str(folder), "start": "2016-03-27 13:00"}).state.bus_voltage_pu
        for folder in (village[1], tmp_path)
    )
    np.testing.assert_allclose(saved, ours, atol=1e-9)


def test_headings_in_other_spellings_and_a_total_row_change_nothing(village, tmp_path):
    shutil.copytree(village[1], tmp_path, dirs_exist_ok=True)
    for name in ("Node", "Load", "Switch", "LineType"):
        heading, *rows = (tmp_path / f"{name}.csv").read_text().splitlines()
        heading = re.sub("([A-Z])", r" \1", heading).upper()
        (tmp_path / f"{name}.csv").write_text("\n".join([heading, *rows, "Total;;;3.5"]))
    ours, clean = load(tmp_path), load(village[1])
    assert (ours.buses, ours.lines, ours.loads) == (clean.buses, clean.lines, clean.loads)


def test_mistakes_are_named_in_simbenchs_words(village, tmp_path):
    shutil.copytree(village[1], tmp_path, dirs_exist_ok=True)
    loads = (tmp_path / "Load.csv").read_text()
    (tmp_path / "Load.csv").write_text(loads.replace("LV1.101 Bus 10;", "Nowhere;", 1))
    message = refusal(tmp_path)
    assert "Load.csv: row 2" in message and "node is 'Nowhere', which Node.csv lacks" in message
    assert CODE in refusal("simbench:1-LV-rural1-2-sw")
