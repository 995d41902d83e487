import json

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
import simbench
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols.errors import InputError, VoltmeshError
from simulator.grid.flow import AcFlow
from simulator.grid.importers import pandapower_tables
from simulator.grid.model import Connection
from tests.simulator.grid.support import assert_matches_pandapower, load, refusal, saved, solve

PHASE_COLUMNS = ["vm_a_pu", "vm_b_pu", "vm_c_pu"]


def multivoltage(**three_winding):
    net = pn.example_multivoltage()
    net.xward.in_service = False
    net.trafo3w = net.trafo3w.assign(**three_winding)
    return net


def switched_and_scaled():
    net = pn.create_cigre_network_mv(with_der="all")
    net.switch.loc[[1, 2], "closed"] = True
    net.load.scaling, net.sgen.scaling, net.storage.scaling = 0.8, 1.5, 0.5
    net.line.loc[3, ["parallel", "g_us_per_km"]] = 2, 5.0
    net.load.loc[2, "in_service"] = net.sgen.loc[1, "in_service"] = False
    net.bus.loc[11, "in_service"] = False
    pp.create_shunt(net, 5, q_mvar=-0.2, p_mw=0.01, vn_kv=21, step=2, max_step=3)
    pp.create_ward(net, 6, 0.1, 0.05, 0.2, -0.1)
    pp.create_motor(net, 7, 0.2, 0.85, efficiency_percent=92, loading_percent=70)
    pp.create_switch(net, 4, 14, "b", z_ohm=3.0)
    pp.create_impedance(net, 5, 9, 0.02, 0.05, 10, bf_pu=0.001, bt_pu=0.001)
    return net


def tapped(**columns):
    """A ring through both transformers, so that a phase shift moves power."""
    net = pn.create_cigre_network_mv()
    net.switch.closed = True
    tap = {"tap_neutral": 1, "tap_pos": [3, 0], "tap_changer_type": "Ratio", "tap_side": "hv"}
    tap |= {"tap_step_percent": 1.5, "pfe_kw": 30, "i0_percent": 0.8, "parallel": [1, 2]}
    net.trafo = net.trafo.assign(**tap | columns)
    return net


def with_an_island_and_two_sources():
    net = pn.case33bw()
    pp.create_ext_grid(net, 17, vm_pu=0.99, va_degree=-0.5)
    net.line.loc[21, "in_service"] = False
    return net


def voltage_dependent():
    net = pn.case33bw()
    net.load = net.load.assign(const_z_p_percent=30, const_i_p_percent=20, const_z_q_percent=80)
    return net


