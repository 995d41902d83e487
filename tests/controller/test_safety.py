import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from controller.limits import Limits
from controller.safety import Gate
from protocols.device import RELEASED, DeviceInfo, Measurement, Ratings, Setpoint

RATING_VA, STEP, SLACK = 10_000.0, 2_500.0, 1e-6
SOLAR = DeviceInfo(ratings=Ratings(RATING_VA, RATING_VA), controls=("p_limit", "q"))
BATTERY = DeviceInfo(
    ratings=Ratings(RATING_VA, RATING_VA, charge_max_w=6_000), controls=("p_limit", "p_set", "q")
)
DC = DeviceInfo("dc-converter", ratings=Ratings(RATING_VA, RATING_VA), controls=("voltage",))


def measured(voltage_pu=1.0, p_w=0.0, q_var=0.0):
    return Measurement((230 * voltage_pu,) * 3, p_w, q_var)


def admit(request, previous=RELEASED, reading=None, device=SOLAR, dt_s=1.0, **limits):
    return Gate(device, Limits(**limits), 230).admit(request, previous, reading or measured(), dt_s)


wish = st.none() | st.floats(-2e4, 2e4) | st.floats()
requests = st.builds(Setpoint, wish, wish, wish, st.none())
readings = st.builds(
    measured, st.floats(0.8, 1.2), st.floats(0, 0.7 * RATING_VA), st.floats(-7_000, 7_000)
)
limit_keys = st.fixed_dictionaries(
    {},
    optional={
        "q_max_kvar": st.floats(0, 12),
        "p_max_kw": st.floats(0, 12),
        "rating_kva": st.floats(1, 12),
    },
)


def walk(device, limits, steps):
    gate, previous = Gate(device, Limits(**limits), 230), RELEASED
    for request, reading in steps:
        setpoint = gate.admit(request, previous, reading, 1.0).setpoint
        yield previous, setpoint, reading
        previous = setpoint


@settings(max_examples=400)
@given(st.sampled_from([SOLAR, BATTERY]), limit_keys, st.lists(st.tuples(requests, readings)))
def test_nothing_gets_past_the_rating_the_limits_or_the_ramp(device, limits, steps):
    rating_va = min(RATING_VA, 1e3 * limits.get("rating_kva", math.inf))
    for previous, setpoint, _ in walk(device, limits, steps):
        is_taking_over_q = previous.q_var is None and setpoint.q_var is not None
        assert setpoint.p_limit_w is None or setpoint.p_set_w is None
        p_w, q_var = setpoint.p_limit_w or setpoint.p_set_w or 0.0, setpoint.q_var or 0.0
        assert math.hypot(p_w, q_var) <= rating_va + 1e-3
        assert abs(q_var) <= 1e3 * limits.get("q_max_kvar", math.inf)
        assert (-6_000 if setpoint.p_set_w else 0) <= p_w <= 1e3 * limits.get("p_max_kw", math.inf)
        for control, value in setpoint.by_control().items():
            before = previous.by_control()[control]
            is_cut_by_q = is_taking_over_q and math.hypot(p_w, q_var) > rating_va - 1e-3
            if value is not None and before is not None and not is_cut_by_q:
                assert abs(value - before) <= 0.25 * rating_va + 1e-3
        if setpoint.q_var is None:
            assert not previous.q_var  # it was ramped to zero before it was let go


@settings(max_examples=400)
@given(st.sampled_from([SOLAR, BATTERY]), st.lists(st.tuples(requests, readings)))
def test_a_voltage_past_its_hard_limit_is_never_pushed_further_out(device, steps):
    for previous, setpoint, reading in walk(device, {}, steps):
        voltage_pu = reading.phase_voltages_v[0] / 230
        outward = 1 if voltage_pu > 1.1001 else -1 if voltage_pu < 0.8799 else 0
        if setpoint.q_var is not None:
            q_from = reading.q_var if previous.q_var is None else previous.q_var
            assert outward * (setpoint.q_var - q_from) <= SLACK
        if setpoint.p_set_w is not None and previous.p_set_w is not None:
            assert outward * (setpoint.p_set_w - previous.p_set_w) <= 1e-3
        if outward > 0 and previous.p_limit_w is not None and setpoint.p_set_w is None:
            assert setpoint.p_limit_w is not None
            assert setpoint.p_limit_w <= previous.p_limit_w


@given(st.lists(st.tuples(wish, st.floats(0.8, 1.2)), min_size=1))
def test_a_voltage_setpoint_stays_in_its_limits_and_ramp(steps):
    steps = [(Setpoint(voltage_v=asked), measured(voltage_pu)) for asked, voltage_pu in steps]
    for previous, setpoint, _ in walk(DC, {}, steps):
        if setpoint.voltage_v is not None:
            assert 0.88 * 230 - SLACK <= setpoint.voltage_v <= 1.1 * 230 + SLACK
            assert (
                abs(setpoint.voltage_v - (previous.voltage_v or setpoint.voltage_v)) <= 4.6 + SLACK
            )


def test_an_allowed_request_passes_untouched():
    request = Setpoint(p_limit_w=4_000, q_var=-1_000)
    verdict = admit(request, reading=measured(p_w=5_000))
    assert (verdict.setpoint, verdict.limited) == (request, ())


@pytest.mark.parametrize(("dt_s", "step"), [(1, STEP), (0.1, STEP / 10)])
def test_the_first_step_starts_from_the_measured_state(dt_s, step):
    verdict = admit(Setpoint(q_var=9_000), reading=measured(q_var=-3_000), dt_s=dt_s)
    assert (verdict.setpoint.q_var, verdict.limited) == (-3_000 + step, ("ramp",))


@pytest.mark.parametrize("bad", [math.nan, math.inf, -math.inf, "much", 10**400])
def test_a_value_that_is_no_finite_number_keeps_the_setpoint_in_force(bad):
    verdict = admit(Setpoint(q_var=bad), Setpoint(q_var=500.0))
    assert (verdict.setpoint, verdict.limited) == (Setpoint(q_var=500.0), ("not-finite",))


def test_at_the_circle_p_gives_way_to_q():
    previous = Setpoint(p_limit_w=8_000, q_var=-6_000)
    verdict = admit(Setpoint(8_000, None, -8_000), previous, measured(p_w=8_000, q_var=-6_000))
    assert verdict.setpoint == Setpoint(p_limit_w=6_000, q_var=-8_000)


def test_a_device_without_a_rating_is_not_steered_until_the_file_gives_one():
    unrated, request = DeviceInfo(controls=("q",)), Setpoint(q_var=100)
    assert admit(request, device=unrated).setpoint == RELEASED
    assert admit(request, device=unrated, rating_kva=5).setpoint == request


def test_without_a_measurement_nothing_moves():
    previous = Setpoint(q_var=500.0)
    assert admit(Setpoint(q_var=0), previous, Measurement()).setpoint == previous


@pytest.mark.parametrize(
    ("request_", "reading", "limits"),
    [
        (Setpoint(q_var=-1_000), measured(1.11, q_var=-4_000), {"q_max_kvar": 1}),
        (Setpoint(p_set_w=0), measured(1.11, p_w=-5_000), {"charge_max_kw": 0}),
    ],
)
def test_above_the_hard_limit_a_device_that_absorbs_past_our_limits_is_left_alone(
    request_, reading, limits
):
    verdict = admit(request_, reading=reading, device=BATTERY, **limits)
    assert (verdict.setpoint, verdict.limited) == (RELEASED, ("voltage",))
