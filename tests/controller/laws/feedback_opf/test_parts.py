"""feedback-opf piece by piece: the programme, what a message can do, and the settings."""

import math
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from controller.laws import CoordinatorContext, CoordinatorView, Heard
from controller.laws.feedback_opf.coordinator import Coordinator
from controller.laws.feedback_opf.messages import Offer, Report
from controller.laws.feedback_opf.programme import Programme, solve
from protocols.errors import InputError
from protocols.mqtt.messages import Delivery
from simulator.scenario.feeder import derive_settings
from testkit.feedback_opf import LAW, SUBSTATION, overvoltage, placement
from testkit.scenarios import bench_of, built_in, scenario_of, street
from tests.controller.node.rig import Rig


def random_programme(seed, count=24):
    """A chain of inverters, every fourth with a battery, with more limits than join at once."""
    random = np.random.default_rng(seed)
    rating = random.uniform(0.5, 1.5, count)
    rating /= rating.sum()
    distance = np.cumsum(random.uniform(0.005, 0.03, count))
    shared = np.minimum.outer(distance, distance)
    charge = 0.2 * rating * (np.arange(count) % 4 == 0)
    high = np.array([rating * random.uniform(0.6, 1, count), rating, charge])
    return Programme(
        rating=rating,
        low=np.array([0 * rating, -rating, 0 * rating]),
        high=high,
        last=high * [[1], [0], [0]],
        slopes=np.hstack([shared, 0.5 * shared]),
        floor=np.full(count, -0.05),
        ceiling=np.full(count, 0.05),
        group=np.full(count, -1),
        peak=rating,
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_programme_against_scipy_on_the_true_circle(seed):
    programme = random_programme(seed)
    rating = programme.rating

    def cost(powers):
        squares = 0.01 * powers**2 + 0.05 * (powers - programme.last) ** 2
        return 0.05 * powers[2].sum() - powers[0].sum() + (squares / 2 / rating).sum()

    def powers_of(fractions):
        return fractions.reshape(3, -1) * rating

    def room(fractions):
        generated, q, charging = fractions.reshape(3, -1)
        levels = programme.slopes @ np.r_[(generated - charging) * rating, q * rating]
        return np.r_[1 - (generated - charging) ** 2 - q**2, 0.05 - levels, 0.05 + levels]

    theirs = minimize(
        lambda fractions: cost(powers_of(fractions)),
        np.zeros(3 * len(rating)),
        method="SLSQP",
        bounds=np.c_[(programme.low / rating).ravel(), (programme.high / rating).ravel()],
        constraints={"type": "ineq", "fun": room},
        options={"ftol": 1e-9, "maxiter": 300},
    )
    ours = solve(programme)
    assert theirs.success
    assert (programme.high[0] - ours[0]).sum() > 0.01
    assert room((ours / rating).ravel()).min() > -1e-6
    assert -1e-6 < cost(ours) - theirs.fun < 5e-4  # what the polygon gives away


def coordinator_of(keys):
    derived = derive_settings(scenario_of(keys)).coordinator
    return Coordinator(derived, CoordinatorContext(1.0, (0.95, 1.05)))


def hears(coordinator, now_s, **reports):
    inbox = {name: Heard(report, now_s) for name, report in reports.items()}
    return coordinator.step(CoordinatorView(now_s, now_s, inbox))


def between(low, high):
    return st.floats(low, high) | st.sampled_from([low, high])


ANY_POWER = between(-1e12, 1e12) | between(-2e4, 2e4)
ANY_OFFER = st.builds(
    Offer,
    rating_va=between(1e-300, 1e12) | between(500, 2e4),
    available_w=ANY_POWER,
    curtailable=st.booleans(),
    held=st.booleans(),
    charge_w=ANY_POWER.map(abs),
    q_min_var=ANY_POWER.map(lambda power: -abs(power)),
    q_max_var=ANY_POWER.map(abs),
    p_error_w=ANY_POWER,
    q_error_var=ANY_POWER,
)
ANY_VOLTAGES = st.lists(between(0.5, 1.5), min_size=1, max_size=3).map(tuple)
ANY_REPORT = st.builds(
    Report, ANY_VOLTAGES, between(-2e4, 2e4), between(-2e4, 2e4), ANY_OFFER | st.none()
)
ANY_METER = st.builds(Report, ANY_VOLTAGES, ANY_POWER, ANY_POWER)
METERED = street(3, span_km=0.3, meters=[SUBSTATION | {"bus": "0"}])
EVERY_OPTION = LAW | {"equal_shares": True, "export_limit_kw": 10}


@pytest.mark.parametrize("law", [LAW, EVERY_OPTION], ids=["plain", "every-option"])
def test_no_report_stops_the_coordinator_or_gets_another_node_an_order_past_its_rating(law):
    derived = derive_settings(scenario_of(METERED | {"law": law})).coordinator
    honest = Report((1.06,), 7e3, 0.0, Offer(10e3, 7e3, q_min_var=-10e3, q_max_var=10e3))

    @settings(max_examples=60)
    @given(st.lists(st.tuples(ANY_REPORT, ANY_METER), min_size=1, max_size=2))
    def check(cycles):
        coordinator = Coordinator(derived, CoordinatorContext(1.0, (0.95, 1.05)))
        for now_s, (wild, meter) in enumerate(cycles):
            orders = hears(coordinator, now_s, pv1=honest, pv2=wild, substation=meter).direct
            assert abs(orders["pv1"].q_var) <= 10e3
            assert 0 <= (orders["pv1"].p_w or 0) <= 10e3
            assert all(math.isfinite(o.q_var + (o.p_w or 0)) for o in orders.values())

    check()


@pytest.mark.parametrize(
    "wrong", [Report((1.4,), 7e6, 0.0), Report((1.4,), 7.0, 0.0, Offer(10.0, 7.0))]
)
def test_a_report_far_from_the_planned_rating_is_left_out_and_named(wrong):
    coordinator = coordinator_of(street(2, law=LAW))
    for now_s in range(15):
        orders = hears(coordinator, now_s, pv1=Report((1.0,), 7e3, 0.0), pv2=wrong)
    assert list(orders.direct) == ["pv1"]
    assert orders.report["watched_max_pu"] == 1.0
    assert "no orders for pv2" in orders.alarms["unplanned-node"]


def test_with_nobody_heard_nothing_is_ordered_and_no_voltage_is_made_up():
    orders = hears(coordinator_of(street(2, law=LAW)), 0)
    assert (orders.direct, orders.report["watched_max_pu"]) == ({}, None)


def order(seq, body):
    payload = f'{{"format":1,"law":"feedback-opf","boot":"b","seq":{seq},"body":{body}}}'
    return Delivery("voltmesh/s/coordinator/peer/n", payload.encode())


def test_a_wild_order_takes_a_node_no_further_than_its_rating():
    rig = Rig("feedback-opf")
    for seq in range(1, 20):
        setpoint = rig.step(order(seq, '{"q_var":-1e12,"p_w":-1e12}')).setpoint
        assert math.hypot(setpoint.p_limit_w, setpoint.q_var) <= 10e3 + 1e-6
    assert (rig.p_w, rig.q_var) == pytest.approx((0, -10e3), abs=1)


def test_an_order_that_is_repeated_or_stays_the_last_adds_up_to_nothing():
    rig = Rig("feedback-opf")
    rig.step(order(1, '{"q_var":-2000,"p_w":4000}'), cycles=8)
    assert rig.mode == "active"
    assert (rig.p_w, rig.q_var) == pytest.approx((4000, -2000), abs=1)
    assert rig.step().telemetry.reason == "the coordinator is not heard"


def test_the_node_half_loads_no_numerical_library():
    code = "import sys, controller.laws.feedback_opf; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "controller.laws.feedback_opf.node" in loaded
    assert not {"numpy", "scipy", "piqp"} & set(loaded)


def test_a_scenario_without_inverters_runs():
    assert bench_of(overvoltage(inverters=[])).run(2).coordinator is None
    watching = bench_of(overvoltage(inverters=[], meters=[SUBSTATION])).run(2)
    assert watching.coordinator.dispatch.telemetry.report["watched_max_pu"] == 1.03


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (overvoltage({"margin_pu": 0.05}), r"law\.margin_pu: .*make it less than 0\.05"),
        (overvoltage({"export_limit_kw": 100}), r"law\.export_limit_kw: no meter .*source: true"),
        (overvoltage({"export_limit_kw": -1}, meters=[SUBSTATION]), r"law\.export_limit_kw"),
        (overvoltage({"export_meter": "substatoin"}, meters=[SUBSTATION]), "'substation'"),
        (overvoltage({"equal_share": True}), "equal_shares"),
        (placement(0, 401) | {"law": LAW | {"model": "nodes"}}, "past the limit of 320,000"),
        (built_in("dc-380", law=LAW), "DC|AC"),
    ],
    ids=["margin", "no-meter", "negative", "wrong-meter", "misspelt", "too-many", "dc"],
)
def test_bad_settings_are_refused_with_their_place_and_cure(keys, message):
    with pytest.raises(InputError, match=message):
        bench_of(keys)
