"""Slow readings, dead time, and laws that are tuned too hot."""

import math

import pytest

from controller.laws import Proposal, Setpoint
from simulator.bench import Bench
from simulator.plant import events
from simulator.plant.behaviour import Behaviour
from simulator.scenario import load_scenario
from testkit.scenarios import bench_of, street
from tests.controller.node.rig import Scripted

SCRIPTED = "tests.controller.node.rig:Scripted"


def far_house(law, **keys):
    """Its whole rating moves its voltage by about 0.1 p.u."""
    return bench_of(street(1, available_kw=3, span_km=5, law=law, **keys))


def watch(bench, cycles, axis="q_var"):
    """The widest span of any output, as a fraction of its rating; and the modes and alarms."""
    units, trace, said = bench.plant.converters.values(), [], set()
    for _ in range(cycles):
        bench.step()
        trace.append([getattr(unit, axis) / unit.rating_va for unit in units])
        for node in bench.nodes.values():
            said |= {node.core.standing.mode, *node.core.standing.alarms}
    return max(max(one) - min(one) for one in zip(*trace, strict=True)), said


@pytest.mark.parametrize("refresh_s", [5, 15, 30, 60])
@pytest.mark.parametrize("seed", [0, 1, 2])
def test_q_comes_to_rest_within_five_refreshes_of_slow_readings(refresh_s, seed):
    with far_house("volt-var", behaviour={"refresh_s": refresh_s}, seed=seed) as bench:
        for voltage_pu in (1.03, 0.95):
            bench.apply(events.SourceStep(at_s=0, voltage_pu=voltage_pu))
            moved, said = watch(bench, 5 * refresh_s)
            assert (moved > 0.1, said) == (True, {"active"})
            assert watch(bench, 3 * refresh_s) < (0.01,)


def test_slow_readings_that_stop_altogether_are_still_found_frozen():
    with far_house("volt-var", behaviour={"refresh_s": 15}, source_voltage_pu=1.03) as bench:
        bench.run(5)
        bench.apply(events.DeviceDown(at_s=0, node="pv1", fault="frozen"))
        assert "bad-readings" in watch(bench, 80)[1]


@pytest.mark.parametrize(
    ("axis", "script"),
    [
        ("q_var", lambda view: Setpoint(q_var=-400e3 * (view.voltage_pu - 1.02))),
        ("q_var", lambda view: Setpoint(q_var=math.copysign(4000, 1.02 - view.voltage_pu))),
        ("p_w", lambda view: Setpoint(p_limit_w=0 if view.voltage_pu > 1.0 else None)),
    ],
)
@pytest.mark.parametrize("dead_time_s", [0, 10])
def test_a_user_s_law_that_oscillates_raises_an_alarm_and_calms_down(
    axis, script, dead_time_s, monkeypatch
):
    monkeypatch.setattr(Scripted, "script", staticmethod(lambda view: Proposal(script(view))))
    with far_house(SCRIPTED, behaviour={"dead_time_s": dead_time_s}) as bench:
        wild, _ = watch(bench, 10 + 4 * dead_time_s, axis)
        assert "oscillating" in watch(bench, 200 + 90 * dead_time_s, axis)[1]
        calm, said = watch(bench, 40, axis)
    assert "oscillating" in said
    assert calm < min(0.06, wild / 2)


def test_a_law_that_answers_a_swinging_grid_is_left_alone():
    with far_house("volt-var") as bench:
        for turn in range(20):
            bench.apply(events.SourceStep(at_s=0, voltage_pu=1 + 0.07 * (-1) ** turn))
            moved, said = watch(bench, 8)
            assert said == {"active"}
            assert moved > 0.1 or turn > 4  # later, volt-var's own damping has set in


def test_the_law_gets_its_speed_back_once_the_cause_has_gone(monkeypatch):
    def hot(view):
        return Proposal(Setpoint(q_var=-400e3 * (view.voltage_pu - 1.02)))

    monkeypatch.setattr(Scripted, "script", staticmethod(hot))
    with far_house(SCRIPTED) as bench:
        assert "oscillating" in watch(bench, 40)[1]
        monkeypatch.undo()
        bench.run(2500)
        assert watch(bench, 5)[1] == {"active"}


@pytest.mark.parametrize("law", ["volt-watt", "consensus"])
def test_the_local_laws_come_to_rest_when_inverters_act_late(law):
    late = {"dead_time_s": 25, "dead_time_spread_s": 5}
    with Bench(load_scenario("overvoltage", law=law, behaviour=late)) as bench:
        assert watch(bench, 240)[1] <= {"active", "fallback", "not-followed"}
        assert watch(bench, 70, "p_w")[0] < 0.02
        assert watch(bench, 70)[0] < 0.02


def test_volt_var_gets_its_speed_back_when_the_dead_time_has_gone():
    late = events.BehaviourChange(at_s=0, behaviour=Behaviour(dead_time_s=20))
    with far_house("volt-var", source_voltage_pu=1.05) as bench:
        bench.apply(late)
        lateness = bench.run(200).nodes["pv1"].core._supervisor.running_law()._lateness
        assert lateness.dead_time_s == pytest.approx(20, abs=2)
        bench.apply(late, begins=False)
        bench.run(25)
        bench.apply(events.SourceStep(at_s=0, voltage_pu=0.95))
        bench.run(5)
        assert lateness.dead_time_s == 0


@pytest.mark.parametrize("scale", [4, 6])
def test_consensus_comes_to_rest_on_a_feeder_much_weaker_than_its_model(scale):
    with Bench(load_scenario("sunny", plant={"impedance_scale": scale})) as bench:
        moved, said = watch(bench.run(15), 45)
        assert (moved < 0.01, said) == (True, {"active"})
        assert bench.plant.state.voltage_max_pu < 1.04


def test_curtailing_counts_the_inverters_that_give_up_sun():
    with Bench(load_scenario("overvoltage")) as bench:
        for node in bench.run().nodes.values():
            gives_up = node.device.curtailed_w > 0.002 * node.device.rating_va
            assert node.decision.telemetry.curtailing == gives_up
