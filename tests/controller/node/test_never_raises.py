"""One node on the bench, judged by what its inverter really delivers."""

from itertools import pairwise

import pytest

from simulator.plant import events
from simulator.plant.behaviour import Behaviour
from testkit.scenarios import bench_of, street

STEP_W = 2500 + 1
VOLT_WATT = {"kind": "volt-var", "volt_watt": True}


class House:
    """A 10 kVA inverter in 9 kW of sun, with no lag, on a stiff grid."""

    def __init__(self, voltage_pu=1.0, law=VOLT_WATT, limits=None, **inverter):
        keys = street(1, available_kw=9, span_km=0.001, law=law, lag_s=0)
        keys |= {"source_voltage_pu": voltage_pu, "node": {"commands": True, "limits": limits}}
        keys["inverters"][0] |= inverter
        self.bench = bench_of(keys)
        self.node, self.device = self.bench.nodes["pv1"], self.bench.plant.device("pv1")

    def run(self, cycles):
        """The output before, and after each cycle."""
        return [self.device.p_w, *(self.bench.run(1) and self.device.p_w for _ in range(cycles))]

    def send(self, action, **values):
        self.bench.apply(events.OperatorCommand(at_s=0, node="pv1", action=action, **values))
        for _ in range(2):
            if results := self.bench.run(1).nodes["pv1"].decision.results:
                return results[0]
        raise AssertionError("no answer")

    def set_voltage(self, voltage_pu):
        self.bench.apply(events.SourceStep(at_s=0, voltage_pu=voltage_pu))
        self.run(1)

    def through(self, event, cycles, after=20):
        self.bench.apply(event)
        trace = self.run(cycles)
        self.bench.apply(event, begins=False)
        return trace + self.run(after)


def largest_step(trace):
    return max(abs(after - before) for before, after in pairwise(trace))


def test_refused_q_writes_do_not_hold_up_p():
    house = House(1.04, behaviour={"refuses": ["q"]})
    house.run(5)
    assert house.send("set", p_w=0, q_var=-1000).ok
    assert house.run(5)[-1] == 0
    assert "write-failed" in house.node.core.standing.alarms


@pytest.mark.parametrize(("voltage_pu", "ends_at_w"), [(1.0, 9000), (1.105, 0)])
def test_the_end_of_a_p_target_is_a_ramp_and_waits_for_the_voltage(voltage_pu, ends_at_w):
    house = House(voltage_pu, battery={"capacity_kwh": 10, "soc_pct": 100})
    house.run(60)
    assert house.send("set", p_w=0, hold_s=10).ok
    trace = house.run(60)
    assert largest_step(trace) <= STEP_W
    assert trace[-1] == pytest.approx(ends_at_w, abs=1)
    assert max(trace) <= max(trace[0], ends_at_w + 1)


@pytest.mark.parametrize("timer", ["own", "none", "restarts"])
@pytest.mark.parametrize(
    "outage",
    [
        events.DeviceDown(at_s=0, node="pv1"),
        events.NodeDown(at_s=0, node="pv1"),
        events.NodeDown(at_s=0, node="pv1", stopped=True),
        events.NodeDown(at_s=0, node="pv1", frozen=True),
    ],
)
def test_an_outage_above_the_hard_limit_lifts_no_limit(outage, timer):
    house = House(1.105, behaviour={"timer": timer})
    house.run(60)
    assert max(house.through(outage, 15)) < 5


@pytest.mark.parametrize("timer", ["own", "none", "restarts"])
def test_a_leftover_is_released_along_the_ramp_after_a_restart(timer):
    house = House(1.105, law={**VOLT_WATT, "volt_watt_response_s": 0}, behaviour={"timer": timer})
    house.run(60)
    house.bench.apply(outage := events.NodeDown(at_s=0, node="pv1"))
    house.set_voltage(1.0)
    house.bench.apply(outage, begins=False)
    trace = house.run(40)
    assert (largest_step(trace) <= STEP_W, trace[-1]) == (True, 9000)
    assert house.device.held("p_limit") is None


@pytest.mark.parametrize("timer", ["own", "none", "restarts"])
@pytest.mark.parametrize(("voltage_pu", "is_released"), [(1.09, True), (1.105, False)])
def test_bad_readings_end_in_a_release_unless_the_last_voltage_was_too_high(
    timer, voltage_pu, is_released
):
    house = House(voltage_pu, behaviour={"timer": timer})
    house.run(60)
    house.bench.apply(events.BehaviourChange(at_s=0, behaviour=Behaviour(stuck_voltage_pu=2.0)))
    assert largest_step(house.run(15)) <= STEP_W
    held = [house.device.held(control) for control in ("p_limit", "q")]
    assert [value is None for value in held] == [is_released] * 2


