"""Hybrids and partial inverters in virtual time, judged by what the plant really does."""

import pytest

from testkit.scenarios import bench_of, street
from tests.simulator.plant.rig import house, plant_of, run_to

BATTERY = {"capacity_kwh": 10, "power_kw": 4}
HYBRID = {"family": "1xx", "battery": BATTERY, "load_kw": 4}


def test_a_hybrid_serves_its_own_load_until_its_battery_is_commanded():
    plant = plant_of(house(HYBRID))
    inverter = plant.inverters["pv1"]
    assert (inverter.p_w, inverter.battery_w) == (4000, -3000)
    inverter.command("p_set", 2000, 5)
    run_to(plant, 2)
    assert (inverter.p_w, inverter.battery_w) == (9000, 2000)
    inverter.command("p_set", -1000, 5)
    inverter.command("p_limit", 3000, 5)
    run_to(plant, 4)
    assert (inverter.p_w, inverter.battery_w, inverter.curtailed_w) == (3000, -1000, 3000)
    run_to(plant, 10)
    assert (inverter.p_w, inverter.battery_w, inverter.curtailed_w) == (4000, -3000, 0)


def test_q_under_a_power_factor_follows_p():
    plant = plant_of(house({"lowest_power_factor": 0.8}))
    inverter = plant.inverters["pv1"]
    inverter.command("q", -9000, None)
    inverter.command("p_limit", 2000, None)
    run_to(plant, 3)
    assert inverter.q_var == pytest.approx(-1500)


FLEET = [
    {},
    {"lowest_power_factor": 0.9},
    {"controls": []},
    {"controls": ["p_limit"], "reads_q": False},
    {"profile": "goodwe-et", "battery": BATTERY | {"capacity_kwh": 50}, "load_kw": 6},
    {"profile": "growatt-sph"},
    {"profile": "deye", "load_kw": 0.5},
    {"lowest_power_factor": 0.8, "controls": ["q"]},
    {"profile": "goodwe-dt"},
    {"lowest_power_factor": 0.95},
]


@pytest.mark.parametrize("shift", [0, 3, 7])
@pytest.mark.parametrize("law", ["none", "feedback-opf"])
def test_feedback_opf_holds_the_band_with_a_mixed_fleet(law, shift):
    keys = street(10, span_km=0.11, available_kw=8, law=law, duration_s=400)
    for inverter, own in zip(keys["inverters"], FLEET[shift:] + FLEET[:shift], strict=True):
        inverter |= own
    with bench_of(keys) as bench:
        bench.run(150 if law == "feedback-opf" else 2)
        highest_pu = []
        for _ in range(30):
            bench.step()
            highest_pu += [max(i.voltages_pu) for i in bench.plant.inverters.values()]
        if law == "none":
            assert max(highest_pu) > 1.075
            return
        assert 1.045 < max(highest_pu) <= 1.0505
        assert set(bench.modes().values()) == {"active"}
        assert not [a for node in bench.nodes.values() for a in node.core.standing.alarms]


@pytest.mark.parametrize("behaviour", [{}, {"dead_time_s": 25}, {"refresh_s": 15}])
@pytest.mark.parametrize(
    "kind", [{}, {"controls": ["p_set"]}, {"profile": "goodwe-et"}, {"profile": "victron-gx"}]
)
def test_a_slow_hybrid_reaches_a_lower_target_and_never_gives_more(kind, behaviour):
    own = HYBRID | {
        "battery": BATTERY | {"capacity_kwh": 50, "power_kw": 5},
        "behaviour": behaviour,
    }
    with bench_of(house(own | kind, lag_s=1, duration_s=400, node={"commands": True})) as bench:
        bench.run(20)
        node, outputs_w = bench.nodes["pv1"], []
        order = b'{"id": "1", "action": "set", "p_w": 3000, "hold_s": 900}'
        node._network.publish("operator", node.core.subscriptions[-1], order, bench.plant.time_s)
        for _ in range(200):
            bench.step()
            outputs_w.append(bench.plant.inverters["pv1"].p_w)
    assert max(outputs_w) <= 4000 + 10
    assert outputs_w[-30:] == pytest.approx([3000] * 30, abs=250)
