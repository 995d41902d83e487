import numpy as np
import pytest

from simulator.bench import simulate
from simulator.scenario import load_scenario
from testkit.scenarios import bench_of, scenario_of, street


@pytest.mark.parametrize(
    ("name", "law", "loss_kw", "extreme_pu"),
    [
        ("heavy-load", "none", 301.5, 0.8938),
        ("heavy-load", "volt-var", 201.0, 0.9343),
        ("sunny", "none", 174.6, 1.0692),
        ("sunny", "volt-var", 214.1, 1.0471),
        ("overvoltage", "none", 583.8, 1.1609),
    ],
)
def test_the_test_feeders_have_their_reference_values(name, law, loss_kw, extreme_pu):
    final = simulate(load_scenario(name, law=law))["final"]
    assert final["loss_w"] / 1e3 == pytest.approx(loss_kw, abs=0.06)
    extreme = final["voltage_min_pu" if extreme_pu < 1 else "voltage_max_pu"]
    assert extreme == pytest.approx(extreme_pu, abs=6e-5)


def test_volt_watt_curtails_and_still_misses_the_band():
    final = simulate(load_scenario("overvoltage", law="volt-watt"))["final"]
    assert final["curtailed_w"] / 1e3 == pytest.approx(1128, abs=1)
    assert final["voltage_max_pu"] == pytest.approx(1.076, abs=5e-4)


@pytest.mark.parametrize(
    ("source_pu", "share"),
    [(0.9, 0.44), (0.95, 0.22), (0.98, 0), (1.02, 0), (1.05, -0.22), (1.09, -0.44)],
)
def test_on_a_stiff_grid_q_is_the_standards_curve(source_pu, share):
    keys = street(1, span_km=1e-5, source_voltage_pu=source_pu, law="volt-var")
    unit = simulate(scenario_of(keys))["final"]["inverters"]["pv1"]
    assert unit["q_var"] / 10e3 == pytest.approx(share, abs=1e-3)


def test_the_setpoint_covers_90_pct_of_a_step_in_5_s():
    with bench_of(street(1, span_km=1e-5, source_voltage_pu=1.09, law="volt-var")) as bench:
        setpoint = bench.run(5).nodes["pv1"].decision.setpoint
    assert setpoint.q_var / -4400 == pytest.approx(0.9, abs=0.005)


@pytest.mark.parametrize("period_s", [0.1, 1, 5, 60, 900])
@pytest.mark.parametrize("volt_watt", [False, True])
def test_it_settles_on_a_weak_feeder_at_any_period(period_s, volt_watt):
    """The curve's Q range moves this line by 0.3 p.u., twice what it must cope with."""
    keys = street(1, period_s=period_s, law={"kind": "volt-var", "volt_watt": volt_watt})
    keys["grid"]["lines"] = [{"from": "0", "to": "1", "r_ohm": 6.0, "x_ohm": 5.5}]
    with bench_of(keys) as bench:
        bench.run(max(round(60 / period_s), 150))
        trace = [(bench.run(1).plant.converters["pv1"].q_var) for _ in range(20)]
        assert bench.modes() == {"pv1": "active"}
    assert np.ptp(trace) < 0.002 * 10e3
    assert trace[-1] < -1000
