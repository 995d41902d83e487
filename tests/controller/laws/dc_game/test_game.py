"""Whole fleets on the bench."""

import json

import numpy as np
import pytest
from msgspec import structs

from controller.safety import Gate, Verdict
from protocols.device import RELEASED
from simulator.bench import Bench, simulate
from simulator.grid.flow import FlowError
from simulator.plant import events
from simulator.scenario import load_scenario
from simulator.scenario.fleet import plan_fleet_on_paper
from tests.campaign.cases import CASES
from tests.campaign.harness import Case, run_seed
from tests.controller.laws.dc_game.paper import (
    MODES,
    TABLE_4,
    TABLE_5,
    TABLE_6,
    converter_modes,
    distance_pu,
    played,
    powers_kw,
    varied,
)

either_mode = pytest.mark.parametrize("mode", MODES)


@pytest.mark.parametrize("law", [None, "negotiation"])
@pytest.mark.parametrize(
    ("name", "table", "within_pu", "powers_mw", "line_a"),
    [
        ("dc-14-a", TABLE_4, 1e-3, (300, 350, 128.71), 654.3),
        ("dc-14-b", TABLE_5, 1e-4, (256.34, 350, 170.60), 650.5),
        ("dc-14-c", TABLE_6, 1e-4, (270.23, 332.18, 175.00), 600.0),
    ],
)
def test_the_papers_examples_end_at_its_tables(name, table, within_pu, powers_mw, line_a, law):
    summary = simulate(load_scenario(name, law=law))
    units = summary["final"]["inverters"].values()
    assert distance_pu(summary, table) < within_pu
    assert [unit["p_w"] / 1e6 for unit in units] == pytest.approx(powers_mw, abs=0.1)
    assert summary["final"]["line_current_a"]["4-7"] == pytest.approx(-line_a, abs=0.2)
    assert {unit["mode"] for unit in units} == {"active"}
    assert (summary["seconds_out_of_band"], summary["alarms"]) == (0, {})


def test_without_the_upper_voltage_limit_two_buses_pass_it_as_in_the_paper():
    bench = played("dc-14-b", 60, voltage_band_pu=[0.95, 1.1])
    voltages_pu = [unit.voltages_pu[0] for unit in bench.plant.converters.values()]
    assert voltages_pu == pytest.approx([1.06901, 1.05194, 1.04332], abs=2e-5)


def test_both_modes_end_alike_on_the_large_grid():
    closed, agreed = played("dc-44", 30), played("dc-44", law={"mode": "negotiation"})
    voltages_pu = closed.plant.state.bus_voltage_pu
    assert converter_modes(closed) == converter_modes(agreed) == {"active"}
    assert agreed.plant.state.bus_voltage_pu == pytest.approx(voltages_pu, abs=1e-4)
    assert 1 < voltages_pu.min() < voltages_pu.max() < 1.05


def test_a_negotiation_applies_only_what_is_agreed():
    def setpoints_until(bench, time_s):
        seen = []
        while bench.plant.time_s < time_s:
            bench.step()
            decision = bench.nodes["battery"].decision
            seen += [decision.setpoint.voltage_v] * (decision.telemetry.mode == "active")
        return seen

    with Bench(load_scenario("dc-380", law="negotiation")) as bench:
        assert setpoints_until(bench, 5) == []
        first_v, second_v = setpoints_until(bench, 60), setpoints_until(bench, 120)
    assert np.ptp(first_v[2:]) < 0.01  # the gate ramps the first two
    old_v, new_v = first_v[-1], second_v[-1]
    assert old_v - new_v > 2
    assert second_v[:20] == pytest.approx([old_v] * 20)
    assert all(min(abs(volts - old_v), abs(volts - new_v)) < 0.01 for volts in second_v)
    assert bench.plant.details()["line_current_a"]["battery-cable"] == pytest.approx(25, abs=0.01)


