import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest

from protocols.errors import InputError
from simulator.grid.flow import AcFlow, FlowError
from simulator.grid.model import Connection
from simulator.grid.sensitivity import sensitivities
from tests.simulator.grid.support import (
    PV_BUSES,
    PV_RATINGS_VA,
    assert_matches_pandapower,
    load,
    saved,
    solve,
)

NONE = np.zeros(8)


@pytest.fixture
def flow():
    return AcFlow(load("baran-wu-33"), [Connection(str(bus)) for bus in PV_BUSES])


def street(group="Dyn5"):
    transformer = {"from": "mv", "to": "a", "rating_kva": 250, "from_kv": 20, "to_kv": 0.4}
    return load(
        {
            "transformers": [transformer | {"uk_pct": 4, "ur_pct": 1, "vector_group": group}],
            "lines": [{"from": a, "to": b, "r_ohm": 0.1, "x_ohm": 0.03} for a, b in ("ab", "bc")],
        }
    )


def test_the_feeder_at_nominal_load(flow):
    result = flow.solve(NONE, NONE)
    assert result.loss_w == pytest.approx(202_680, abs=5)
    assert result.voltage_min_pu == pytest.approx(0.91309, abs=5e-6)
    assert flow.grid.buses[result.bus_voltage_pu.argmin()].name == "18"
    assert result.source_p_w == pytest.approx(3_715_000 + result.loss_w)


@pytest.mark.parametrize(
    ("scale", "sun", "source_pu", "loss_kw", "extreme_pu"),
    [(1.2, 0, 1.0, 301.5, 0.8938), (0.3, 0.5, 1.0, 174.6, 1.0692), (0.3, 0.9, 1.03, 583.8, 1.1609)],
)
def test_reference_points_with_no_control(flow, scale, sun, source_pu, loss_kw, extreme_pu):
    result = flow.solve(
        sun * PV_RATINGS_VA,
        NONE,
        load_p_scale=scale,
        load_q_scale=scale,
        source_voltage_pu=source_pu,
    )
    assert result.loss_w / 1e3 == pytest.approx(loss_kw, abs=0.05)
    extreme = result.voltage_max_pu if sun else result.voltage_min_pu
    assert extreme == pytest.approx(extreme_pu, abs=5e-5)


def test_random_injections_and_a_closed_tie_match_pandapower(flow):
    random = np.random.default_rng(0)
    net = pn.case33bw()
    pp.create_sgens(net, np.array(PV_BUSES) - 1, 0.0)
    for closed in (False, True, False):
        flow.switch_line("18-33", closed)
        net.line.loc[35, "in_service"] = closed
        p_w, q_var = random.uniform([[0], [-0.4]], [[0.9], [0.4]], (2, 8)) * PV_RATINGS_VA
        net.sgen.p_mw, net.sgen.q_mvar, net.ext_grid.vm_pu = p_w / 1e6, q_var / 1e6, 1.02
        result = flow.solve(p_w, q_var, source_voltage_pu=1.02)
        assert_matches_pandapower(flow.grid, result, net, first_bus=1)
        assert result.loss_w == pytest.approx(net.res_line.pl_mw.sum() * 1e6, abs=1)
        assert result.source_q_var == pytest.approx(net.res_ext_grid.q_mvar[0] * 1e6, abs=1)


def test_an_opened_line_de_energises_what_lies_behind_it(flow):
    flow.switch_line("17-18", False)
    result = flow.solve(0.1 * PV_RATINGS_VA, NONE)
    assert np.flatnonzero(np.isnan(result.bus_voltage_pu)).tolist() == [17]
    assert result.connection_voltages_pu[2] == (0.0,)
    assert 0.9 < result.voltage_min_pu < 1
    assert 0 < result.loss_w < 202_680


def test_a_failed_flow_says_so_and_leaves_no_trace(flow):
    before = flow.solve(NONE, NONE).bus_voltage_pu
    with pytest.raises(FlowError, match="did not converge with 37,150 kW"):
        flow.solve(NONE, NONE, load_p_scale=10)
    with pytest.raises(FlowError, match="not a finite number"):
        flow.solve(NONE + np.nan, NONE)
    np.testing.assert_allclose(flow.solve(NONE, NONE).bus_voltage_pu, before, atol=1e-9)


@pytest.mark.parametrize("group", ["Dyn5", "YNyn0", "Yzn5"])
def test_sensitivities_are_the_slopes_of_an_idle_three_phase_flow(group):
    connections = [Connection("b", "a"), Connection("c", "b"), Connection("c", "a")]
    flow = AcFlow(street(group), connections)
    flow.solve([0] * 3, [0] * 3)
    found = sensitivities(flow.grid, connections)
    buses = [flow.grid.bus_indices()[item.bus] for item in connections]
    for slopes, expected in zip(flow.gradients(), (found.r_nodes, found.x_nodes), strict=True):
        np.testing.assert_allclose(slopes[:, buses, [0, 1, 0]].T, expected, rtol=0.01, atol=1e-9)


def test_sensitivities_on_a_radial_feeder_are_the_shared_path(flow):
    found = sensitivities(flow.grid, [Connection("3"), Connection("19")])
    expected_ohm = [[0.0922 + 0.493, 0.0922], [0.0922, 0.0922 + 0.164]]
    np.testing.assert_allclose(found.r_nodes * 12_660**2, expected_ohm)


def test_gradients_allow_for_generators_that_hold_a_voltage(tmp_path):
    net = pn.case14()
    flow = AcFlow(load(saved(net, tmp_path)), [Connection("13")])
    flow.solve([0], [0])
    unit = pp.create_sgen(net, 13, 0.0)
    for column, slopes in zip(("p_mw", "q_mvar"), flow.gradients(), strict=True):
        voltages = []
        for value in (0.1, -0.1, 0.0):
            net.sgen.loc[unit, column] = value
            pp.runpp(net, numba=False)
            voltages.append(net.res_bus.vm_pu.to_numpy())
        expected = (voltages[0] - voltages[1]) / 0.2e6
        np.testing.assert_allclose(slopes[0, :, 0], expected, rtol=0.01, atol=1e-12)


def test_a_single_phase_inverter_raises_its_own_phase():
    result = AcFlow(street(), [Connection("c", "b")]).solve([5000], [0])
    a, b, c = result.phase_voltages_pu[-1]
    assert result.connection_voltages_pu == [(b,)]
    assert b > 1.03 and max(a, c) < 1


@pytest.mark.parametrize("group", ["Yyn0", "YNd5", "Dd0"])
def test_single_phase_power_needs_an_earthed_neutral(group):
    assert solve(street(group)).voltage_min_pu == pytest.approx(1)
    with pytest.raises(InputError, match="bus c: single-phase power needs an earthed neutral"):
        AcFlow(street(group), [Connection("c", "b")])