def test_a_standing_limit_holds_through_an_overvoltage_a_crash_and_a_stop():
    house = House(1.07, behaviour={"standing_limit_pct": 40})
    trace = house.run(20)
    house.set_voltage(1.095)
    trace += house.run(40)
    assert trace[-1] == pytest.approx(1250, abs=50)
    trace += house.through(events.NodeDown(at_s=0, node="pv1"), 60)
    house.bench.apply(events.NodeDown(at_s=0, node="pv1", stopped=True))
    trace += house.run(60)
    assert max(trace) == trace[-1] == 4000


@pytest.mark.parametrize(("action", "values"), [("pause", {}), ("set", {"p_w": 0})])
def test_a_stop_that_would_raise_a_voltage_past_its_limit_is_refused(action, values):
    house = House(battery={"capacity_kwh": 50}, available_kw=0)
    house.run(2)
    assert house.send("set", p_w=-5000, hold_s=100).ok
    house.run(5)
    house.set_voltage(1.11)
    answer = house.send(action, **values)
    assert not answer.ok
    assert "1.110 p.u. is above the hard limit of 1.1" in answer.reason
    house.set_voltage(1.05)
    assert house.send(action, **values).ok
    assert house.run(5)[-1] == 0


def test_a_pause_ramps_on_past_the_node_file_s_own_limit():
    house = House(1.03, limits={"p_max_kw": 3})
    assert house.run(10)[-1] == 3000
    house.bench.apply(events.OperatorCommand(at_s=0, node="pv1", action="pause"))
    trace = house.run(10)
    assert (largest_step(trace) <= STEP_W, trace[-1]) == (True, 9000)


def on_the_circle(q_var, **inverter):
    """10 kW of sun, of which Q leaves 4,359 W. The device takes no P limit any more."""
    house = House(law="none", available_kw=10, behaviour={"refuses": ["p_limit"]}, **inverter)
    house.run(2)
    assert house.send("set", q_var=q_var, hold_s=100).ok
    assert house.run(40)[-1] == pytest.approx(4359, abs=1)
    return house


@pytest.mark.parametrize("q_var", [9000, -9000])
@pytest.mark.parametrize("ending", ["release", "bad readings"])
def test_q_leaves_the_circle_no_faster_than_p_may_rise(q_var, ending):
    house = on_the_circle(q_var)
    if ending == "release":
        house.bench.apply(events.OperatorCommand(at_s=0, node="pv1", action="release"))
    else:
        house.bench.apply(events.BehaviourChange(at_s=0, behaviour=Behaviour(stuck_voltage_pu=2.0)))
    trace = house.run(15)
    assert (largest_step(trace) <= STEP_W, trace[-1]) == (True, 10_000)


def test_above_the_hard_limit_q_makes_room_only_for_a_p_that_is_held():
    house = on_the_circle(9000)
    house.set_voltage(1.105)
    assert house.send("set", q_var=-1000).ok
    assert max(house.run(10)) == pytest.approx(4359, abs=1)
    house.bench.apply(events.BehaviourChange(at_s=0, behaviour=Behaviour(refuses=())))
    assert max(house.run(10)) == pytest.approx(4359, abs=1)
    assert house.device.q_var == -1000


def test_a_stop_above_the_hard_limit_sees_that_a_lagging_q_still_holds_p():
    house = on_the_circle(9000, lag_s=3)
    house.send("set", q_var=5000, hold_s=100)
    house.run(3)
    house.set_voltage(1.105)
    held_var = house.device.held("q")
    house.bench.apply(events.NodeDown(at_s=0, node="pv1", stopped=True))
    house.run(1)
    assert 5000 <= house.device.held("q") == held_var < house.device.q_var


def test_a_target_starts_from_the_output_when_a_standing_limit_has_just_ended():
    house = House(battery={"capacity_kwh": 10, "soc_pct": 100})
    limit = events.BehaviourChange(at_s=0, behaviour=Behaviour(standing_limit_pct=40))
    assert house.through(limit, 2, after=1)[-2:] == [4000, 9000]
    house.bench.apply(events.OperatorCommand(at_s=0, node="pv1", action="set", p_w=0))
    trace = house.run(10)
    assert (largest_step(trace) <= STEP_W, trace[-1]) == (True, 0)


