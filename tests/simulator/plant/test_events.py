"""Each kind of event, from a scenario through the bench to what it changes."""

import pytest

from protocols.errors import InputError
from testkit.scenarios import bench_of, scenario_of, street


def bench_with(*events, **keys):
    return bench_of(street(3, events=list(events), **keys))


def powers_w(bench):
    return [round(unit.p_w) for unit in bench.plant.converters.values()]


def test_load_steps_replace_the_scale_and_can_pick_buses_and_a_quantity():
    meters = [{"name": f"m{bus}", "bus": bus} for bus in "12"]
    bench = bench_with(
        {"at_s": 2, "kind": "load", "scale": 3},
        {"at_s": 4, "kind": "load", "q_scale": 5, "buses": ["2"]},
        load_scale=2,
        meters=meters,
    )
    seen = []
    for steps in (1, 1, 2):
        bench.run(steps)
        seen.append([(meter.p_w, meter.q_var) for meter in bench.plant.meters.values()])
    assert seen == [[(2000, 600)] * 2, [(3000, 900)] * 2, [(3000, 900), (3000, 1500)]]


def test_sun_steps_reach_all_inverters_or_the_named_ones():
    bench = bench_with(
        {"at_s": 1, "kind": "sun", "scale": 0.5},
        {"at_s": 2, "kind": "sun", "scale": 0.1, "inverters": ["pv2"]},
    )
    assert powers_w(bench.run(1)) == [3500] * 3
    assert powers_w(bench.run(1)) == [3500, 700, 3500]


def test_a_source_step_counts_as_time_out_of_band():
    bench = bench_with(
        {"at_s": 10, "kind": "source", "voltage_pu": 1.06},
        {"at_s": 17, "kind": "source", "voltage_pu": 0.99},
        law="none",
    )
    summary = bench.run(30).summary()
    assert summary["seconds_out_of_band"] == 7
    assert summary["final"]["voltage_pu"]["0"] == pytest.approx(0.99)


def test_an_open_line_leaves_its_far_side_dead_until_it_closes():
    bench = bench_with(
        {"at_s": 5, "kind": "line", "line": "1-2", "closed": False},
        {"at_s": 15, "kind": "line", "line": "1-2", "closed": True},
        meters=[{"name": "m", "bus": "3"}],
    )
    summary = bench.run(10).summary()
    assert powers_w(bench) == [7000, 0, 0]
    assert summary["final"]["voltage_pu"]["3"] is None
    assert summary["seconds_out_of_band"] == 0
    assert bench.plant.meters["m"].p_w == 0
    summary = bench.run(60).summary()
    assert powers_w(bench) == [7000] * 3
    assert set(bench.modes().values()) == {"active"}
    assert summary["energy"]["pv3"]["curtailed_wh"] == pytest.approx(7000 * 10 / 3600)


def test_a_line_event_that_lifts_the_neutral_is_refused_before_the_run():
    winding = {"from": "mv", "rating_kva": 250, "from_kv": 20, "to_kv": 0.4, "uk_pct": 4}
    keys = {
        "grid": {
            "source": {"bus": "mv"},
            "transformers": [
                {**winding, "to": "earthed", "vector_group": "Dyn11"},
                {**winding, "to": "floating", "vector_group": "Yd11"},
            ],
            "switches": [{"from": "earthed", "to": "floating", "name": "tie"}],
            "loads": [{"bus": "floating", "p_kw": 3, "phase": "a"}],
        },
        "events": [{"at_s": 100, "kind": "line", "line": "tie", "closed": False}],
    }
    with pytest.raises(InputError, match=r"events\[0\]: after this, bus floating: .* neutral"):
        scenario_of(keys)


def modes_in_and_after(event):
    bench = bench_with({"at_s": 10, "for_s": 40, **event})
    during = list(bench.run(48).modes().values())
    assert set(bench.run(60).modes().values()) == {"active"}
    return during


@pytest.mark.parametrize(
    ("event", "modes"),
    [
        ({"kind": "device-down", "node": "pv3"}, ["active", "active", "no-device"]),
        ({"kind": "node-down", "node": "pv3"}, ["active", "active", "offline"]),
        ({"kind": "node-down", "node": "pv3", "frozen": True}, ["active", "active", "offline"]),
        ({"kind": "partition", "nodes": ["pv3"]}, ["active", "active", "fallback"]),
        (
            {"kind": "partition", "nodes": ["pv2", "pv3"], "one_way": True},
            ["fallback", "active", "active"],
        ),
        ({"kind": "broker-down"}, ["fallback"] * 3),
    ],
)
def test_an_outage_shows_in_the_modes_and_passes(event, modes):
    assert modes_in_and_after(event) == modes


@pytest.mark.parametrize("kind", ["device-down", "node-down"])
def test_a_converter_that_nobody_reaches_runs_on_and_reverts(kind):
    bench = bench_with({"at_s": 20, "kind": kind, "node": "pv3"}, source_voltage_pu=1.02)
    unit = bench.plant.device("pv3")
    bench.run(40)
    assert unit.q_var < -500
    bench.run(30)
    assert (round(unit.p_w), round(unit.q_var)) == (7000, 0)


def test_a_frozen_device_repeats_itself_and_an_ignoring_one_keeps_its_output():
    bench = bench_with(
        {"at_s": 0, "kind": "device-down", "node": "pv1", "fault": "frozen"},
        {"at_s": 0, "kind": "device-down", "node": "pv2", "fault": "ignoring"},
        {"at_s": 5, "kind": "sun", "scale": 0.5},
    )
    frozen, ignoring, sound = bench.run(8).plant.converters.values()
    assert (frozen.p_w, frozen.measure().p_w) == (3500, 7000)
    assert ignoring.q_var == 0 != sound.q_var


def test_the_network_can_turn_bad():
    bench = bench_with({"at_s": 10, "kind": "network", "network": {"loss": 1}})
    assert set(bench.run(9).modes().values()) == {"active"}
    assert set(bench.run(30).modes().values()) == {"fallback"}


def test_an_operator_sets_a_node_for_a_while():
    command = {"action": "set", "q_var": 2500, "hold_s": 20}
    event = {"at_s": 5, "kind": "command", "node": "pv1", **command}
    bench = bench_with(event, node={"commands": True})
    assert bench.run(20).modes()["pv1"] == "manual"
    assert bench.plant.device("pv1").q_var == pytest.approx(2500, abs=5)
    assert bench.run(20).modes()["pv1"] == "active"


@pytest.mark.parametrize(
    ("event", "complaint"),
    [
        ({"kind": "load", "scale": 1, "buses": ["9"]}, "no bus '9'"),
        ({"kind": "load"}, "'scale' is missing"),
        ({"kind": "sun", "scale": 1, "inverters": ["pv9"]}, "no inverter 'pv9'"),
        ({"kind": "line", "line": "2-1", "closed": False}, "no line '2-1'"),
        ({"kind": "device-down", "node": "coordinator"}, "no device 'coordinator'"),
        ({"kind": "partition", "nodes": ["PV1"]}, "did you mean 'pv1'"),
        ({"kind": "brokerdown"}, "did you mean 'broker-down'"),
    ],
)
def test_a_wrong_event_is_refused_with_its_place(event, complaint):
    with pytest.raises(InputError, match=rf"events\[0\].*{complaint}"):
        scenario_of(street(3, events=[{"at_s": 1, **event}]))
