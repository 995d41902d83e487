"""The model alone, on a clock that the test holds."""

import math

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.voltmesh.monitor.feed import SITE, delivery, event, info, telemetry
from voltmesh.monitor import intake, metrics, status
from voltmesh.monitor.fleet import MAX_NODES, MAX_SITE_EVENTS, MAX_SITES, Fleet
from voltmesh.monitor.history import MAX_SAMPLES
from voltmesh.monitor.node import MAX_NODE_EVENTS


@pytest.fixture
def fleet():
    made = Fleet()
    made.set_connected(True, 0)
    return made


def join(fleet, name, cycle, now_s=0, **about):
    fleet.receive(delivery(name, "info", info(name, **about)), now_s)
    fleet.receive(delivery(name, "telemetry", cycle), now_s)
    return fleet.node(SITE, name)


def site_status(fleet, now_s):
    return status.site_status(fleet.sites[SITE], now_s)


@pytest.mark.parametrize(("period_s", "patience_s"), [(0.1, 3), (1, 3), (10, 30)])
def test_staleness_goes_by_arrival_and_period(fleet, period_s, patience_s):
    node = join(fleet, "pv1", telemetry(time=4e9), 100, period_s=period_s)
    assert not node.is_stale(100 + patience_s)
    assert node.is_stale(100.1 + patience_s)
    assert node.online
    assert node.telemetry.p_w == 4000


@pytest.mark.parametrize("is_heard", [True, False])
def test_a_fallback_is_told_once_whether_or_not_its_event_is_heard(fleet, is_heard):
    cycle = telemetry(mode="fallback", reason="no neighbour is heard")
    node = join(fleet, "pv1", cycle)
    if is_heard:
        fleet.receive(delivery("pv1", "event", event("mode", "fallback", cycle["reason"])), 0)
    for now_s in (1, 2):
        fleet.receive(delivery("pv1", "telemetry", cycle), now_s)
    assert [(entry.name, entry.reason) for entry in node.events] == [("fallback", cycle["reason"])]


def test_silence_is_told_once_and_leaves_a_gap(fleet):
    node = join(fleet, "pv1", telemetry(1.01))
    for now_s in (1, 4, 5):
        fleet.sample(now_s)
    fleet.receive(delivery("pv1", "telemetry", telemetry(1.02)), 6)
    fleet.sample(6)
    assert [entry.name for entry in node.events] == ["silent", "back"]
    assert node.history.column("voltage_pu") == pytest.approx(
        [1.01, math.nan, math.nan, 1.02], nan_ok=True
    )


def test_a_will_counts_at_once_and_a_late_one_is_overruled(fleet):
    node = join(fleet, "pv1", telemetry())
    fleet.receive(delivery("pv1", "status", b"offline"), 0.1)
    assert (node.online, node.state(0.1)) == (False, "offline")
    fleet.receive(delivery("pv1", "telemetry", telemetry()), 1)
    assert (node.online, node.state(1)) == (True, "live")


def test_a_lost_broker_makes_all_unknown_and_blames_no_node(fleet):
    node = join(fleet, "pv1", telemetry())
    fleet.set_connected(False, 0.5, "lost the connection")
    assert node.is_stale(0.5)
    fleet.sample(60)
    assert site_status(fleet, 60)["verdict"] == "unknown"
    assert site_status(fleet, 60)["problems"] == []
    fleet.set_connected(True, 61)
    assert (node.state(62), node.state(65)) == ("waiting", "silent")
    assert [entry.name for entry in fleet.sites[SITE].events] == ["broker lost", "broker back"]


@pytest.mark.parametrize(
    ("cycle", "heard_s", "verdict"),
    [
        (telemetry(1.0504), 10, "in-band"),
        (telemetry(1.0506), 10, "out-of-band"),
        (telemetry(0.949), 10, "out-of-band"),
        (telemetry(1.2), 0, "in-band-where-known"),
        (telemetry(None, mode="no-device"), 10, "in-band-where-known"),
        (telemetry(None, mode="asleep"), 10, "in-band"),
    ],
)
def test_verdict(fleet, cycle, heard_s, verdict):
    join(fleet, "coordinator", {"seq": 1, "time": 0, "mode": "active", "nodes": 3}, 10)
    join(fleet, "pv1", telemetry(), 10)
    join(fleet, "wide", telemetry(1.08), 10, voltage_band_pu=[0.9, 1.1])
    join(fleet, "pv2", cycle, heard_s)
    assert site_status(fleet, 10)["verdict"] == verdict


def test_totals_leave_out_meters_and_the_silent(fleet):
    join(fleet, "gone", telemetry(1.2), 0)
    join(fleet, "meter", telemetry(0.97, p_w=90_000), 10, role="meter")
    join(fleet, "free", telemetry(1.01, p_w=1000, q_var=None), 10)
    join(fleet, "held", telemetry(1.02, p_w=2100, p_setpoint_w=2000, q_var=-300), 10)
    assert fleet.sites[SITE].totals(10) == {
        "voltage_min_pu": 0.97,
        "voltage_max_pu": 1.02,
        "p_w": 3100,
        "p_setpoint_w": 3000,
        "q_var": -300,
        "q_setpoint_var": None,
    }


