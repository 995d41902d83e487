import json
import math
from contextlib import closing
from functools import cache
from random import Random

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from controller.laws.bargaining.deal import Delivered, Worth, best_output, settle
from controller.laws.bargaining.ledger import Ledger
from controller.laws.bargaining.settings import Location, Prices
from protocols.errors import InputError
from simulator.bench import Bench, simulate
from simulator.plant.events import LoadStep, NodeDown, SunStep
from simulator.scenario import load_scenario
from simulator.scenario.builtin import bargaining_250
from testkit.scenarios import bench_of, hurried, metered_street, saved, street
from testkit.support import voltmesh


def surplus(worth, baseline, rating, output):
    return worth.surplus_ct(output[1], min(baseline, rating) - output[0])


@pytest.mark.parametrize(
    ("baseline", "wanted", "published", "corrected"),
    [
        (1.8, 1.5, (1.8, 0.5336, 0.8804), (1.8, 1.2649, 2.0871)),
        (2.2, 0.1, (2.1343, 0.1, -0.2685), (2.1977, 0.1, 0.1500)),
        (2.2, 1.0, (2.1343, 0.5336, 0.4469), (2.1343, 0.5336, 0.4469)),
        (3.0, 1.0, (2.1343, 0.5336, 0.4469), (2.1343, 0.5336, 0.4469)),
    ],
)
def test_both_formulas_give_their_reference_values(baseline, wanted, published, corrected):
    worth = Worth(6.6, 1.65)
    for formula, expected in (("published", published), ("corrected", corrected)):
        output = best_output(worth, baseline, wanted, 2.2, formula)
        assert (*output, surplus(worth, baseline, 2.2, output)) == pytest.approx(expected, abs=1e-4)


def solved_surplus(worth, baseline, wanted, rating):
    return -minimize(
        lambda output: -surplus(worth, baseline, rating, output),
        [0.0, 0.0],
        method="SLSQP",
        bounds=[(0, baseline), (0, wanted)],
        constraints={"type": "ineq", "fun": lambda output: rating**2 - output @ output},
        tol=1e-10,
    ).fun


def test_the_closed_form_finds_what_a_numerical_solver_finds():
    draw = Random(0)
    for _ in range(300):
        worth = Worth(draw.uniform(1, 30), draw.uniform(0.1, 30))
        case = (worth, draw.uniform(0, 3), draw.uniform(0, 3), draw.uniform(1, 3))
        ours = surplus(worth, case[1], case[3], best_output(*case, "corrected"))
        assert ours == pytest.approx(solved_surplus(*case), abs=1e-4)


amounts = st.floats(0, 100)


@given(
    st.lists(st.tuples(*[amounts] * 5), min_size=1, max_size=5),
    st.builds(Prices, amounts, amounts, amounts),
    st.sampled_from(["sequential", "concurrent"]),
)
def test_no_output_leaves_its_limits_and_no_payoff_is_negative(users, prices, protocol):
    places, deliveries = {}, {}
    for name, (r_ohm, x_ohm, baseline, wanted, rating) in zip("abcde", users, strict=False):
        places[name] = Location(r_ohm=r_ohm, x_ohm=x_ohm)
        p, q = best_output(Worth.at(places[name], prices), baseline, wanted, rating, "corrected")
        assert 0 <= p <= baseline + 1e-9 and 0 <= q <= wanted + 1e-5
        assert math.hypot(p, q) <= rating + 1e-9
        deliveries[name] = Delivered(q, min(baseline, rating) - p)
    paid = settle(deliveries, places, prices, protocol)
    assert min(one.payoff_ct for one in paid) >= -1e-6
    assert sum(one.surplus_ct - one.payoff_ct for one in paid) >= -1e-6  # the utility's


@pytest.mark.parametrize(
    ("protocol", "payoffs"), [("sequential", [2, 4, -9]), ("concurrent", [4, 4, -9])]
)
def test_the_surplus_is_shared_among_those_who_made_one(protocol, payoffs):
    deliveries = {"a": Delivered(4, 0), "b": Delivered(18, 1), "c": Delivered(1, 1)}
    places = dict.fromkeys("abc", Location(r_ohm=0, x_ohm=0))
    paid = settle(deliveries, places, Prices(10, 1, 0), protocol)
    assert [one.payoff_ct for one in paid] == payoffs
    assert [one.payment_ct for one in paid] == [payoffs[0], 10 + payoffs[1], 1]


