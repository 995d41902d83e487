from random import Random

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from scipy.optimize import minimize

from simulator.grid.flow import AcFlow, FlowError
from simulator.grid.model import Connection
from simulator.optimum import least_curtailment
from tests.simulator.grid.support import PV_BUSES, PV_RATINGS_VA, load, saved

BAND = (0.95, 1.05)
OVERVOLTAGE = {"load_p_scale": 0.3, "load_q_scale": 0.3, "source_voltage_pu": 1.03}


def feeder(buses=PV_BUSES):
    return AcFlow(load("baran-wu-33"), [Connection(str(bus)) for bus in buses])


@pytest.fixture(scope="module")
def voltages_pu():
    """A power flow that shares nothing with ours, on pandapower's admittance matrix."""
    net = pn.case33bw()
    pp.runpp(net, numba=False)
    impedance = np.linalg.inv(net._ppc["internal"]["Ybus"].toarray()[1:, 1:] * net.sn_mva)
    demand = 0.3 * (net.load.p_mw + 1j * net.load.q_mvar).to_numpy()

    def solve(buses, injected_mva):
        power, voltages = -demand, np.full(32, 1.03 + 0j)
        np.add.at(power, buses - 2, injected_mva)
        for _ in range(40):
            voltages = 1.03 + impedance @ (power / voltages).conj()
        return np.abs(voltages)

    return solve


def test_the_reference_point():
    optimum = least_curtailment(
        feeder(), PV_RATINGS_VA, 0.9 * PV_RATINGS_VA, BAND, watched="connections", **OVERVOLTAGE
    )
    assert optimum.feasible
    assert optimum.curtailed_w == pytest.approx(733_700, abs=100)


@pytest.mark.parametrize("seed", range(9))
def test_random_fleets_match_slsqp(seed, voltages_pu):
    random = np.random.default_rng(seed)
    buses, rating = random.integers(2, 34, 8), random.uniform(0.8, 1.6, 8)
    available, q_max = rating * random.uniform(0.8, 1, 8), rating * (1, 0.44, 0)[seed % 3]

    def margins(x):
        voltages = voltages_pu(buses, x[:8] + 1j * x[8:])
        return np.r_[1.05 - voltages, voltages - 0.95, rating**2 - x[:8] ** 2 - x[8:] ** 2]

    def slsqp_curtailed_mw(start):
        result = minimize(
            lambda x: (available - x[:8]).sum(),
            start,
            method="SLSQP",
            bounds=list(zip(np.r_[np.zeros(8), -q_max], np.r_[available, q_max], strict=True)),
            constraints={"type": "ineq", "fun": margins},
            options={"ftol": 1e-8, "maxiter": 300},
        )
        assert margins(result.x).min() > -1e-6
        return result.fun

    optimum = least_curtailment(
        feeder(buses),
        rating * 1e6,
        available * 1e6,
        BAND,
        watched="buses",
        q_max_var=q_max * 1e6,
        **OVERVOLTAGE,
    )
    ours, curtailed_mw = np.r_[optimum.p_w, optimum.q_var] / 1e6, optimum.curtailed_w / 1e6
    assert optimum.feasible and margins(ours).min() > -1e-6
    assert curtailed_mw == pytest.approx(slsqp_curtailed_mw(ours), abs=1e-5 * available.sum())
    # The problem is not convex. From no output, seed 7 leads SLSQP to another local optimum.
    from_nothing_mw = slsqp_curtailed_mw(np.zeros(16))
    assert curtailed_mw == pytest.approx(from_nothing_mw, abs=1e-3 * available.sum())
    assert (np.abs(optimum.q_var) <= q_max * 1e6 + 1e-6).all()