@either_mode
def test_nothing_but_voltages_passes_between_nodes(mode):
    with Bench(varied("dc-380", {"mode": mode})) as bench:
        sent, publish = [], bench.network.publish
        bench.network.publish = lambda *message: (sent.append(message), publish(*message))
        bench.run()
    assert len(sent) == 5 * bench.steps
    for _, topic, payload, _ in sent:
        message = json.loads(payload)
        assert topic.endswith("/peer")
        assert set(message) == {"format", "law", "boot", "seq", "body"}
        assert set(message["body"]) == {"voltage_pu"}
    heard = {topic.split("/", 2)[2] for topic in bench.nodes["battery"].core.subscriptions}
    assert heard == {"bus-chargers/peer", "battery/command"}


def test_a_nodes_file_does_not_depend_on_anothers_costs_load_or_rating():
    usual = varied("dc-380")
    data = json.loads(json.dumps(usual.document.data))
    data["converters"][1]["rating_kw"] = 33
    data["dc_grid"]["loads"][1]["p_kw"] = 4
    data["law"]["converters"]["fuel-cell"] = {"energy_price": 0.4, "voltage_ref_pu": 0.99}
    other = varied("dc-380", data.pop("law"), **data)
    before, after = (plan_fleet_on_paper(each).nodes for each in (usual, other))
    assert [name for name in before if before[name] != after[name]] == ["fuel-cell"]


@either_mode
def test_a_concave_player_takes_full_power_and_not_the_clipped_stationary_point(mode):
    law = {"mode": mode, "energy_price": 3.4, "check_convergence": False}
    bench = played("dc-14-b", law=law)
    assert bench.nodes["gen7"].config.law_choice.settings.alpha < 0
    assert powers_kw(bench)[1] == pytest.approx(350_000, abs=50)


def test_at_light_load_no_converter_is_asked_to_absorb():
    bench = played("dc-14-a", 500, {"mode": "negotiation"}, load_scale=0.3)
    gen12 = bench.plant.converters["gen12"]
    assert gen12.p_w == pytest.approx(0, abs=1e4)
    assert gen12.held("voltage") / 280e3 == pytest.approx(gen12.voltages_pu[0], abs=1e-5)


def test_a_battery_absorbs_what_is_left_over():
    surplus = {"at_s": 0, "kind": "load", "scale": 0.0, "buses": ["workshop", "chargers"]}
    data = json.loads(json.dumps(varied("dc-380").document.data["dc_grid"]))
    data["loads"][0]["p_kw"] = -5
    bench = played("dc-380", 80, dc_grid=data, events=[surplus])
    assert powers_kw(bench)[2] < -4.9
    assert bench.summary()["alarms"] == {}


def test_a_load_step_overloads_no_converter():
    with Bench(varied("dc-14-a")) as bench:
        bench.run(30).apply(events.LoadStep(at_s=0, scale=1.1))
        assert powers_kw(bench.run(4)) == pytest.approx([300_000, 350_000, 209_060], abs=100)


@pytest.mark.parametrize("outages", [[], [{"at_s": 0, "kind": "broker-down"}]])
def test_a_power_limit_below_the_nameplate_is_kept_by_the_setpoint(outages):
    limits = {"p_max_kw": 290_000}
    bench = played("dc-14-b", node={"limits": limits}, events=outages)
    assert converter_modes(bench) == {"fallback" if outages else "active"}
    assert max(powers_kw(bench)) == pytest.approx(290_000, rel=1e-3)


def test_limits_that_cannot_all_hold_raise_an_alarm_until_the_load_falls():
    with Bench(varied("dc-380", voltage_band_pu=[1.02, 1.05])) as bench:
        alarms = bench.run().summary()["alarms"]
        assert "at its most power" in alarms["fuel-cell"]["limits-conflict"]
        assert powers_kw(bench)[1] == pytest.approx(20)
        bench.apply(events.LoadStep(at_s=0, scale=0.5))
        assert bench.run(20).summary()["alarms"] == {}


def test_a_negotiation_that_collapses_says_so_and_is_never_applied():
    too_little = {"limits": {"p_max_kw": 5}}
    with Bench(varied("dc-380", {"mode": "negotiation"}, events=[], node=too_little)) as bench:
        for _ in range(200):
            assert converter_modes(bench.run(1)) == {"fallback"}
    assert any("collapse" in raised for raised in bench.summary()["alarms"].values())


