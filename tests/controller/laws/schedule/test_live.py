"""The plan at work, in virtual time."""

from datetime import datetime

import pytest
from pytest import approx

from controller.laws.schedule.messages import Output
from controller.laws.schedule.redispatch import Redispatcher
from controller.laws.schedule.start import StartStore
from protocols.errors import InputError
from simulator.bench import Bench
from simulator.scenario import load_scenario
from simulator.scenario.feeder import derive_settings
from simulator.scenario.fleet import plan_fleet
from testkit.scenarios import bench_of, scenario_of
from tests.controller.laws.schedule.rig import PENALTY, battery, hamlet, study, with_forecast

# The battery charges, discharges and makes up its loss. Fuel pays in the last two periods.
PRICES = "time,farm buy\n0,0.05\n20,0.9\n40,0.2\n"
GEN_KW, STORE_KW = [0, 30, 30], [-8, 8, 8 - 8 / 0.81]


def sun(at_s, scale):
    return {"at_s": at_s, "kind": "sun", "scale": scale, "inverters": ["roof"]}


def kw(bench, name):
    return bench.plant.converters[name].p_w / 1e3


def report(bench):
    return bench.summary()["report"]


def until(bench, time_s):
    return bench.run(time_s - bench.steps)


@pytest.fixture
def three_periods(tmp_path):
    def start(*events, law=None):
        keys = hamlet({"plan": "deterministic", **(law or {})}, events=list(events))
        keys["inverters"] = [keys["inverters"][0], battery()]
        keys["voltage_band_pu"] = [0.93, 1.05]
        return Bench(load_scenario(with_forecast(keys, PRICES, tmp_path)))

    return start


@pytest.mark.parametrize("law", [None, "penalty"])
def test_microgrids_53_runs_its_plan_and_redispatches_where_that_pays(law):
    scenario = load_scenario("microgrids-53", law=law)
    (base_kw,) = derive_settings(scenario).coordinator.base_kw
    with Bench(scenario) as bench:
        until(bench, 19)
        assert {name: kw(bench, name) for name in base_kw} == approx(base_kw, abs=0.2)
        summary = bench.run().summary()
        assert [kw(bench, name) for name in base_kw] == approx([300] * 9, abs=0.2)
    assert summary["report"]["forecast_error_w"] == approx(-940e3, abs=500)
    assert summary["report"]["redispatch_w"] == approx(403e3 if law else 0, abs=500)
    assert summary["initial"]["voltage_min_pu"] < 0.89
    assert summary["final"]["voltage_min_pu"] == approx(0.959, abs=1e-3)
    assert summary["seconds_out_of_band"] <= 6


def test_redispatch_follows_the_sun_up_to_its_limit():
    law = {**PENALTY, "redispatch_kw": 6}
    with bench_of(hamlet(law, events=[sun(15, 0.8), sun(30, 0), sun(45, 1)])) as bench:
        seen_kw = [kw(until(bench, time_s), "gen") for time_s in (14, 29, 44, 59)]
    base_kw = seen_kw[0]
    assert seen_kw == approx([24, base_kw + 4, base_kw + 6, base_kw], abs=0.02)


def test_a_load_that_nobody_forecast_is_met_with_q_and_then_raises_an_alarm():
    events = [{"at_s": at_s, "kind": "load", "scale": scale} for at_s, scale in ((5, 2), (40, 3))]
    with bench_of(hamlet(events=events)) as bench:
        assert until(bench, 39).plant.state.voltage_min_pu == approx(0.96, abs=1e-3)
        assert bench.plant.converters["gen"].q_var > 1e3
        assert not bench.summary()["alarms"]
        alarms = until(bench, 70).summary()["alarms"]["coordinator"]
    assert "bus 2 (farm) stays at 0.9" in alarms["out-of-band"]


def test_a_feeder_past_saving_does_not_excuse_its_neighbour():
    events = [{"at_s": 5, "kind": "load", "scale": 2.3}]
    keys = hamlet(events=events, meters=[{"name": "far", "bus": "x"}])
    keys["grid"]["lines"].append({"from": "0", "to": "x", "r_ohm": 0.16, "x_ohm": 0.04})
    keys["grid"]["loads"].append({"bus": "x", "p_kw": 40})
    with bench_of(keys) as bench:
        summary = until(bench, 50).summary()
    assert "bus x (DNO)" in summary["alarms"]["coordinator"]["out-of-band"]
    assert summary["final"]["voltage_pu"]["2"] > 0.95


def test_the_models_error_is_spread_by_impedance_from_the_source():
    keys = hamlet()
    keys["grid"]["lines"].append({"from": "1", "to": "spur", "r_ohm": 0.3, "x_ohm": 0})
    market = study(keys).market
    assert list(market.bus_index) == ["0", "1", "2", "spur"]
    assert market.interpolate({}) == approx([0, 0, 0, 0])
    assert market.interpolate({2: 4}) == approx([0, 2, 4, 2])
    assert market.interpolate({0: 2, 2: 4}) == approx([2, 3, 4, 3])
    assert market.interpolate({1: 4}) == approx([0, 4, 4, 4])


def test_another_unit_stands_in_for_one_under_an_operators_command():
    order = {"at_s": 15, "kind": "command", "node": "gen", "action": "set", "p_w": 25e3}
    law = {**PENALTY, "units": {"spare": {"fuel_per_kwh": 0.5}}, "plan": "deterministic"}
    keys = hamlet(law, events=[order | {"hold_s": 60}], node={"commands": True})
    keys["inverters"].append({**keys["inverters"][0], "name": "spare"})
    with bench_of(keys) as bench:
        assert kw(until(bench, 14), "spare") == 0
        assert kw(until(bench, 35), "spare") == approx(5, abs=0.02)


