import pandapower
import pytest
from numpy import mean, std

from simulator.scenario.feeder import describe_feeder
from testkit.scenarios import scenario_of, street
from tests.simulator.grid.support import saved
from tests.simulator.plant.rig import house, plant_of


def test_a_meter_reads_its_sites_demand_without_the_inverter():
    reading = plant_of(house({"meter": True}, load_scale=2)).meters["pv1"].measure()
    assert (reading.p_w, reading.q_var) == (2000, 600)


def test_meters_share_a_bus_unless_they_have_a_load_of_their_own():
    meters = [{"name": "m", "bus": "1"}, {"name": "own", "bus": "1", "load_kw": 3}]
    plant = plant_of(house({"meter": True}, meters=meters))
    assert {name: meter.measure().p_w for name, meter in plant.meters.items()} == {
        "pv1": 500,
        "m": 500,
        "own": 3000,
    }


def test_a_source_meter_reads_the_balance_of_the_feeder():
    plant = plant_of(street(meters=[{"name": "head", "bus": "0", "source": True}]))
    expected_w = 6 * (1000 - 7000) + plant.state.loss_w
    assert plant.meters["head"].measure().p_w == pytest.approx(expected_w, abs=0.1)


@pytest.fixture
def mixed(tmp_path):
    """A plain load, a store, and loads of constant impedance and current, each at a meter."""
    net = pandapower.create_empty_network()
    buses = pandapower.create_buses(net, 5, 0.4)
    pandapower.create_ext_grid(net, 0)
    pandapower.create_lines(net, buses[:-1], buses[1:], 0.2, "NAYY 4x50 SE")
    pandapower.create_load(net, 1, 0.005, 0.001)
    pandapower.create_storage(net, 2, 0.004, max_e_mwh=1, q_mvar=0.001)
    pandapower.create_load(net, 3, 0.006, 0.002, const_z_p_percent=100, const_z_q_percent=100)
    pandapower.create_load(net, 4, 0.003, 0.001, const_i_p_percent=100, const_i_q_percent=100)
    meters = [{"name": f"m{bus}", "bus": bus} for bus in range(1, 5)]
    keys = {"grid": str(saved(net, tmp_path)), "load_scale": 2, "meters": meters}
    net.load.scaling = 2
    pandapower.runpp(net, numba=False)
    drawn = [net.res_load.loc[0], net.res_storage.loc[0], net.res_load.loc[1], net.res_load.loc[2]]
    assert drawn[2].p_mw < 0.9 * 0.012
    return keys, [1e6 * complex(row.p_mw, row.q_mvar) for row in drawn]


def test_meters_agree_with_pandapower_on_fixed_and_voltage_dependent_loads(mixed):
    keys, expected_va = mixed
    readings = [meter.measure() for meter in plant_of(keys).meters.values()]
    assert [complex(x.p_w, x.q_var) for x in readings] == pytest.approx(expected_va, abs=0.2)


def test_so_does_the_forecast_that_laws_derive_from(mixed):
    keys, expected_va = mixed
    buses = describe_feeder(scenario_of(keys)).buses[1:]
    assert [complex(x.load_w, x.load_var) for x in buses] == pytest.approx(expected_va, abs=0.2)


def noisy_readings(seed):
    plant = plant_of(house(noise={"voltage_pu": 0.002, "power_pct": 1}, seed=seed))
    return plant, [plant.device("pv1").measure() for _ in range(2000)]


def test_noise_has_its_size_and_leaves_the_grid_alone():
    plant, readings = noisy_readings(1)
    unit = plant.device("pv1")
    voltages_pu = [reading.phase_voltages_v[0] / unit.nominal_voltage_v for reading in readings]
    assert std(voltages_pu) == pytest.approx(0.002, rel=0.06)
    assert mean(voltages_pu) == pytest.approx(unit.voltages_pu[0], abs=2e-4)
    assert std([reading.p_w for reading in readings]) == pytest.approx(100, rel=0.06)
    assert std([reading.q_var for reading in readings]) == pytest.approx(100, rel=0.06)
    assert unit.voltages_pu == plant_of(house()).device("pv1").voltages_pu


def test_noise_follows_the_seed():
    assert noisy_readings(1)[1] == noisy_readings(1)[1] != noisy_readings(2)[1]