def test_a_day_of_warm_starts_matches_cold_ones():
    flow, last = feeder([*PV_BUSES, 16]), None
    rating = np.r_[PV_RATINGS_VA, 0]  # the last is a meter
    curtailed_w = []
    for sun in (0, 0.4, 0.85, 1.2, 0.9, 0.1, 0):
        problem = flow, rating, sun * rating, BAND
        last = least_curtailment(*problem, watched="connections", start=last, **OVERVOLTAGE)
        cold = least_curtailment(*problem, watched="connections", **OVERVOLTAGE)
        assert last.feasible and last.p_w[-1] == last.q_var[-1] == 0
        assert last.curtailed_w == pytest.approx(cold.curtailed_w, abs=100)
        curtailed_w.append(last.curtailed_w)
    assert [each > 0 for each in curtailed_w] == [False, False, True, True, True, False, False]


def test_a_band_out_of_reach_gets_all_the_support_there_is():
    optimum = least_curtailment(feeder([18]), [1e5], [0], BAND, watched="buses")
    assert not optimum.feasible
    assert optimum.q_var == pytest.approx([1e5], rel=1e-4)


def test_a_fleet_that_would_collapse_the_flow_is_curtailed_into_the_band():
    flow = feeder([18])
    with pytest.raises(FlowError):
        flow.solve([6e7], [0], **OVERVOLTAGE)
    optimum = least_curtailment(
        flow, [6e7], [6e7], BAND, watched="buses", q_max_var=[1e6], **OVERVOLTAGE
    )
    result = flow.solve(optimum.p_w, optimum.q_var, **OVERVOLTAGE)
    assert result.voltage_max_pu == pytest.approx(1.05, abs=1e-6)
    assert optimum.q_var == pytest.approx([-1e6], rel=1e-4)


def test_single_phase_inverters_hold_every_phase():
    lines = [{"from": a, "to": b, "r_ohm": 0.2, "x_ohm": 0.05} for a, b in ("ab", "bc")]
    grid = load({"nominal_voltage_v": 400, "source": "a", "lines": lines})
    flow = AcFlow(grid, [Connection("b", "a"), Connection("c", "a"), Connection("c", "b")])
    optimum = least_curtailment(flow, [1e4] * 3, [9e3] * 3, BAND, watched="buses")
    result = flow.solve(optimum.p_w, optimum.q_var)
    assert optimum.feasible and optimum.curtailed_w > 0
    assert result.voltage_max_pu == pytest.approx(1.05, abs=1e-6)
    assert result.voltage_min_pu > 0.95 - 1e-6


class OnlySolves:
    """Another engine: a flow that offers no slopes."""

    def __init__(self, flow):
        self._flow = flow

    def __getattr__(self, name):
        assert name not in ("slopes", "gradients")
        return getattr(self._flow, name)


def sunny_village():
    net = pn.create_kerber_landnetz_freileitung_2()
    net.load.p_mw = 0.001
    net.line.max_i_ka = 0.09
    for bus in net.load.bus:
        pp.create_sgen(net, bus, 0.0, controllable=True, min_p_mw=0, max_p_mw=0.025)
    net.sgen[["min_q_mvar", "max_q_mvar"]] = 0.0
    return net


@pytest.mark.parametrize("engine", [lambda flow: flow, OnlySolves])
@pytest.mark.parametrize("transformer_mva", [0.06, 0.25])
def test_ratings_hold_in_pandapower_and_cost_no_more_than_in_its_opf(
    transformer_mva, engine, tmp_path
):
    net = sunny_village()
    net.trafo.sn_mva = transformer_mva
    flow = engine(AcFlow(load(saved(net, tmp_path)), [Connection(str(b)) for b in net.sgen.bus]))
    fleet = {"rating_va": [25e3] * 8, "available_w": [25e3] * 8, "q_max_var": [0] * 8}
    ours = least_curtailment(flow, band_pu=BAND, watched="buses", **fleet)
    free = least_curtailment(flow, band_pu=BAND, watched="buses", respect_ratings=False, **fleet)
    assert ours.feasible and free.curtailed_w < ours.curtailed_w - 1e3

    net.sgen.p_mw = ours.p_w / 1e6
    pp.runpp(net, numba=False)
    worst_pct = max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max())
    assert worst_pct == pytest.approx(100, abs=0.02) and net.res_bus.vm_pu.max() < 1.05001

    net.bus[["min_vm_pu", "max_vm_pu"]] = BAND
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    for unit in net.sgen.index:
        pp.create_poly_cost(net, unit, "sgen", -1000)
    pp.runopp(net, numba=False, calculate_voltage_angles=False)
    # Behind the small transformer, runopp stops at a point that makes 1.2 kW less.
    assert ours.p_w.sum() > 1e6 * net.res_sgen.p_mw.sum() - 100


