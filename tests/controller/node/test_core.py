import math
import re
from decimal import Decimal
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import json
from msgspec.structs import replace

from controller.laws import Proposal, Setpoint
from controller.node.modes import TRANSITIONS, Situation
from protocols.device import RELEASED, Measurement
from protocols.mqtt.messages import Delivery
from testkit.support import ROOT
from tests.controller.node.rig import CONSENSUS, Rig, Scripted, command

SCRIPTED = "tests.controller.node.rig:Scripted"


def talking(cycles=20):
    rig = Rig(CONSENSUS)
    for _ in range(cycles):
        rig.step(rig.peer())
    assert rig.mode == "active"
    return rig


def test_the_documented_transition_table_is_the_one_in_use():
    text = (ROOT / "docs/install/safety.md").read_text()
    rows = re.findall(r"^\| ([a-z ]+) \|[^|]+\| `([a-z-]+)`([^|]*)\|$", text, re.MULTILINE)
    documented = {
        situation: (mode, {other: other for other in re.findall("`([a-z-]+)`", rest)})
        for situation, mode, rest in rows
    }
    assert list(documented.items()) == [(item.value, TRANSITIONS[item]) for item in Situation]


def test_silent_neighbours_lead_to_the_curve_and_back_without_a_bump():
    rig = talking()
    trace = [rig.q_var] + [rig.step().setpoint.q_var for _ in range(30)]
    assert (rig.mode, trace[-1]) == ("fallback", pytest.approx(-2200, abs=5))
    assert rig.events[-1].reason == "no neighbour is heard"
    trace += [rig.step(rig.peer()).setpoint.q_var for _ in range(30)]
    assert (rig.mode, trace[-1]) == ("active", pytest.approx(trace[0], abs=5))
    # No step is larger than the law's own, which is half of the way.
    assert max(abs(b - a) for a, b in pairwise(trace)) <= 0.55 * abs(trace[0] + 2200)


def test_a_neighbour_that_is_heard_now_and_then_does_not_make_the_mode_flap():
    rig = talking()
    for cycle in range(300):
        rig.step(*[rig.peer()] * (cycle % 12 == 0))
    assert rig.modes[-2:] == ["active", "fallback"]
    assert len(rig.modes) == 2


def test_a_few_missed_readings_are_ridden_out_and_more_leave_the_device_to_its_timer():
    rig = talking()
    actions = [rig.step(measurement=None, device_error="no route").action for _ in range(5)]
    assert actions == ["hold"] * 3 + ["abandon"] * 2
    assert (rig.mode, rig.events[-1].reason) == ("no-device", "no route")
    assert rig.decision.telemetry.p_w is None
    assert rig.decision.peer is None


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"phase_voltages_v": (400.0,) * 3}, "does not fit nominal_voltage_v"),
        ({"phase_voltages_v": (230.0, math.nan, 230.0)}, "does not fit"),
        ({"phase_voltages_v": ()}, "no reading"),
        ({"q_var": None}, "no reading"),
        ({"p_w": 1e6}, "implausible"),
        ({"q_var": math.inf}, "implausible"),
        ({"frequency_hz": 500.0}, "implausible"),
        ({"tripped": True}, "tripped"),
    ],
)
def test_a_reading_that_cannot_be_believed_stops_control_with_its_cause(change, cause):
    rig = talking()
    decision = rig.step(cycles=7, measurement=replace(rig.reading(), **change))
    assert (decision.action, decision.setpoint, rig.mode) == ("abandon", RELEASED, "no-device")
    assert cause in rig.core.standing.alarms["bad-readings"]


def test_readings_that_do_not_move_with_the_setpoint_are_frozen_until_they_move():
    rig = Rig()
    rig.step(cycles=3)  # it shows that its readings can change every cycle
    decision = rig.step(cycles=20, measurement=rig.reading())
    assert (decision.action, rig.mode) == ("abandon", "no-device")
    assert "frozen" in rig.core.standing.alarms["bad-readings"]
    rig.step(cycles=2)
    assert rig.mode == "active"


def test_a_quiet_grid_is_no_fault():
    rig = Rig()
    rig.step(cycles=30)
    decision = rig.step(cycles=1000, measurement=rig.reading())
    assert (rig.modes, decision.action, decision.telemetry.alarms) == (["active"], "write", ())


def test_a_setpoint_that_is_not_followed_is_asserted_again_and_then_reported():
    rig = Rig()
    rig.follows = False
    seen = [(d.action, d.telemetry.alarms) for d in (rig.step() for _ in range(15))]
    assert seen.index(("reassert", ())) < seen.index(("write", ("not-followed",)))