def on_paper(keys, formula="corrected", centralised=False):
    """Reduction, deviation and surplus of a drawn feeder, with the ohms summed along its chain."""
    km = np.cumsum([line["length_km"] for line in keys["grid"]["lines"]]).tolist()
    demand = delivered = drop = welfare = 0.0
    for site in keys["inverters"] + keys["meters"]:
        r_ohm, x_ohm = (per_km * km[int(site["bus"]) - 1] for per_km in (0.33, 0.38))
        p = q = 0.0
        if sun := site.get("available_kw"):
            caps = (sun, 2.2) if centralised else (min(sun, site["load_kw"]), site["load_kvar"])
            worth = Worth(6.6 + r_ohm, 1.65 + x_ohm)
            p, q = best_output(worth, *caps, 2.2, formula)
            welfare += surplus(worth, caps[0], 2.2, (p, q))
        demand, delivered = demand + site["load_kvar"], delivered + q
        drop += r_ohm * (site["load_kw"] - p) + x_ohm * (site["load_kvar"] - q)
    return 100 * delivered / demand, 100 * 1000 * drop / 7200**2, welfare


@cache
def feeders():
    return [bargaining_250.build(seed) for seed in range(200)]


@pytest.mark.parametrize(
    ("formula", "centralised", "reference", "deviations", "table_1"),
    [
        ("published", False, (46.38, 8.60), (1.70, 0.34), (45.5, 8.5)),
        ("published", True, (71.54, 6.91), (2.62, 0.44), (71.5, 6.8)),
        ("corrected", False, (47.28, 8.51), (1.68, 0.34), None),
        ("corrected", True, (74.36, 6.88), (2.74, 0.44), None),
    ],
)
def test_table_1_over_200_seeds(formula, centralised, reference, deviations, table_1):
    rows = np.array([on_paper(keys, formula, centralised)[:2] for keys in feeders()])
    mean, deviation = rows.mean(axis=0), rows.std(axis=0)
    # Three standard errors of the difference between two means of 200.
    assert (abs(mean - reference) < 3 * deviation * math.sqrt(2 / 200)).all()
    assert deviation == pytest.approx(deviations, rel=0.2)
    if table_1:  # the paper's figures are those of one feeder
        assert (abs(mean - table_1) < deviation).all()


@pytest.mark.parametrize(
    ("law", "reading"),
    [(None, {}), ("published", {"formula": "published"}), ("centralised", {"centralised": True})],
)
def test_the_250_nodes_find_the_closed_form_from_their_own_readings(law, reading):
    summary = simulate(load_scenario("bargaining-250", law=law, seed=3, duration_s=32))
    report, expected = summary["report"], on_paper(feeders()[3], **reading)
    # The room that Q leaves for more sun costs a few tenths of a point.
    assert report["reactive_reduction_pct"] == pytest.approx(expected[0], abs=0.4)
    assert report["voltage_deviation_pct"] == pytest.approx(expected[1], abs=0.02)
    assert report["surplus_ct_per_h"] == pytest.approx(expected[2], rel=0.02)
    assert len(report["payments_ct"]) == 125 and min(report["payments_ct"].values()) >= 0
    losses_ct = sum(min(payoff_ct, 0) for payoff_ct in report["payoffs_ct"].values())
    assert (losses_ct < 0) == (law == "published")
    halves_ct = report["users_payoff_ct"] - losses_ct
    assert report["utility_payoff_ct"] == pytest.approx(halves_ct, abs=1e-5)
    assert report["users_payoff_ct"] == pytest.approx(expected[2] / 2 * 30 / 3600, rel=0.15)


def outputs(bench):
    return {name: (unit.p_w, unit.q_var) for name, unit in bench.plant.converters.items()}


def forgone_w(bench, name):
    return bench.coordinator.core.inbox.heard[name].body.forgone_w


def test_a_rising_sun_and_a_falling_demand_are_followed():
    with bench_of(metered_street(events=[{"at_s": 0, "kind": "sun", "scale": 0}])) as bench:
        assert outputs(bench.run(15))["pv2"] == pytest.approx((0, 4000), abs=5)
        bench.apply(SunStep(at_s=0, scale=1))
        assert outputs(bench.run(25))["pv2"] == pytest.approx((4000, 3000), abs=10)
        bench.apply(LoadStep(at_s=0, scale=0.25))
        assert outputs(bench.run(15))["pv2"] == pytest.approx((1500, 1000), abs=5)