def test_another_s_limit_is_kept_though_ours_has_just_passed_that_value():
    house = House(law="none")
    house.run(2)
    house.send("set", p_w=0)
    assert 6500 in [house.device.p_w, *house.run(4)]
    house.bench.apply(events.BehaviourChange(at_s=0, behaviour=Behaviour(standing_limit_pct=65)))
    house.run(2)
    trace = house.run(90)
    assert (largest_step(trace) <= STEP_W, min(trace), trace[-1]) == (True, 0, 6500)


def test_a_gap_in_q_does_not_keep_p_from_being_written_again():
    house = House(law="none", behaviour={"timer": "none"})
    house.run(2)
    house.bench.apply(ignoring := events.DeviceDown(at_s=0, node="pv1", fault="ignoring"))
    house.send("set", p_w=0, q_var=-2000, hold_s=100)
    house.run(3)
    house.bench.apply(ignoring, begins=False)
    house.bench.apply(events.BehaviourChange(at_s=0, behaviour=Behaviour(refuses=("q",))))
    assert house.run(10)[-1] == 0


def test_a_raised_limit_that_got_lost_is_written_again_but_ever_more_seldom(monkeypatch):
    house = House(law="none", behaviour={"timer": "none"})
    house.run(2)
    house.send("set", p_w=3000, hold_s=3000)
    house.run(5)
    house.bench.apply(ignoring := events.DeviceDown(at_s=0, node="pv1", fault="ignoring"))
    house.send("set", p_w=5000, hold_s=3000)
    assert house.run(15)[-1] == 3000
    house.bench.apply(ignoring, begins=False)
    assert house.run(20)[-1] == 5000
    writes = []
    monkeypatch.setattr(house.device, "command", lambda *written: writes.append(written))
    house.run(600)
    assert len(writes) <= 5


def test_q_does_not_add_to_the_jump_when_another_s_limit_ends():
    house = House(law="none", available_kw=10)
    house.run(2)
    assert house.send("set", p_w=500, q_var=-9900, hold_s=100).ok
    house.run(10)
    house.bench.apply(outage := events.NodeDown(at_s=0, node="pv1"))
    limit = events.BehaviourChange(at_s=0, behaviour=Behaviour(standing_limit_pct=2))
    assert house.through(limit, 2, after=0)[-1] == 200
    house.bench.apply(outage, begins=False)
    trace = house.run(10)
    assert trace[1] <= 1411 + STEP_W  # the circle leaves 1,411 W beside that Q
    assert (largest_step(trace[1:]) <= STEP_W, trace[-1]) == (True, 10_000)


def test_a_q_that_the_device_ignores_does_not_cut_p_in_one_step():
    house = House(law="none", behaviour={"refuses": ["p_limit"]})
    house.run(2)
    assert house.send("set", q_var=-1000, hold_s=100).ok
    house.bench.apply(ignoring := events.DeviceDown(at_s=0, node="pv1", fault="ignoring"))
    house.send("set", q_var=-9900, hold_s=100)
    assert house.run(6)[-1] == 9000
    house.bench.apply(ignoring, begins=False)
    house.bench.apply(events.BehaviourChange(at_s=0, behaviour=Behaviour(refuses=())))
    trace = house.run(10)
    assert largest_step(trace) <= STEP_W
    assert trace[-1] == pytest.approx(1411, abs=1)


@pytest.mark.parametrize(("values", "output"), [({"q_var": 4000}, "q_var"), ({"p_w": 8000}, "p_w")])
def test_a_late_device_s_old_output_is_not_put_back_above_the_hard_limit(values, output):
    house = House(
        law="none", available_kw=1, battery={"capacity_kwh": 50}, behaviour={"dead_time_s": 20}
    )
    house.run(2)
    assert house.send("set", **values, hold_s=100).ok
    house.run(30)
    assert house.send("pause").ok
    house.run(10)
    house.set_voltage(1.105)
    assert house.send("resume").ok
    assert house.send("set", **dict.fromkeys(values, -1000), hold_s=100).ok
    trace = [getattr(house.bench.run(1).plant.device("pv1"), output) for _ in range(60)]
    released = trace[trace.index(0) :]  # then the sun's 1,000 W come back along the ramp
    assert (trace[0], max(released), trace[-1]) == (
        *values.values(),
        1000 * ("p_w" in values),
        -1000,
    )
