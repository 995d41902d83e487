"""Whole runs on imported grids, with their final state judged by pandapower."""

import numpy as np
import pandapower
import pytest
from pandapower import networks

from protocols.errors import InputError
from simulator.bench import simulate
from testkit.scenarios import scenario_of, street
from tests.simulator.grid.support import saved


@pytest.fixture(scope="module")
def cigre(tmp_path_factory):
    net = networks.create_cigre_network_mv(with_der="pv_wind")
    return net, str(saved(net, tmp_path_factory.mktemp("cigre")))


@pytest.mark.parametrize(("taken", "count"), [(False, 0), (["sgen8"], 1), (True, 9)])
def test_generators_that_are_taken_over_are_steered_and_counted_once(cigre, taken, count):
    net, path = cigre
    keys = {"grid": path, "take_over_generators": taken, "law": "volt-var", "duration_s": 30}
    final = simulate(scenario_of(keys))["final"]
    assert len(final["inverters"]) == count
    net = pandapower.from_json(path)
    for name, unit in final["inverters"].items():
        assert unit["q_var"] > 0
        row = int(name.removeprefix("sgen"))
        net.sgen.loc[row, ["p_mw", "q_mvar"]] = unit["p_w"] / 1e6, unit["q_var"] / 1e6
    pandapower.runpp(net, numba=False)
    ours = [final["voltage_pu"][str(bus)] for bus in net.bus.index]
    np.testing.assert_allclose(ours, net.res_bus.vm_pu, atol=1e-6)


def test_a_generator_without_a_rating_gets_room_for_q_and_keeps_its_phase():
    keys = street(2, inverters=[], take_over_generators=True)
    keys["grid"]["generators"] = [{"bus": "2", "p_kw": 4, "phase": "b"}]
    (inverter,) = scenario_of(keys).inverters
    assert (inverter.name, inverter.phase) == ("gen2", "b")
    assert (inverter.available_kw, inverter.rating_kva) == pytest.approx((4, 4.4))


def test_taking_over_what_is_not_there_is_refused(cigre):
    with pytest.raises(InputError, match="no generator with an output"):
        scenario_of(street(take_over_generators=True))
    with pytest.raises(InputError, match=r"take_over_generators\[0\].*'sgen80'.*did you mean"):
        scenario_of({"grid": cigre[1], "take_over_generators": ["sgen80"]})


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_single_phase_inverters_on_the_european_feeder(tmp_path):
    net = networks.ieee_european_lv_asymmetric("off_peak_1")
    places = {"pv1": (562, "a"), "pv2": (899, "a"), "pv3": (639, "c")}
    inverters = [
        {"name": name, "bus": bus, "phase": phase, "rating_kva": 10, "available_kw": 8}
        for name, (bus, phase) in places.items()
    ]
    keys = {"grid": str(saved(net, tmp_path)), "inverters": inverters, "duration_s": 20}
    summary = simulate(scenario_of(keys, "volt-var"))
    final = summary["final"]
    assert final["voltage_max_pu"] < summary["initial"]["voltage_max_pu"] - 0.002
    for name, (bus, phase) in places.items():
        unit = final["inverters"][name]
        assert unit["voltage_pu"] == final["phase_voltages_pu"][str(bus)]["abc".index(phase)]
        powers = {f"p_{phase}_mw": unit["p_w"] / 1e6, f"q_{phase}_mvar": unit["q_var"] / 1e6}
        pandapower.create_asymmetric_sgen(net, bus, **powers)
    pandapower.runpp_3ph(net, numba=False)
    ours = [final["phase_voltages_pu"][str(bus)] for bus in net.bus.index]
    np.testing.assert_allclose(ours, net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]], atol=1e-4)


@pytest.mark.filterwarnings("ignore:tap_dependency_table")
def test_feedback_opf_holds_every_phase_of_the_european_feeder(tmp_path):
    net = networks.ieee_european_lv_asymmetric("off_peak_1")
    net.ext_grid.vm_pu = 1.04
    buses = (562, 899, 639, 611)
    inverters = [
        {"name": f"pv{bus}", "bus": bus, "phase": "a", "rating_kva": 10, "available_kw": 9}
        for bus in buses
    ]
    keys = {"grid": str(saved(net, tmp_path)), "inverters": inverters, "duration_s": 30}
    summary = simulate(scenario_of(keys, "feedback-opf"))
    assert summary["initial"]["voltage_max_pu"] > 1.1
    for bus in buses:
        unit = summary["final"]["inverters"][f"pv{bus}"]
        powers = {"p_a_mw": unit["p_w"] / 1e6, "q_a_mvar": unit["q_var"] / 1e6}
        pandapower.create_asymmetric_sgen(net, bus, **powers)
    pandapower.runpp_3ph(net, numba=False)
    phases_pu = net.res_bus_3ph[["vm_a_pu", "vm_b_pu", "vm_c_pu"]].to_numpy()
    assert 0.95 < phases_pu.min() < 1.049 < phases_pu.max() < 1.051


@pytest.mark.parametrize("law", ["consensus", "feedback-opf"])
def test_coordinated_laws_hold_a_street_whose_inverters_crowd_one_phase(law):
    keys = street(rating_kva=6, available_kw=4, source_voltage_pu=1.02)
    for inverter, phase in zip(keys["inverters"], "bcaaba", strict=True):
        inverter["phase"] = phase
    summary = simulate(scenario_of(keys, law))
    assert summary["initial"]["voltage_max_pu"] > 1.055
    assert 0.95 < summary["final"]["voltage_min_pu"] < summary["final"]["voltage_max_pu"] < 1.051
