"""The feeder: from the coordinator's law, over MQTT, to the page."""

import json
import math
import random
from types import SimpleNamespace

import pytest
from playwright.async_api import expect

from controller.daemon.feeder_feed import FeederFeed
from protocols.mqtt.feeder import FeederEstimate, FeederMap
from protocols.mqtt.messages import Delivery
from tests.voltmesh.monitor.feed import SITE, delivery, info, telemetry
from voltmesh.monitor import metrics, status
from voltmesh.monitor.fleet import Fleet

MARKUP = "<img src=x onerror=alert(1)>"
CYCLE = {"seq": 1, "time": 0, "mode": "active", "nodes": 2}
MAP = {
    "id": "m1",
    "buses": ["grid", "busbar", MARKUP, "end", "side"],
    "sources": [0],
    "branches": ["trafo", "cable", "tail", "spur"],
    "from_bus": [0, 1, 2, 1],
    "to_bus": [1, 2, 3, 4],
    "transformers": [0],
    "nodes": {"pv1": 3, "pv2": 4},
}


def estimate(voltages_pu=(1.0, 1.01, 1.04, 1.03, 1.02), **changes):
    voltages = {"voltage_min_pu": voltages_pu, "voltage_max_pu": voltages_pu}
    return {"map_id": "m1", **voltages, "loading_pct": [80, 50, None, 10]} | changes


def fleet_with(*messages, pv2_pu=1.02):
    fleet = Fleet()
    fleet.set_connected(True, 0.0)
    cycles = {"coordinator": CYCLE, "pv1": telemetry(1.03), "pv2": telemetry(pv2_pu)}
    for name, cycle in cycles.items():
        fleet.receive(delivery(name, "info", info(name)), 0.0)
        fleet.receive(delivery(name, "telemetry", cycle), 0.0)
    for leaf, payload in messages:
        fleet.receive(delivery("coordinator", leaf, payload), 0.0)
    return fleet


def shown(fleet, now_s=0.0):
    site = status.site_status(fleet.sites[SITE], now_s)
    return site["verdict"], [(problem.node, problem.what) for problem in site["problems"]]


def test_a_bus_without_a_node_and_an_overload_are_problems():
    bad = estimate((1.0, 1.01, 1.06, 1.03, 1.02), loading_pct=[120, 50, None, 10])
    fleet = fleet_with(("estimate", bad), ("feeder", MAP))
    problems = [("coordinator", "estimates overload"), ("coordinator", "estimates above band")]
    assert shown(fleet) == ("out-of-band", problems)
    assert b'highest_loading_percent{site="elm-street"} 120' in metrics.render(fleet, 0.0)


def test_a_distrusted_reading_counts_again_when_the_estimate_stops():
    fleet = fleet_with(("feeder", MAP), ("estimate", estimate(distrusted=["pv2"])), pv2_pu=1.2)
    assert shown(fleet) == ("in-band", [("pv2", "distrusted")])
    for name, cycle in {"coordinator": CYCLE, "pv1": telemetry(), "pv2": telemetry(1.2)}.items():
        fleet.receive(delivery(name, "telemetry", cycle), 4.0)
    assert shown(fleet, 4.0) == ("out-of-band", [("pv2", "above band")])
    assert status.site_feeder(fleet.sites[SITE], 4.0) == {"id": "m1", "estimate": None}


@pytest.mark.parametrize("changes", [{"map_id": "m2"}, {"loading_pct": []}, {"voltage_min_pu": []}])
def test_an_estimate_of_another_map_is_not_used(changes):
    assert (
        fleet_with(("feeder", MAP), ("estimate", estimate(**changes))).sites[SITE].estimated(0)
        is None
    )


@pytest.mark.parametrize(
    "changes",
    [
        {"to_bus": [1, 2, 3, 5]},
        {"from_bus": [0]},
        {"sources": []},
        {"transformers": [4]},
        {"nodes": {"pv1": -1}},
    ],
)
def test_a_map_that_points_at_nothing_is_dropped(changes):
    assert fleet_with(("feeder", MAP | changes)).dropped == {"malformed": 1}


def test_a_map_that_an_earlier_law_left_on_the_broker_is_not_shown():
    assert status.site_feeder(fleet_with(("feeder", MAP)).sites[SITE], 0.0) is None


class Link:
    connected = True

    def __init__(self):
        self.sent = []

    def publish(self, topic, payload, retain=False):
        self.sent.append(Delivery(topic, payload, retain))
        return True


def fed(feed, link, feeder, state, times_s):
    law = SimpleNamespace(feeder_map=lambda: feeder, estimate=lambda: state)
    before = len(link.sent)
    for now_s in times_s:
        feed.prepare(law, now_s)
        feed.publish(link, now_s)
    return [message.topic.rpartition("/")[2] for message in link.sent[before:]]


