"""Operators' limits: what the core answers, what it keeps, and what the plant then does."""

import json
from itertools import count

import pytest

from controller.coordinator import CoordinatorCore, StoreWriter
from protocols.errors import InputError
from protocols.mqtt.messages import Delivery
from simulator.scenario.fleet import check_fleet, plan_fleet_on_paper
from testkit.fleet import SUBSTATION, generation_w, sunny_street
from testkit.scenarios import bench_of, built_in, metered_street, scenario_of

NOON_S = 1_800_000_000.0
IDS = count()


class Desk:
    """A coordinator without nodes, with its state folder."""

    def __init__(self, folder, keys=None, time_s=NOON_S, **own):
        keys = keys or sunny_street(meters=[SUBSTATION])
        scenario = scenario_of(keys | {"coordinator": {"commands": True, **own}})
        config = check_fleet(scenario, plan_fleet_on_paper(scenario))[1]
        self.core, self.store = CoordinatorCore(config, "a"), StoreWriter.open(config, folder)
        self.now_s, self.lead_s = 0.0, time_s
        self.store.restore(self.core, 0.0, time_s)

    def step(self, *deliveries, after_s=1.0):
        self.now_s += after_s
        times = self.now_s, self.now_s + self.lead_s
        self.dispatch = self.core.step(*times, deliveries, self.store.alarms())
        self.store.keep_limits(self.core, *times)
        return self

    def send(self, action="limit", retained=False, **keys):
        payload = json.dumps({"id": str(next(IDS)), "action": action, **keys}).encode()
        self.step(Delivery("voltmesh/street/coordinator/command", payload, retained))
        return self.dispatch.results[0]

    def binding(self):
        limits = self.dispatch.telemetry.limits
        return {each.quantity: (each.value, each.source) for each in limits if each.binding}


def test_the_strictest_wins_and_the_default_holds_when_nobody_speaks(tmp_path):
    desk = Desk(tmp_path, default_limits={"generation_kw": 5})
    assert desk.step().binding() == {"generation_w": (5000, "default")}
    assert desk.send(generation_w=9000, source="grid", hold_s=100).ok
    assert desk.binding() == {"generation_w": (9000, "grid")}
    desk.send(generation_w=7000, hold_s=10)
    desk.send(generation_w=8000, source="plant")
    assert desk.binding() == {"generation_w": (7000, "operator")}
    assert desk.step(after_s=10).binding() == {"generation_w": (8000, "plant")}
    assert [event.reason for event in desk.dispatch.events] == [
        "the generation limit from 'operator' has ended"
    ]
    assert "'grid' still hold" in desk.send("release", source="plant").reason
    assert desk.step(after_s=100).binding() == {"generation_w": (5000, "default")}


def test_the_newest_q_target_wins_and_other_quantities_stay(tmp_path):
    desk = Desk(tmp_path)
    desk.send(q_var=-4000, export_w=0, source="grid")
    desk.send(q_var=1000)
    assert desk.binding() == {"export_w": (0, "grid"), "source_q_var": (1000, "operator")}


@pytest.mark.parametrize(
    ("restarted_s", "left_s"), [(41, 59), (500, None), (-NOON_S, 99)], ids=["soon", "late", "1970"]
)
def test_a_limit_survives_a_restart_with_the_time_that_it_has_left(tmp_path, restarted_s, left_s):
    Desk(tmp_path).send(generation_w=7000, hold_s=100)
    limits = Desk(tmp_path, time_s=NOON_S + restarted_s).step().dispatch.telemetry.limits
    assert [each.expires_in_s for each in limits] == ([left_s] if left_s else [])


def test_a_clock_that_is_set_ends_no_limit_then_or_after_a_restart(tmp_path):
    desk = Desk(tmp_path, time_s=0)
    desk.send(generation_w=7000, hold_s=100)
    desk.lead_s = NOON_S
    assert desk.step().binding()
    assert Desk(tmp_path, time_s=NOON_S + 10).step().binding()


def test_a_damaged_state_file_stops_the_start_and_a_full_disk_raises_an_alarm(tmp_path):
    (tmp_path / "limits-street.json").write_text('{"format": 2}')
    with pytest.raises(InputError, match=r"limits-street\.json: cannot be read"):
        Desk(tmp_path)
    desk = Desk(tmp_path / "limits-street.json" / "below")
    assert desk.send(generation_w=1).ok
    assert desk.step().dispatch.telemetry.alarms == ("store-failed",)
    assert desk.binding()


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({}, "needs one"),
        ({"generation_w": -1}, "not valid"),
        ({"generation_kw": 1}, "not valid"),
        ({"generation_w": float("nan")}, "not valid"),
        ({"generation_w": 1, "retained": True}, "retained"),
        ({"generation_w": 1, "source": "default"}, "name of a source"),
        ({"generation_w": 1, "source": "sunspec"}, "name of a source"),
        ({"generation_w": 1, "source": "a\nb"}, "name of a source"),
        ({"generation_w": 1, "export_w": 1}, "no meter"),
        ({"q_var": 1}, "no meter"),
        ({"action": "release", "generation_w": 1}, "go with the action"),
    ],
)
def test_a_command_that_cannot_be_followed_is_refused_whole(tmp_path, keys, reason):
    desk = Desk(tmp_path, sunny_street())
    result = desk.send(**keys)
    assert (result.ok, reason in result.reason, desk.binding()) == (False, True, {}), result