def test_each_period_brings_its_signed_setpoints_and_the_last_ends_them(three_periods):
    with three_periods() as bench:
        for period in range(3):
            until(bench, 20 * period + 19)
            assert report(bench)["period"] == period + 1
            wanted_kw = GEN_KW[period], STORE_KW[period]
            assert (kw(bench, "gen"), kw(bench, "store")) == approx(wanted_kw, abs=0.02)
        summary = until(bench, 75).summary()
        assert kw(bench, "gen") == approx(0, abs=0.02)
        assert [node.decision.setpoint.p_set_w for node in bench.nodes.values()] == [None, None]
        assert set(bench.modes().values()) == {"fallback"}
        assert "run out" in bench.nodes["gen"].decision.telemetry.reason
    assert list(summary["alarms"]["coordinator"]) == ["plan-ran-out"]


@pytest.mark.parametrize(("lost_s", "dropped_s"), [(10, 40), (30, 60), (57, 60)])
def test_a_node_alone_keeps_to_what_it_was_sent_and_then_drops_it(three_periods, lost_s, dropped_s):
    with three_periods({"at_s": lost_s, "kind": "broker-down"}) as bench:
        assert kw(until(bench, dropped_s - 1), "gen") == approx(30, abs=0.02)
        assert kw(until(bench, dropped_s + 14), "gen") == approx(0, abs=0.02)
        assert bench.nodes["gen"].decision.setpoint.p_set_w is None


def test_a_restarted_coordinator_goes_on_where_it_was(three_periods):
    death = {"at_s": 10, "kind": "node-down", "node": "coordinator", "for_s": 35}
    with three_periods(death) as bench:
        assert report(until(bench, 59))["period"] == 3
        assert kw(bench, "gen") == approx(30, abs=0.02)


@pytest.mark.parametrize("step_s", [-86_400, 1.7e9])
def test_setting_the_coordinators_clock_does_not_age_a_plan(three_periods, step_s):
    death = {"at_s": 26, "kind": "node-down", "node": "coordinator", "for_s": 2}
    with three_periods(death) as bench:
        until(bench, 10).clock_offset_s = step_s
        assert [report(until(bench, time_s)).get("period") for time_s in (15, 25, 45)] == [1, 2, 3]


def test_a_plan_that_has_not_begun_commands_no_power(tmp_path):
    keys = hamlet(start_s=1, voltage_band_pu=[0.9, 1.1])
    with Bench(load_scenario(with_forecast(keys, "time,load\n21,1\n41,1\n", tmp_path))) as bench:
        assert report(until(bench, 19))["state"] == "not begun"
        assert kw(bench, "gen") == 0
        assert kw(until(bench, 39), "gen") == approx(30, abs=0.02)


@pytest.mark.parametrize(
    ("law", "start_s", "begins"),
    [
        ({"forecast": {"file": "forecast.csv", "time_zone": "Europe/Berlin"}}, 0, "08:00Z"),
        ({"forecast": {"file": "forecast.csv", "time_zone": "UTC"}}, 4000, "11:00Z"),
        ({"starts_at": "2025-06-21T07:00+01:00"}, 0, "06:00Z"),
        ({}, 0, None),
    ],
)
def test_only_real_devices_go_by_the_calendar(law, start_s, begins, tmp_path):
    keys = hamlet(law, start_s=start_s)
    for port, inverter in enumerate(keys["inverters"], start=1):
        inverter["device"] = {"url": f"tcp://127.0.0.1:{port}"}
    text = "time,load\n2025-06-21 10:00,1\n2025-06-21 11:00,1\n"
    scenario = load_scenario(with_forecast(keys, text, tmp_path))

    def start_time_s(plant_at):
        fleet = plan_fleet(scenario, "mqtt://127.0.0.1", plant_at, epoch_s=1e9)
        return fleet.coordinator["law"].get("start_time_s")

    assert start_time_s(("127.0.0.1", 1)) is None
    if begins:
        assert start_time_s(None) == datetime.fromisoformat(f"2025-06-21T{begins}").timestamp()
    else:
        with pytest.raises(InputError, match=r"law\.forecast: real devices need .* time zone"):
            start_time_s(None)


def test_the_start_is_kept_for_the_same_plan_only(tmp_path):
    today, tomorrow = (derive_settings(scenario_of(hamlet()), day).coordinator for day in (1, 2))
    StartStore(today, tmp_path).keep([123.0])
    assert StartStore(today, tmp_path).recall() == 123
    assert StartStore(tomorrow, tmp_path).recall() is None
    (tmp_path / "schedule-start.json").write_text('{"format": 1, "pl')
    with pytest.raises(InputError, match=r"schedule-start\.json: cannot be read .* delete it"):
        StartStore(today, tmp_path)


@pytest.mark.parametrize("wild", [Output(1e12, -1e12, 0, True), Output(-1e12, 1e12, 2, False)])
def test_a_wild_reading_moves_no_unit_past_its_redispatch_limit(wild):
    settings = derive_settings(scenario_of(hamlet({"redispatch_kw": 3}))).coordinator
    redispatcher = Redispatcher(settings, (0.95, 1.05))
    for _ in range(10):
        outputs = {"roof": wild, "gen": Output(30e3, 0, 1, True)}
        p_w, q_var = redispatcher.step(0, outputs).setpoints["gen"]
        assert 27e3 <= p_w <= 30e3
        assert abs(complex(p_w, q_var)) <= 40_001