def test_the_coordinator_sends_the_map_once_a_connection_and_the_estimate_once_a_second():
    feed, link = FeederFeed(SITE), Link()
    both = FeederMap(**MAP), FeederEstimate(**estimate(loading_pct=[80.04, math.nan, None, 1]))
    assert fed(feed, link, *both, (0, 0.5, 1)) == ["feeder", "estimate", "estimate"]
    assert json.loads(link.sent[1].payload)["loading_pct"] == [80, None, None, 1]
    fleet = fleet_with()
    for message in link.sent:
        fleet.receive(message, 0.0)
    assert fleet.sites[SITE].estimated(0.0).loading_pct.at == "trafo"
    link.connected = False
    assert fed(feed, link, *both, [2]) == []
    link.connected = True
    assert fed(feed, link, *both, [3]) == ["feeder", "estimate"]


def test_a_map_too_large_for_the_broker_is_not_sent(caplog):
    huge = FeederMap(**MAP | {"buses": ["x" * 250_000] * 5})
    assert fed(FeederFeed(SITE), Link(), huge, FeederEstimate(**estimate()), (0, 1)) == []
    assert len(caplog.records) == 1 and "larger than 1,000,000 bytes" in caplog.text


def random_tree(buses, seed):
    draw = random.Random(seed)
    parents = [bus - 1 if draw.random() < 0.7 else draw.randrange(bus) for bus in range(1, buses)]
    names = list(map(str, range(buses)))
    ends = {"from_bus": parents, "to_bus": list(range(1, buses))}
    return MAP | {"id": "m2", "buses": names, "branches": names[1:], **ends}


def assert_nothing_crosses(layout):
    """Each bus has a place of its own, and no lateral's drop passes through one."""
    step, lane, parent = (list(layout[key].values()) for key in ("step", "lane", "parent"))
    places = set(zip(step, lane, strict=True))
    assert len(places) == len(step)
    for bus, before in list(enumerate(parent))[1:]:
        low, high = sorted((lane[bus], lane[before]))
        passed = {(step[before], each) for each in range(low, high + 1)}
        assert passed & places == {(step[before], lane[before])}


async def test_the_page_draws_it(feed, start_monitor, page):
    monitor = await start_monitor()
    for name, cycle in {
        "coordinator": CYCLE,
        "pv1": telemetry(1.03),
        "pv2": telemetry(1.2),
    }.items():
        feed.join(name, cycle, period_s=600)
    feed.send("coordinator", "feeder", MAP)
    bad = {"distrusted": ["pv2"], "loading_pct": [120, 50, None, 10]}
    feed.send("coordinator", "estimate", estimate((1.0, 1.01, 1.06, 1.03, 1.02), **bad))
    await page.goto(monitor.url)
    room = page.locator("#feeder-room")
    await expect(page.locator("#feeder-note")).to_have_text(
        "5 buses: 1 measured, the rest estimated"
    )
    await expect(room.locator("text.distrusted")).to_have_text("pv2≈1.020, not 1.200")
    await expect(room.locator(".glow.overloaded, .glow.above, .transformer")).to_have_count(3)
    await expect(page.locator("#loading")).to_contain_text("Overloaded≈120% at moston trafo")
    await page.locator("#colouring").get_by_text("Loading").click()
    await expect(room.locator(".wire.overloaded, .wire.unknown")).to_have_count(2)
    box = await page.evaluate(
        "document.querySelector('.bus.above').getBoundingClientRect().toJSON()"
    )
    await page.mouse.move(box["x"], box["y"])
    await expect(page.locator("#feeder-readout")).to_have_text(
        f"Bus {MARKUP}: ≈1.060 pu · cable: ≈50%"
    )
    assert await page.locator("img[onerror]").count() == 0

    lay_out = (
        "async (map) => JSON.stringify((await import('./static/feeder-layout.js')).layOut(map))"
    )
    for seed in range(5):
        assert_nothing_crosses(json.loads(await page.evaluate(lay_out, random_tree(300, seed))))

    await page.set_viewport_size({"width": 360, "height": 740})
    feed.send("coordinator", "feeder", random_tree(5000, 0))
    feed.send("coordinator", "estimate", estimate([1] * 5000, map_id="m2", loading_pct=[9] * 4999))
    await expect(page.locator("#feeder-note")).to_contain_text("5,000 buses")
    await page.get_by_label("Zoom in").click()
    assert await page.evaluate("document.documentElement.scrollWidth <= innerWidth")

    del feed.reporting[SITE, "coordinator"]
    feed.send("coordinator", "status", b"offline")
    await expect(page.locator("#feeder-note")).to_contain_text("No current estimate")
    await expect(room.locator(".wire")).to_have_class("wire unknown")