def test_a_restarted_node_takes_over_from_the_measured_state():
    rig = Rig()
    rig.q_var = -2000.0
    assert -2200 <= rig.step().setpoint.q_var <= -2000


def test_the_night_is_quiet_even_when_the_inverter_stops_answering():
    rig = talking()
    rig.step(cycles=3, measurement=Measurement(asleep=True))
    rig.step(cycles=100, measurement=None, device_error="refused")
    rig.step(rig.peer())
    assert [event.name for event in rig.events] == ["active", "asleep", "active"]


def fail(_):
    raise ZeroDivisionError("oops")


@pytest.mark.parametrize(
    "script",
    [
        fail,
        lambda _: Proposal(Setpoint(q_var=math.nan)),
        lambda _: None,
        lambda _: Proposal(Setpoint(q_var=1.0), message=object()),
    ],
)
def test_a_failing_law_falls_back_with_an_alarm_and_gets_another_chance(script, monkeypatch):
    rig = Rig(SCRIPTED)
    rig.step(cycles=5)
    with monkeypatch.context() as patch:
        patch.setattr(Scripted, "script", staticmethod(script))
        decision = rig.step(cycles=30)
    assert (rig.mode, decision.telemetry.alarms) == ("fallback", ("law-failed",))
    assert decision.setpoint.q_var == pytest.approx(-2200, abs=5)
    assert rig.step(cycles=12).telemetry.alarms == ()
    assert rig.modes == ["active", "fallback", "active"]


def test_the_gate_holds_a_law_that_pushes_a_high_voltage_up():
    decision = Rig(SCRIPTED, voltage_pu=1.12).step(cycles=5)
    assert (decision.setpoint.q_var, decision.telemetry.limited) == (0, ("voltage",))


def test_each_kind_of_bad_peer_message_is_dropped_and_counted():
    rig = talking()
    old, newest = rig.peer(pull=9), rig.peer()
    topic = newest.topic
    rig.step(
        newest,
        newest,
        old,
        rig.peer(pull=9, retained=True),
        rig.peer(pull=9, law="bargaining"),
        rig.peer(pull=9, format=2),
        rig.peer(pull=math.nan),
        rig.peer(pull=1e300),
        rig.peer(curvature=-1),
        Delivery(topic, b"\xff"),
        Delivery(topic, b"[" * 50_000),
        Delivery(topic, b" " * 70_000),
    )
    assert rig.core.inbox.dropped == {
        "duplicate": 1,
        "reordered": 1,
        "retained": 1,
        "foreign": 2,
        "malformed": 5,
        "oversized": 1,
    }
    assert rig.core.inbox.heard["other"].body.shares["n"].pull == -1


@given(st.lists(st.binary(max_size=200)), st.sampled_from(["other/peer", "n/command"]))
def test_no_bytes_on_any_topic_disturb_the_node(payloads, leaf):
    noisy, quiet = Rig(CONSENSUS, commands=True), Rig(CONSENSUS, commands=True)
    junk = [Delivery(f"voltmesh/s/{leaf}", payload) for payload in payloads]
    assert noisy.step(*junk, noisy.peer()).setpoint == quiet.step(quiet.peer()).setpoint


def test_a_wild_but_finite_value_moves_one_ramp_step_and_is_soon_forgotten():
    rig = talking()
    settled_var = rig.q_var
    assert rig.step(rig.peer(pull=1e12)).setpoint.q_var <= settled_var + 2500
    for _ in range(15):
        rig.step(rig.peer())
    assert rig.q_var == pytest.approx(settled_var, abs=5)


def test_a_wild_sequence_number_shuts_the_true_sender_out_only_for_a_while():
    rig = talking()
    rig.step(rig.peer(seq=2**60))
    for _ in range(25):
        rig.step(rig.peer())
    assert rig.mode == "active"


def test_a_neighbour_that_restarts_is_heard_at_once():
    rig = talking()
    rig.step(rig.peer(pull=-2, boot="new", seq=1))
    assert rig.core.inbox.heard["other"].body.shares["n"].pull == -2


def test_a_jump_of_the_wall_clock_changes_no_decision():
    steady, jumping = Rig(CONSENSUS), Rig(CONSENSUS)
    for cycle in range(60):
        jumping.clock_offset_s = (-1) ** cycle * 1e8 * cycle
        one, other = (rig.step(*[rig.peer()] * (cycle % 30 < 15)) for rig in (steady, jumping))
        assert (one.setpoint, one.action, one.peer) == (other.setpoint, other.action, other.peer)
    assert steady.modes == jumping.modes
    assert "fallback" in steady.modes