def test_an_overload_that_no_inverter_can_mend_frees_no_other_rating():
    cable = {"r_ohm": 0.02, "x_ohm": 0.01, "max_current_a": 20}
    lines = [{"from": "a", "to": "b", "r_ohm": 0.01, "x_ohm": 0.01}]
    lines += [{"from": "b", "to": bus, **cable} for bus in ("shop", "roof")]
    grid = load({"nominal_voltage_v": 400, "lines": lines, "loads": [{"bus": "shop", "p_kw": 25}]})
    flow = AcFlow(grid, [Connection("roof")])
    optimum = least_curtailment(flow, [2e4], [2e4], BAND, watched="buses")
    _, shop_pct, roof_pct = flow.solve(optimum.p_w, optimum.q_var).loading_pct
    assert not optimum.feasible and shop_pct > 175
    assert roof_pct == pytest.approx(100, abs=0.01) and optimum.p_w[0] > 13.8e3


def test_inverters_on_the_source_bus_can_change_nothing():
    optimum = least_curtailment(feeder([1]), [1e5], [9e4], BAND, watched="buses")
    assert not optimum.feasible and optimum.curtailed_w == 0


def random_village(random):
    """Closed switches and cables of a metre beside long lines: impedances 1e5 apart."""
    count, lines, switches = random.randint(3, 40), [], []
    for bus in range(1, count):
        ends = {"from": str(random.randint(max(0, bus - 3), bus - 1)), "to": str(bus)}
        ends["max_current_a"] = random.uniform(60, 300)
        r_ohm, x_ohm = 10 ** random.uniform(-3.5, -1), 10 ** random.uniform(-3.5, -1.4)
        if random.random() < 0.15:
            switches.append(ends)
        else:
            lines.append(ends | {"r_ohm": r_ohm, "x_ohm": x_ohm})
    wound = {"from": "mv", "to": "0", "from_kv": 20, "to_kv": 0.4, "uk_pct": 4, "ur_pct": 1.2}
    grid = {
        "source": {"bus": "mv", "voltage_pu": random.uniform(1, 1.045)},
        "transformers": [wound | {"rating_kva": random.choice([50, 100, 250])}],
        "lines": lines,
        "switches": switches,
        "loads": [{"bus": str(bus), "p_kw": random.uniform(0, 1)} for bus in range(count)],
    }
    phases = random.choice(["abc", [None]])
    places = (str(random.randrange(count)) for _ in range(random.randint(4, 14)))
    return AcFlow(load(grid), [Connection(bus, random.choice(phases)) for bus in places])


@pytest.mark.parametrize("seed", range(20))
def test_on_random_villages_every_limit_holds_and_curtailment_has_a_cause(seed):
    random = Random(seed)
    flow = random_village(random)
    rating_va = np.array([random.uniform(5e3, 4e4) for _ in flow.connections])
    optimum = least_curtailment(flow, rating_va, 0.95 * rating_va, BAND, watched="buses")
    state = flow.solve(optimum.p_w, optimum.q_var)
    margins = (1.05 - state.voltage_max_pu, state.voltage_min_pu - 0.95)
    margin = min(*margins, (100 - state.loading_max_pct) / 1e4)
    assert optimum.feasible and margin > -1e-6
    assert optimum.curtailed_w == 0 or margin < 1e-6