@either_mode
def test_a_collapse_ends_the_run_with_its_time_and_cause(mode):
    overload = [{"at_s": 2, "kind": "load", "scale": 1.2}]
    with pytest.raises(FlowError, match=r"at 2 s, .* collapsed: .* 912,000 kW.* 900,000 kW"):
        played("dc-14-a", law={"mode": mode}, events=overload)


@pytest.mark.parametrize("r_scale", [1, 0.1])
def test_without_messages_the_converters_settle_on_their_droop_and_then_return(r_scale):
    data = json.loads(json.dumps(varied("dc-380").document.data["dc_grid"]))
    for line in data["lines"][:4]:
        line["r_ohm"] = r_scale * float(line["r_ohm"])
    outage = [{"at_s": 10, "for_s": 190, "kind": "broker-down"}]
    with Bench(varied("dc-380", dc_grid=data, events=outage)) as bench:
        before_kw = powers_kw(bench.run(19))
        assert converter_modes(bench.run(380)) == {"fallback"}
        for unit, reference_pu in zip(bench.plant.converters.values(), (1, 1, 1.02), strict=True):
            on_droop_pu = reference_pu - 0.01 * unit.p_w / unit.rating_va
            assert unit.voltages_pu[0] == pytest.approx(on_droop_pu, abs=1e-5)
        assert converter_modes(bench.run(60)) == {"active"}
        assert powers_kw(bench) == pytest.approx(before_kw, abs=0.1)


def test_the_closed_loop_gets_there_over_a_bad_network():
    bench = played("dc-14-c", network={"loss": 0.3, "delay_s": 0.4})
    assert distance_pu(bench.summary(), TABLE_6) < 1e-4


def test_an_opened_line_leaves_a_dead_bus_and_the_rest_running():
    cut = [{"at_s": 5, "kind": "line", "line": "7-8", "closed": False}]
    summary = played("dc-14-c", 80, events=cut).summary()
    assert summary["final"]["voltage_pu"]["8"] is None
    assert summary["final"]["line_current_a"]["7-8"] == 0
    assert summary["final"]["inverters"]["gen7"]["mode"] == "fallback"
    assert summary["seconds_out_of_band"] == 0


def test_a_wild_neighbour_cannot_move_a_setpoint_past_the_gate():
    with Bench(varied("dc-380", events=[])) as bench:
        bench.run(20).apply(events.NodeDown(at_s=0, node="bus-chargers"))
        setpoints_v = []
        for seq in range(40):
            body = {"voltage_pu": 1.5 if seq < 20 else 0.5}
            message = {"format": 1, "law": "dc-game", "boot": "wild", "seq": seq, "body": body}
            topic, now_s = "voltmesh/dc-380/bus-chargers/peer", bench.plant.time_s
            bench.network.publish("bus-chargers", topic, json.dumps(message).encode(), now_s)
            setpoints_v.append(bench.run(1).nodes["battery"].decision.setpoint.voltage_v)
    assert 0.88 * 380 <= min(setpoints_v) < 380 < 400 < max(setpoints_v) <= 1.1 * 380
    assert np.abs(np.diff(setpoints_v)).max() == pytest.approx(0.01 * 380)


@pytest.mark.parametrize(
    ("case", "loosened", "words"),
    [
        ("dc-game", {"voltage_ramp_pct_per_s": 100}, "jumps"),
        ("dc-14", {"voltage_max_pu": 1.1}, "past its voltage limits"),
    ],
)
def test_the_campaign_catches_a_gate_that_lacks_a_voltage_rule(case, loosened, words, monkeypatch):
    build = Gate.__init__

    def build_loosely(gate, device, limits, nominal_v):
        build(gate, device, structs.replace(limits, **loosened), nominal_v)

    monkeypatch.setattr(Gate, "__init__", build_loosely)
    with pytest.raises(AssertionError, match=words):
        run_seed(next(each for each in CASES if each.name == case), 0)


def test_the_campaign_catches_a_setpoint_that_is_dropped_without_a_ramp(monkeypatch):
    monkeypatch.setattr(Gate, "release", lambda *_: Verdict(RELEASED))
    pause = {"at_s": 3, "kind": "command", "node": "battery", "action": "pause"}
    case = Case("paused", "dc-380", changes={"events": [pause], "node": {"commands": True}})
    with pytest.raises(AssertionError, match="battery: the voltage jumps"):
        run_seed(case, 0)