def on_a_bench_supply():
    """The law steers by the meter's 1.05 p.u., so it asks to absorb."""
    meter = {"url": "tcp://127.0.0.1", "unit": 2, "nominal_voltage_v": 400, "use_voltage": True}
    return Rig(meter=meter), Measurement((420.0,))


@pytest.mark.parametrize(("own_pu", "absorbs"), [(1.0, True), (0.85, False)])
def test_the_hard_limits_also_hold_at_a_terminal_that_the_law_does_not_see(own_pu, absorbs):
    rig, meter = on_a_bench_supply()
    rig.voltage_pu = own_pu
    telemetry = rig.step(meter=meter, cycles=5).telemetry
    assert (telemetry.mode, telemetry.voltage_pu) == ("active", 1.05)
    assert (rig.q_var < 0, "voltage" in telemetry.limited) == (absorbs, not absorbs)


def test_a_wrong_nominal_voltage_stops_control_even_where_a_meter_gives_the_voltage():
    rig, meter = on_a_bench_supply()
    rig.voltage_pu = 120 / 230
    assert "120 V does not fit nominal_voltage_v: 230" in rig.step(meter=meter).telemetry.reason


class UnprintableError(Exception):
    def __str__(self):
        raise ValueError


def raising(error):
    def script(_):
        raise error

    return script


@pytest.mark.parametrize(
    ("script", "mode"),
    [
        (lambda _: Proposal(Setpoint(q_var=np.float64(100))), "active"),
        (lambda _: Proposal(Setpoint(np.int64(6000), None, np.float32(100))), "active"),
        (lambda _: Proposal(Setpoint(q_var=Decimal(100)), {"v": np.ones(2)}), "active"),
        (lambda _: Proposal(Setpoint(q_var=100), alarms={1: "\ud800"}), "active"),
        (lambda _: Proposal(None, reason=object()), "fallback"),
        (lambda _: Proposal(None, reason=np.str_("\ud800")), "fallback"),
        (lambda _: Proposal(Setpoint(q_var=np.ones(2))), "fallback"),
        (lambda _: Proposal(Setpoint(q_var="")), "fallback"),
        (lambda _: Proposal(Setpoint(q_var=[])), "fallback"),
        (lambda _: Proposal(SimpleNamespace(q_var=1.0)), "fallback"),
        (lambda _: Proposal(Setpoint(q_var=1.0), alarms=["x"]), "fallback"),
        (raising(SystemExit(3)), "fallback"),
        (raising(UnprintableError()), "fallback"),
    ],
)
def test_whatever_a_law_returns_the_decision_can_be_sent(script, mode, monkeypatch):
    monkeypatch.setattr(Scripted, "script", staticmethod(script))
    rig = Rig(SCRIPTED)
    assert json.encode(rig.step())
    assert rig.mode == mode


def test_volt_watt_answers_the_highest_phase_and_an_alarm_names_it():
    rig = Rig({"kind": "volt-var", "volt_watt": True})
    for _ in range(60):
        rig.step(measurement=replace(rig.reading(), phase_voltages_v=(227.0, 227.0, 255.0)))
    assert rig.p_w < 10
    assert "phase L3 is at 255.0 V" in rig.core.standing.alarms["phase-voltage"]


def test_generation_can_be_stopped_with_one_phase_too_low_and_one_too_high():
    rig = Rig(commands=True)
    for orders in ([], [command(id="a", action="set", p_w=0)], []):
        rig.step(*orders, measurement=replace(rig.reading(), phase_voltages_v=(200.1, 230, 257.6)))
    assert (rig.results[0].ok, rig.p_w) == (True, 0)


@pytest.mark.parametrize(
    ("voltages_pu", "asked_var", "ends_at_var"),
    [((0.8, 0.8), -3000, -3000), ((0.8, 0.801), -3000, 0), ((1.2, 1.2), 3000, 0)],
)
def test_a_law_can_lift_only_the_lower_limit_and_only_for_a_reading_that_stands_still(
    voltages_pu, asked_var, ends_at_var, monkeypatch
):
    proposal = Proposal(Setpoint(q_var=asked_var), stuck_low=True)
    monkeypatch.setattr(Scripted, "script", staticmethod(lambda view: proposal))
    rig = Rig(SCRIPTED)
    for rig.voltage_pu in 3 * voltages_pu:
        rig.step()
    assert rig.q_var == ends_at_var