NETWORKS = {
    "cigre-lv": pn.create_cigre_network_lv,
    "cigre-hv": pn.create_cigre_network_hv,
    "oberrhein": pn.mv_oberrhein,
    "kerber": pn.create_kerber_landnetz_freileitung_1,
    "open-ring": pn.simple_mv_open_ring_net,
    "simple": pn.example_simple,
    "case39": pn.case39,
    "case118": pn.case118,
    "case300": pn.case300,
    "three-winding": lambda: multivoltage(tap_pos=3),
    "three-winding-star-tap": lambda: multivoltage(
        tap_pos=-2, tap_side="mv", tap_at_star_point=True, tap_step_degree=0.0
    ),
    "switched-and-scaled": switched_and_scaled,
    "tap-hv": tapped,
    "tap-lv-angled": lambda: tapped(tap_side="lv", tap_step_degree=60.0),
    "phase-shifter": lambda: tapped(
        tap_changer_type="Ideal", tap_step_percent=np.nan, tap_step_degree=2.0
    ),
    "island-two-sources": with_an_island_and_two_sources,
    "voltage-dependent": voltage_dependent,
    "simbench-lv-rural": lambda: simbench.get_simbench_net("1-LV-rural1--2-sw"),
    "simbench-lv-urban": lambda: simbench.get_simbench_net("1-LV-urban6--1-no_sw"),
    "simbench-mv-semiurban": lambda: simbench.get_simbench_net("1-MV-semiurb--2-sw"),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_voltages_match_pandapower(name, tmp_path):
    net = NETWORKS[name]()
    grid = load(saved(net, tmp_path))
    assert_matches_pandapower(grid, solve(grid), net)


def test_losses_allow_for_loads_that_follow_their_voltage(tmp_path):
    net = voltage_dependent()
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    loss_w = solve(load(saved(net, tmp_path))).loss_w
    assert loss_w == pytest.approx(net.res_line.pl_mw.sum() * 1e6, abs=1)


def test_the_load_scale_leaves_storage_alone(tmp_path):
    net = pn.create_cigre_network_mv(with_der="all")
    grid = load(saved(net, tmp_path))
    net.load.scaling = 0.5
    assert_matches_pandapower(grid, solve(grid, load_p_scale=0.5, load_q_scale=0.5), net)


@pytest.mark.parametrize("moment", ["on_peak_566", "off_peak_1440"])
def test_the_european_feeder_with_single_phase_inverters(moment, tmp_path):
    net = pn.ieee_european_lv_asymmetric(moment)
    flow = AcFlow(load(saved(net, tmp_path)), [Connection("899", "b"), Connection("562", "a")])
    for share in (0, 1):
        pp.create_asymmetric_sgen(net, 899, p_b_mw=0.008 * share, q_b_mvar=-0.002 * share)
        pp.create_asymmetric_sgen(net, 562, p_a_mw=0.005 * share)
        pp.runpp_3ph(net, numba=False)
        result = flow.solve([8000 * share, 5000 * share], [-2000 * share, 0])
        expected = net.res_bus_3ph[PHASE_COLUMNS]
        np.testing.assert_allclose(result.phase_voltages_pu, expected, rtol=0, atol=1e-4)
    reread = solve(load(saved(net, tmp_path)))
    np.testing.assert_allclose(reread.phase_voltages_pu, expected, rtol=0, atol=1e-4)


def test_an_island_is_reported(tmp_path):
    notes = load(saved(with_an_island_and_two_sources(), tmp_path)).notes
    assert notes == (
        "island: no source reaches buses 22, 23, 24; 930 kW of load there is not supplied",
    )


def test_a_held_voltage_is_refused_in_three_phases(tmp_path):
    with pytest.raises(InputError, match="gen0: a generator that holds its voltage"):
        AcFlow(load(saved(pn.example_simple(), tmp_path)), [Connection("4", "a")])


def test_the_tap_columns_of_pandapower_2(tmp_path):
    net, old = tapped(), tapped(tap_phase_shifter=False)
    del old.trafo["tap_changer_type"]
    grid = load(saved(old, tmp_path))
    assert_matches_pandapower(grid, solve(grid), net)


def test_unsupported_elements_are_refused_by_name(tmp_path):
    net = pn.example_simple()
    pp.create_dcline(net, 3, 6, 1, 1, 0, 1, 1, name="link")
    pp.create_svc(net, 5, 1, -10, 1, 90)
    message = refusal(saved(net, tmp_path))
    for label in ("dcline 0 ('link')", "svc 0"):
        assert label in message
    for table in ("dcline", "svc"):
        net[table].in_service = False
    assert len(load(saved(net, tmp_path)).buses) == 7


@pytest.mark.parametrize(
    ("table", "column", "value", "expected"),
    [
        ("trafo", "tap_dependency_table", True, "id_characteristic_table is missing"),
        ("shunt", "step_dependency_table", True, "id_characteristic_table is missing"),
        ("load", "bus", 99, "load 0 ('load'): bus is 99, and there is no such bus"),
        ("load", "p_mw", np.nan, "p_mw is missing"),
        ("bus", "vn_kv", 0.0, "vn_kv must be above 0"),
        ("trafo", "vkr_percent", 50.0, "vk_percent must be above 0, and at least vkr_percent"),
        ("ext_grid", "in_service", False, "no source is in service"),
    ],
)
def test_a_wrong_value_names_its_element(table, column, value, expected, simple, tmp_path):
    assert expected in refusal(changed(simple, table, column, value, tmp_path))


@pytest.fixture(scope="module")
def simple():
    return pp.to_json(pn.example_simple())


def changed(text, table, column, value, folder):
    """The file with one cell of a table's first row replaced. `column` may be any number."""
    top = json.loads(text)
    frame = json.loads(top["_object"][table]["_object"])
    place = frame["columns"].index(column) if isinstance(column, str) else column
    frame["data"][0][place % len(frame["columns"])] = value
    top["_object"][table]["_object"] = json.dumps(frame)
    (folder / "net.json").write_text(json.dumps(top))
    return folder / "net.json"


@settings(max_examples=300)
@given(
    table=st.sampled_from(["bus", "line", "trafo", "switch", "gen", "load", "shunt", "ext_grid"]),
    column=st.integers(0, 30),
    value=st.sampled_from([None, 0, -1, 1, 3, 1e-300, 1e11, 1e300, 10**400, "x", [], {}, True]),
)
def test_any_cell_gives_voltages_or_a_message(table, column, value, simple, tmp_path):
    try:
        result = solve(load(changed(simple, table, column, value, tmp_path)))
    except VoltmeshError as error:
        assert "net.json" in str(error) or "did not converge" in str(error)
    else:
        assert np.isfinite(result.voltage_max_pu)


def test_a_class_that_the_file_names_is_never_called(simple, tmp_path):
    marker = tmp_path / "made"
    call = {"_module": "os", "_class": "mkdir", "_object": str(marker)}
    path = changed(simple, "bus", "name", call, tmp_path)
    top = json.loads(path.read_text())
    top["_object"]["name"] = call
    path.write_text(json.dumps(top))
    assert len(load(path).buses) == 7
    assert not marker.exists()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("{\n\n,", "line 3: not valid JSON"),
        ("[" * 100_000, "nested too deeply"),
        ('{"bus": []}', "not a pandapower network"),
        ('{"bus": {"_class": "DataFrame", "_object": "/etc/other.json"}}', "table bus: line 1"),
        ('{"bus": {"_class": "DataFrame", "_object": "{}"}}', "table bus is damaged"),
        ('{"bus": {"_class": "DataFrame"}, "f_hz": NaN}', "f_hz must be a finite number"),
    ],
    ids=range(6),
)
def test_a_damaged_file(text, expected, tmp_path):
    (tmp_path / "net.json").write_text(text)
    assert expected in refusal(tmp_path / "net.json")


def test_a_file_past_the_size_limit(tmp_path):
    with (tmp_path / "net.json").open("wb") as file:
        file.truncate(pandapower_tables.MAX_BYTES + 1)
    assert "larger than the limit of 64 MiB" in refusal(tmp_path / "net.json")
