import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from msgspec.structs import replace
from power_grid_model import ComponentType

from simulator.grid.flow import AcFlow
from simulator.grid.model import Connection
from tests.simulator.grid.support import load, refusal, saved, solve

TRANSFORMER = {"from": "mv", "to": "a", "rating_kva": 100, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4}
CABLE = {"from": "a", "to": "b", "r_ohm": 0.05, "x_ohm": 0.02}


def derated_cigre():
    net = pn.create_cigre_network_mv(with_der="pv_wind")
    net.line.loc[1, ["df", "parallel"]] = 0.8, 2
    net.trafo.loc[0, ["df", "parallel"]] = 0.9, 2
    return net


def three_windings():
    net = pp.create_empty_network()
    hv, mv, lv = (pp.create_bus(net, kv) for kv in (110, 20, 10))
    pp.create_ext_grid(net, hv)
    pp.create_transformer3w(net, hv, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_load(net, mv, 20, 5)
    pp.create_load(net, lv, 10, 2)
    return net


@pytest.mark.parametrize("build", [derated_cigre, three_windings])
def test_loading_is_pandapowers(build, tmp_path):
    net = build()
    ours = solve(load(saved(net, tmp_path))).loading_pct
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    if len(net.trafo3w):
        assert ours.max() == pytest.approx(net.res_trafo3w.loading_percent[0], abs=1e-3)
    else:
        theirs = np.r_[net.res_line.loading_percent, net.res_trafo.loading_percent]
        np.testing.assert_allclose(ours, theirs, atol=1e-3)


def test_a_placeholder_is_no_rating(tmp_path):
    for grid in (load("baran-wu-33"), load(saved(pn.case33bw(), tmp_path))):
        state = solve(grid)
        assert not grid.has_ratings and state.loading_pct is state.loading_max_pct is None


@pytest.mark.parametrize("group", ["Dyn5", "Dyn11", "YNyn0", "YNyn6", "Yzn5"])
def test_the_worst_phase_is_the_solvers(group):
    lines = [CABLE | {"max_current_a": 100, "c_nf": 900}, CABLE | {"from": "b", "to": "c"}]
    transformer = TRANSFORMER | {"vector_group": group, "ur_pct": 1, "tap_pct": 2.5}
    loads = [{"bus": "c", "p_kw": 9, "phase": "b"}, {"bus": "b", "p_kw": 20, "q_kvar": 6}]
    grid = load({"lines": lines, "transformers": [transformer], "loads": loads})
    magnetised = replace(grid.transformers[0], g_siemens=0.003, b_siemens=-0.01)
    flow = AcFlow(replace(grid, transformers=(magnetised,)), [Connection("c", "a")])
    state = flow.solve([12e3], [-2e3])
    theirs = flow._model.calculate_power_flow(symmetric=False)
    line, wound = theirs[ComponentType.line][0], theirs[ComponentType.transformer][0]
    from_a, to_a = magnetised.max_currents_a
    currents = np.r_[line["i_from"], line["i_to"], wound["i_from"], wound["i_to"]]
    expected = currents / np.repeat([100, 100, from_a, to_a], 3)
    np.testing.assert_allclose(np.abs(state.currents_pu), expected, atol=1e-6)
    worst = [100 * expected[:6].max(), np.nan, 100 * expected[6:].max()]
    np.testing.assert_allclose(state.loading_pct, worst, atol=1e-4)


@pytest.mark.parametrize(
    ("heading", "value"), [("max_current_a", 140), ("max_i_ka", 0.14), ("Ampacity (A)", 140)]
)
def test_a_table_gives_a_rating_in_any_unit(heading, value, tmp_path):
    (tmp_path / "buses.csv").write_text("name,kv,source\na,0.4,1\nb,0.4,\nc,0.4,\n")
    rows = f"from,to,r_ohm,x_ohm,parallel,{heading}\na,b,0.1,0.1,2,{value}\nb,c,0.1,0.1,,\n"
    (tmp_path / "lines.csv").write_text(rows)
    assert [line.max_current_a for line in load(tmp_path).lines] == [pytest.approx(280), None]


def test_a_rating_of_nothing_is_refused():
    assert "max_current_a" in refusal({"lines": [CABLE | {"max_current_a": 0}]})


@pytest.mark.parametrize(("rate_mva", "loading_pct"), [(4, 50), (0, None), (9900, None)])
def test_matpower_rates_a_branch_in_mva(rate_mva, loading_pct, tmp_path):
    (tmp_path / "case.m").write_text(
        "mpc.version = '2';\nmpc.baseMVA = 10;\n"
        "mpc.bus = [1 3 0 0 0 0 1 1 0 20; 2 1 2 0 0 0 1 1 0 20];\n"
        "mpc.gen = [1 0 0 0 0 1 10 1];\n"
        f"mpc.branch = [1 2 1e-5 1e-5 0 {rate_mva} 0 0 0 0 1];\n"
    )
    assert solve(load(tmp_path / "case.m")).loading_max_pct == pytest.approx(loading_pct, abs=0.01)
