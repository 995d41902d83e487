"""The coordinator's core and its keeper, fed by hand, under a law that the test scripts."""

import json
from pathlib import Path
from typing import Annotated

import pytest
from msgspec import Meta, Struct

from controller.config import read_coordinator
from controller.coordinator import CoordinatorCore, StoreWriter
from controller.laws import CoordinatorLaw, Law, Orders, Proposal
from protocols.errors import VoltmeshError
from protocols.files.document import Document
from protocols.mqtt.messages import Delivery

KIND = f"{__name__}:Counted"


class Count(Struct):
    count: Annotated[int, Meta(ge=0)]


class Echo(CoordinatorLaw):
    """Each node gets its own count back, and all get the sum. It divides by that sum."""

    Message = Count
    steps = 0

    def step(self, view):
        self.steps += 1
        counts = {name: heard.body for name, heard in view.inbox.items()}
        total = sum(body.count for body in counts.values())
        report = {"steps": self.steps, "recalled": self.context.recalled}
        report["each"] = 1 / total if counts else None
        return Orders(Count(total), counts, {"many": "over 99"} if total > 99 else {}, report)


class Counted(Law):
    Message = Count
    Coordinator = Echo

    def step(self, view):
        return Proposal(None)


def started(boot="boot", recalled=None):
    keys = {"site": "s", "mqtt": {"url": "mqtt://127.0.0.1"}, "law": KIND}
    return CoordinatorCore(read_coordinator(Document(keys, Path("c.yaml"))), boot, recalled)


def says(node, count, seq=1, retained=False, **envelope):
    message = {"format": 1, "law": KIND, "boot": "b", "seq": seq, "body": {"count": count}}
    return Delivery(f"voltmesh/s/{node}/peer", json.dumps(message | envelope).encode(), retained)


def sent(dispatch):
    return {leaf: json.loads(payload)["body"]["count"] for leaf, payload in dispatch.messages}


def news(dispatch):
    return [(event.kind, event.name) for event in dispatch.events]


def test_a_node_joins_with_its_first_message_and_leaves_after_eight_silent_periods():
    core = started()
    assert sent(core.step(0, 0, [])) == {"peer": 0}
    assert sent(core.step(1, 0, [says("a", 1)])) == {"peer": 1, "peer/a": 1}
    assert sent(core.step(8, 0, [says("b", 2)])) == {"peer": 3, "peer/a": 1, "peer/b": 2}
    dispatch = core.step(9, 0, [])
    assert sent(dispatch) == {"peer": 2, "peer/b": 2}
    assert dispatch.telemetry.nodes == 1


def test_a_restarted_node_is_heard_at_once_and_its_old_messages_are_not():
    core = started()
    core.step(0, 0, [says("a", 1, seq=500)])
    mail = [says("a", 2, seq=1, boot="new"), says("a", 3, seq=501)]
    assert sent(core.step(1, 0, mail))["peer/a"] == 2


def test_a_jump_of_the_calendar_silences_nobody():
    core = started()
    core.step(0, 1.8e9, [says("a", 1)])
    assert core.step(1, 0, []).telemetry.nodes == core.step(2, 4e9, []).telemetry.nodes == 1


@pytest.mark.parametrize(
    ("delivery", "flaw"),
    [
        (says("a", -1, seq=6), "malformed"),
        (Delivery("voltmesh/s/a/peer", b"\xff{"), "malformed"),
        (says("a", 9, seq=6, law="consensus"), "foreign"),
        (says("a", 9, seq=6, format=2), "foreign"),
        (says("a", 9, seq=6, retained=True), "retained"),
        (says("a", 9, seq=6, padding="x" * 70_000), "oversized"),
        (says("a", 9, seq=5), "duplicate"),
        (says("a", 9, seq=4), "reordered"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_message_is_counted_and_the_last_good_one_stands(delivery, flaw):
    core = started()
    assert sent(core.step(0, 0, [says("a", 1, seq=5), delivery]))["peer/a"] == 1
    assert core.inbox.dropped == {flaw: 1}


def test_it_does_not_take_its_own_broadcast_for_a_node():
    core = started()
    ((_, payload),) = core.step(0, 0, []).messages
    assert core.step(1, 0, [Delivery("voltmesh/s/coordinator/peer", payload)]).telemetry.nodes == 0


def test_a_law_that_raises_is_silent_and_starts_afresh_with_what_was_kept():
    core = started(recalled="kept")
    assert core.step(0, 0, [says("a", 1)]).telemetry.report["steps"] == 1
    failed = core.step(1, 0, [says("a", 0, seq=2)])
    assert failed.messages == ()
    assert news(failed) == [("mode", "fallback"), ("alarm", "law-failed")]
    assert "ZeroDivisionError" in failed.events[0].reason
    mended = core.step(2, 0, [says("a", 1, seq=3)])
    assert news(mended) == [("mode", "active"), ("clear", "law-failed")]
    assert mended.telemetry.report == {"steps": 1, "recalled": "kept", "each": 1}


def test_alarms_of_the_law_and_of_the_shell_are_news_once():
    core, slow = started(), [("slow-cycle", "why")]
    first = core.step(0, 0, [says("a", 100)], slow)
    assert news(first)[1:] == [("alarm", "slow-cycle"), ("alarm", "many")]
    second = core.step(1, 0, [], slow)
    assert (second.events, second.telemetry.alarms) == ((), ("slow-cycle", "many"))


class Shelf:
    def __init__(self):
        self.kept, self.is_full = [], False

    def recall(self):
        return len(self.kept)

    def keep(self, records):
        if self.is_full:
            raise VoltmeshError("the disk is full")
        self.kept += records


def test_records_that_could_not_be_kept_are_offered_again_in_order():
    shelf, core = Shelf(), started()
    keeper = StoreWriter(shelf)
    shelf.is_full = True
    keeper.keep([1], core)
    keeper.keep([2], core)
    assert keeper.alarms() == (("store-failed", "the disk is full"),)
    shelf.is_full = False
    keeper.keep([], core)
    assert (shelf.kept, keeper.alarms(), core.recalled) == ([1, 2], (), 2)
