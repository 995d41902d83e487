"""Our IEEE 1547 response and OpenDER get the same inputs, and must agree at every step."""

from random import Random

import pytest

from simulator.bench import Bench
from simulator.scenario import load_scenario
from testkit.opender import OpenDer, opender_inverters
from testkit.scenarios import scenario_of, street

RATING_VA = 10_000
CALM = {"sun": 1.0, "limit": None, "q": None, "volts": (1.0,)}


def inverter_of(period_s):
    keys = street(1, available_kw=10, law="none", period_s=period_s, response="ieee-1547")
    keys["inverters"][0]["q_max_kvar"] = 4.4
    plant = scenario_of(keys).build_plant()
    plant.advance(0.0)
    return plant.converters["pv1"]


def play(phases, period_s=1.0):
    """Each phase is a number of steps and what changes. Returns our P and Q at every step."""
    ours = inverter_of(period_s)
    theirs, now, trace = OpenDer(ours, period_s), dict(CALM), []
    theirs.step(RATING_VA, None, None, (1.0,))
    for steps, changes in phases:
        now |= changes
        limit_w, q_var = (now[key] and round(RATING_VA * now[key]) for key in ("limit", "q"))
        for _ in range(steps):
            ours.command("p_limit", limit_w, None)
            ours.command("q", q_var, None)
            ours.sun_scale, ours.voltages_pu = now["sun"], now["volts"]
            ours.advance(period_s, energised=True)
            expected = theirs.step(RATING_VA * now["sun"], limit_w, q_var, now["volts"])
            trace.append((ours.p_w / RATING_VA, ours.q_var / RATING_VA))
            assert (ours.p_w, ours.q_var) == pytest.approx(expected, abs=1), (len(trace), now)
            assert ours.protection.tripped == (theirs.der.der_status == "Trip"), len(trace)
    return trace


def test_a_step_of_q_lags_and_displaces_p():
    trace = play([(3, {"q": 0.0}), (30, {"q": -0.44})])
    assert [-q / 0.44 for _, q in trace[3:8]] == pytest.approx(
        [0.19, 0.49, 0.68, 0.8, 0.88], abs=0.01
    )
    assert trace[-1][0] == pytest.approx(0.898, abs=0.001)


def test_q_control_begins_with_a_ramp():
    assert play([(12, {"q": 0.4}), (2, {"q": None}), (9, {"q": -0.3})])[2][1] == pytest.approx(0.2)


def test_the_limit_itself_ramps():
    powers = [p for p, _ in play([(15, {"sun": 0.5, "limit": 0.3}), (15, {"limit": 1.0})])]
    assert powers[6] == 0.5 > powers[7]
    assert powers[10] == pytest.approx(0.3)


@pytest.mark.parametrize(("sun", "most"), [(0.3, 0.44), (0.1, 0.22), (0.04, 0.0), (0.0, 0.0)])
def test_the_q_range_shrinks_at_low_sun(sun, most):
    assert play([(40, {"sun": sun, "q": -0.44})])[-1][1] == pytest.approx(-most, abs=1e-3)


@pytest.mark.parametrize("volts", [(1.11,), (1.0, 1.11, 1.0), (0.49,)])
def test_output_ceases_at_once_and_returns_at_once(volts):
    trace = play([(20, {"q": 0.2}), (1, {"volts": volts}), (2, {"volts": (1.09,)})])
    assert trace[20] == (0, 0)
    assert trace[21] == pytest.approx(trace[19], abs=1e-3)


@pytest.mark.parametrize(("volts", "after_s"), [(1.11, 13), (1.21, 1), (0.87, 21), (0.49, 2)])
def test_after_a_trip_it_waits_and_then_ramps(volts, after_s):
    phases = [(after_s, {"volts": (volts,)}), (50, {"volts": (1.06,)}), (620, {"volts": (1.0,)})]
    powers = [p for p, _ in play(phases)][after_s + 50 :]
    assert (powers[298], powers[448], powers[-1]) == pytest.approx((0, 0.5, 1))


@pytest.mark.parametrize(("seed", "period_s"), [(1, 1.0), (2, 1.0), (3, 0.25), (4, 2.0), (5, 10.0)])
def test_any_sequence_of_inputs(seed, period_s):
    draw = Random(seed)
    choices = {
        "sun": lambda: draw.choice([0.0, 0.03, 0.12, draw.random(), 1.0]),
        "limit": lambda: draw.choice([None, 0.0, draw.random()]),
        "q": lambda: draw.choice([None, *(draw.uniform(-0.6, 0.6) for _ in range(5))]),
        "volts": lambda: (draw.choices([1.0, 1.04, 1.08, 1.12, 0.87], [9, 9, 1, 1, 1])[0],),
    }
    keys = draw.choices(list(choices), k=120)
    trace = play([(draw.randint(1, 12), {key: choices[key]()}) for key in keys], period_s)
    assert len(set(trace)) > 20


def test_one_inverter_can_keep_the_plain_lag():
    keys = street(2, law="none", response="ieee-1547", source_voltage_pu=1.11)
    keys["inverters"][1]["response"] = "lag"
    plant = scenario_of(keys).build_plant()
    for time_s in range(3):
        plant.advance(time_s)
    assert [unit.p_w for unit in plant.converters.values()] == [0, 7000]
    assert plant.converters["pv1"].curtailed_w == 7000


def test_feedback_opf_holds_the_band_with_openders_inverters():
    def run(**keys):
        scenario = load_scenario("overvoltage", law="feedback-opf", duration_s=90, **keys)
        with Bench(scenario) as bench:
            while not bench.is_done:
                bench.step()
            return bench.summary()

    with opender_inverters(1.0):
        theirs = run()
    assert theirs["final"]["voltage_max_pu"] == pytest.approx(1.05, abs=0.002)
    ours = run(response="ieee-1547")
    assert ours["seconds_out_of_band"] == pytest.approx(theirs["seconds_out_of_band"], abs=2)
    assert ours["final"]["curtailed_w"] == pytest.approx(theirs["final"]["curtailed_w"], rel=0.02)