def test_a_probe_finds_the_sun_that_a_curtailed_inverter_cannot_see():
    with bench_of(metered_street(law={"kind": "bargaining", "probe_s": 60})) as bench:
        p_w, _ = outputs(bench.run(20))["pv3"]
        assert forgone_w(bench, "pv3") == pytest.approx(5000 - p_w, abs=2)
        bench.apply(SunStep(at_s=0, scale=0.98))
        assert forgone_w(bench.run(10), "pv3") == pytest.approx(5000 - p_w, abs=2)
        assert outputs(bench.run(64))["pv3"][0] == pytest.approx(p_w, abs=2)
        assert forgone_w(bench, "pv3") == pytest.approx(4900 - p_w, abs=2)


def test_a_dearer_kvarh_in_the_next_slot_buys_more_q():
    law = {"kind": "bargaining", "slot_s": 3600, "reactive_ct_per_kvarh": [0.5, 6.6]}
    with bench_of(metered_street(law=law, duration_s=60)) as bench:
        bench.clock_offset_s = 12 * 3600 - 20
        cheap_var = outputs(bench.run(19))["pv4"][1]
        assert cheap_var < 710 and outputs(bench.run(15))["pv4"][1] == pytest.approx(3000, abs=5)


def test_a_device_that_ignores_its_setpoints_earns_nothing():
    ignoring = {"at_s": 0, "kind": "device-down", "node": "pv3", "fault": "ignoring"}
    with bench_of(metered_street(events=[ignoring])) as bench:
        payments = bench.run(42).summary()["report"]["payments_ct"]
    assert payments["pv3"] == 0 and payments["pv4"] > 0.01


def test_nodes_fall_back_and_earn_nothing_while_the_utility_is_silent():
    with bench_of(metered_street()) as bench:
        bench.run(10).apply(NodeDown(at_s=0, node="coordinator"))
        before = json.loads(bench.run(10).nodes["pv1"].decision.peer)["body"]["registers"]
        after = json.loads(bench.run(10).nodes["pv1"].decision.peer)["body"]["registers"]
        assert bench.modes()["pv1"] == "fallback"
    assert after == before and after["reactive_kvarh"] > 0


def test_a_node_whose_meter_fails_rides_out_three_readings_and_then_falls_back():
    with bench_of(metered_street()) as bench:
        bench.run(10).plant.meters["pv1"].fault = "silent"
        assert bench.run(3).modes()["pv1"] == "active"
        assert bench.run(1).modes()["pv1"] == "fallback"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (street(2, law="bargaining"), "'pv1' cannot read its site's demand; give it meter: true"),
        (metered_street(law={"kind": "bargaining", "slot_s": 7}), "law.slot_s: must divide a day"),
        (
            metered_street(law={"kind": "bargaining", "energy_ct_per_kwh": [1] * 23}),
            "law.energy_ct_per_kwh: with 23, a price would end within a slot",
        ),
        (metered_street(law={"kind": "bargaining", "energy_ct_per_kwh": -1}), "energy_ct_per_kwh"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        bench_of(keys)


def test_as_real_processes_it_delivers_and_pays_as_in_virtual_time(tmp_path):
    keys = hurried(metered_street(law={"kind": "bargaining", "slot_s": 2}, meters=[]), 0.25)
    keys["inverters"] = keys["inverters"][1:3]
    path = saved(keys, tmp_path / "street.yaml")
    result = voltmesh("demo", path, "--json", "--duration", 12, "--out", tmp_path / "run")
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    with Bench(load_scenario(path)) as bench:
        for name, expected in outputs(bench.run(48)).items():
            unit = summary["final"]["inverters"][name]
            assert (unit["p_w"], unit["q_var"]) == pytest.approx(expected, abs=50)
    with closing(Ledger.open(tmp_path / "run" / "ledger.sqlite")) as ledger:
        paid = [one for slot in ledger.slots(0, math.inf) for one in slot.settlements]
    assert {one.node for one in paid} == {"pv2", "pv3"}
    assert sum(one.payment_ct for one in paid) >= summary["report"]["total_payment_ct"] - 1e-9 > 0