def test_a_reason_lasts_only_as_long_as_its_mode(fleet):
    join(fleet, "pv1", telemetry())
    fleet.receive(delivery("pv1", "event", event("mode", "fallback", "pv2 is silent")), 0)
    join(fleet, "pv1", telemetry(mode="fallback"))
    assert site_status(fleet, 0)["problems"] == [status.Problem("pv1", "fallback", "pv2 is silent")]
    for mode in ("active", "fallback"):
        join(fleet, "pv1", telemetry(mode=mode))
    assert site_status(fleet, 0)["problems"] == [status.Problem("pv1", "fallback", "")]


def test_clearing_the_retained_messages_retires_a_node(fleet):
    join(fleet, "pv1", telemetry())
    for leaf in ("info", "status"):
        fleet.receive(delivery("pv1", leaf, b""), 1)
    assert (fleet.sites, fleet.dropped) == ({}, {})


DEEP = b'{"seq":1,"time":0,"mode":"active","nodes":1,"report":{"a":' + b"[" * 100_000


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (delivery("<b>", "telemetry", telemetry()), "topic"),
        (delivery("pv1", "telemetry", telemetry(), site=""), "topic"),
        (delivery("pv1", "peer", {}), "topic"),
        (delivery("pv1", "status", b"fine"), "malformed"),
        (delivery("pv1", "telemetry", b""), "malformed"),
        (delivery("pv1", "telemetry", telemetry(math.nan)), "malformed"),
        (delivery("pv1", "telemetry", telemetry(p_w=1e308)), "malformed"),
        (delivery("pv1", "telemetry", telemetry(mode="fine")), "malformed"),
        (delivery("pv1", "event", b'{"time":0,"kind":"mode","name":"\xff"}'), "malformed"),
        (delivery("coordinator", "telemetry", DEEP), "malformed"),
        (delivery("pv1", "info", info("pv2")), "malformed"),
        (delivery("pv1", "info", info("pv1", role="coordinator")), "malformed"),
        (delivery("pv1", "info", info("pv1", period_s=1e9)), "malformed"),
        (delivery("pv1", "info", info("pv1", voltage_band_pu=[1, 1])), "malformed"),
        (delivery("pv1", "info", info("pv1", format=2)), "format"),
        (delivery("pv1", "telemetry", telemetry(pad="x" * 20_000)), "too-large"),
        (delivery("pv1", "telemetry", telemetry(), retained=True), "retained"),
    ],
)
def test_bad_messages_are_counted_and_make_no_node(fleet, message, reason):
    fleet.receive(message, 0)
    assert (fleet.sites, fleet.dropped) == ({}, {reason: 1})


def test_a_flood_of_names_is_bounded_and_displaces_nobody(fleet):
    real = join(fleet, "pv1", telemetry())
    for number in range(100):
        fleet.receive(delivery("x", "status", b"online", site=f"s{number}"), 0)
    for number in range(MAX_NODES):
        fleet.receive(delivery(f"x{number}", "status", b"online"), 0)
    assert (len(fleet.sites), len(list(fleet.all_nodes()))) == (MAX_SITES, MAX_NODES)
    assert fleet.dropped == {"too-many-names": 101}
    fleet.sample(20)
    assert [node for _, node in fleet.all_nodes()] == [real]
    assert join(fleet, "pv2", telemetry(), 21)


def test_what_one_node_can_store_is_bounded(fleet):
    names = [f"n{number}" for number in range(1000)]
    node = join(fleet, "pv1", telemetry(alarms=names), neighbours=names)
    for now_s, name in enumerate(names):
        fleet.receive(delivery("pv1", "event", event("alarm", name, "x" * 5000)), now_s)
        fleet.sample(now_s)
    site = fleet.sites[SITE]
    assert (len(node.events), len(site.events)) == (MAX_NODE_EVENTS, MAX_SITE_EVENTS)
    assert len(node.history.column("p_w")) == len(site.history.column("p_w")) == MAX_SAMPLES
    assert sum(map(len, node.reasons.values())) < 10_000
    assert len(node.telemetry.alarms) == intake.MAX_ITEMS
    assert len(node.info.neighbours) == intake.MAX_NEIGHBOURS


ANY_JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


@st.composite
def damaged(draw):
    node = draw(st.sampled_from(["pv1", "coordinator"]))
    whole = {
        "info": info(node, neighbours=[], voltage_band_pu=[0.9, 1.1], device=None),
        "telemetry": telemetry(alarms=[], p_setpoint_w=0, nodes=1, report={}),
        "event": event("alarm", "a", "b"),
    }
    leaf = draw(st.sampled_from(list(whole)))
    changes = draw(st.dictionaries(st.sampled_from(list(whole[leaf])), ANY_JSON, max_size=1))
    return delivery(node, leaf, whole[leaf] | changes)


@settings(max_examples=60)
@given(st.lists(damaged(), max_size=6))
def test_no_payload_breaks_the_views(messages):
    fleet = Fleet()
    fleet.set_connected(True, 0)
    join(fleet, "good", telemetry(1.01))
    for message in messages:
        fleet.receive(message, 0)
    fleet.sample(1)
    document = msgspec.json.decode(msgspec.json.encode(site_status(fleet, 1)))
    assert document["nodes"]["good"]["band"] == "in"
    assert b'voltmesh_fleet_up{site="elm-street",node="good"} 1\n' in metrics.render(fleet, 1)