def test_commands_are_off_by_default_and_other_laws_refuse_limits(tmp_path):
    assert "commands: true" in Desk(tmp_path, commands=False).send(generation_w=1).reason
    assert "takes no limits" in Desk(tmp_path, metered_street()).send(generation_w=1).reason


def test_a_stored_limit_that_the_new_law_cannot_follow_raises_an_alarm(tmp_path):
    Desk(tmp_path).send(export_w=1)
    desk = Desk(tmp_path, sunny_street()).step()
    assert (desk.dispatch.telemetry.alarms, desk.binding()) == (("limit-refused",), {})


def test_the_number_of_sources_is_bounded_and_released_ones_make_room(tmp_path):
    desk = Desk(tmp_path)
    assert sum(desk.send(generation_w=n, source=f"s{n}").ok for n in range(70)) == 64
    desk.send("release", source="s0")
    assert desk.send(generation_w=0.5, source="late").ok
    assert desk.binding() == {"generation_w": (0.5, "late")}


@pytest.mark.parametrize(
    ("keys", "named"),
    [
        (
            sunny_street(events=[{"kind": "limit", "at_s": 1, "export_kw": 1}]),
            r"events\[0\].*meter",
        ),
        (metered_street(sunspec={"listen": "502", "writable": True}), "sunspec.writable"),
        (metered_street(coordinator={"default_limits": {"generation_kw": 1}}), "generation_kw"),
        (sunny_street(sunspec={"listen": "502", "clients": ["scada"]}), "IP address"),
        (
            sunny_street(
                law={"kind": "volt-var"}, events=[{"kind": "limit", "at_s": 1, "generation_kw": 1}]
            ),
            "no coordinator",
        ),
    ],
)
def test_a_scenario_with_a_limit_that_its_law_would_ignore_is_refused(keys, named):
    with pytest.raises(InputError, match=named):
        bench_of(keys)


def source_w_and_var(bench):
    reading = bench.plant.device("substation").measure()
    return -reading.p_w, -reading.q_var


@pytest.mark.parametrize("equal_shares", [False, True])
@pytest.mark.parametrize(
    ("keys", "key", "share"),
    [
        (sunny_street(meters=[SUBSTATION]), "generation_kw", 0.3),
        (sunny_street(meters=[SUBSTATION]), "generation_kw", 0.0),
        (sunny_street(meters=[SUBSTATION]), "export_kw", 0.2),
        (sunny_street(meters=[SUBSTATION], solar_scale=0.3), "q_kvar", -0.1),
        (built_in("overvoltage", meters=[SUBSTATION | {"bus": "1"}]), "generation_kw", 0.4),
        (built_in("overvoltage", meters=[SUBSTATION | {"bus": "1"}]), "export_kw", 0.25),
    ],
)
def test_a_new_limit_is_met_within_one_percent_in_15_cycles(keys, key, share, equal_shares):
    rating_va = 1e3 * sum(inverter["rating_kva"] for inverter in keys["inverters"])
    event = {"kind": "limit", "at_s": 25, "for_s": 20, key: share * rating_va / 1e3}
    law = {"kind": "feedback-opf", "equal_shares": equal_shares}
    with bench_of(keys | {"events": [event], "law": law}) as bench:
        before_w = generation_w(bench.run(25))
        export_w, export_var = source_w_and_var(bench.run(15))
        met = {"generation_kw": generation_w(bench), "export_kw": export_w, "q_kvar": export_var}
        assert met[key] == pytest.approx(share * rating_va, abs=0.01 * rating_va)
        assert bench.plant.state.voltage_max_pu < 1.051
        assert generation_w(bench.run(40)) == pytest.approx(before_w, abs=0.01 * rating_va)


def test_a_limit_holds_through_a_restart_of_the_coordinator():
    happenings = [
        {"kind": "limit", "at_s": 10, "generation_kw": 12},
        {"kind": "node-down", "node": "coordinator", "at_s": 30, "for_s": 3},
    ]
    with bench_of(sunny_street(events=happenings)) as bench:
        bench.run(30)
        assert max(generation_w(bench.run(1)) for _ in range(30)) < 12_400
