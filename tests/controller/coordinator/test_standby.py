"""Two coordinators on the bench. tests/system/test_standby.py runs them as processes."""

import json

import pytest
from msgspec import structs

from controller.peers import Inbox
from protocols.errors import InputError
from protocols.mqtt.topics import COORDINATOR, STANDBY
from simulator.plant import events
from testkit.fleet import forbid_mixing, generation_w, in_control, sunny_street
from testkit.scenarios import bench_of, forked_street, metered_street


def down(node, at_s, **keys):
    return {"kind": "node-down", "node": node, "at_s": at_s, **keys}


def cut(nodes, at_s, **keys):
    return {"kind": "partition", "nodes": nodes, "at_s": at_s, **keys}


def run_watched(bench, cycles):
    """The modes that the nodes had after the start, and the highest voltage."""
    check, modes, highest_pu = forbid_mixing(bench), set(), 0.0
    bench.run(20)
    for _ in range(cycles - 20):
        bench.step()
        check()
        modes |= set(bench.modes().values())
        highest_pu = max(highest_pu, bench.plant.state.voltage_max_pu)
    return modes, highest_pu


@pytest.fixture(params=["today's nodes", "nodes that know no terms"])
def either_release(request, monkeypatch):
    if request.param == "today's nodes":
        return
    receive = Inbox.receive

    def without_term(inbox, sender, delivery, *rest):
        keys = json.loads(delivery.payload)
        keys.pop("term", None)
        receive(inbox, sender, structs.replace(delivery, payload=json.dumps(keys).encode()), *rest)

    monkeypatch.setattr(Inbox, "receive", without_term)


@pytest.mark.parametrize(
    ("faults", "last"),
    [
        ([], COORDINATOR),
        ([down(COORDINATOR, 30)], STANDBY),
        ([down(COORDINATOR, 30, for_s=20)], STANDBY),
        ([down(COORDINATOR, 30, for_s=20, frozen=True)], STANDBY),
        ([down(COORDINATOR, 30, for_s=10), down(STANDBY, 50)], COORDINATOR),
        ([down(STANDBY, 30, for_s=10)], COORDINATOR),
        ([cut([COORDINATOR], 30, for_s=20)], STANDBY),
        ([cut([COORDINATOR], 30, for_s=20, one_way=True)], STANDBY),
        ([cut([STANDBY], 30, for_s=20)], None),
        ([cut([COORDINATOR, "pv1", "pv2"], 30, for_s=20)], STANDBY),
        *(([down(COORDINATOR, 30, for_s=for_s)], None) for for_s in (1, 2, 3, 4)),
    ],
)
def test_the_nodes_stay_active_and_the_band_holds(either_release, faults, last):
    with bench_of(sunny_street(standby=True, events=faults)) as bench:
        modes, highest_pu = run_watched(bench, 80)
        assert modes == {"active"}
        assert highest_pu < 1.052
        assert len(in_control(bench)) == 1
        assert last in (None, *in_control(bench))


def test_a_coordinator_that_hears_no_node_gives_way_even_with_the_higher_term():
    deaf = cut([COORDINATOR, "pv1", "pv2", "pv3", "pv4"], 30, one_way=True)
    with bench_of(sunny_street(standby=True, events=[deaf])) as bench:
        modes, _ = run_watched(bench, 70)
        assert modes == {"active"}
        streams = {node.core.inbox._streams[COORDINATOR].term for node in bench.nodes.values()}
        assert streams == {bench.coordinator.core.leadership.term}


def test_the_population_game_goes_on_under_the_standby():
    with bench_of(forked_street(standby=True, events=[down(COORDINATOR, 40)])) as bench:
        assert run_watched(bench, 80)[0] == {"active"}
        assert generation_w(bench) == pytest.approx(66_000, rel=0.1)


def test_the_standby_takes_over_from_a_law_that_fails(monkeypatch):
    with bench_of(sunny_street(standby=True)) as bench:
        bench.run(20)
        monkeypatch.setattr(bench.coordinator.core, "_running_law", lambda: 1 / 0)
        assert run_watched(bench, 40)[0] == {"active"}
        assert in_control(bench) == [STANDBY]


def test_a_limit_outlives_the_coordinator_that_was_told_and_still_expires_on_time():
    limit = events.OperatorLimit(at_s=0, for_s=60, generation_kw=12)
    with bench_of(sunny_street(standby=True, events=[down(COORDINATOR, 25)])) as bench:
        bench.run(20).coordinator.limit(limit, True, 20.0, 20.0)
        assert generation_w(bench.run(58)) == pytest.approx(12_000, abs=400)
        assert generation_w(bench.run(25)) > 25_000


def test_the_one_in_control_says_when_the_other_is_gone():
    with bench_of(sunny_street(standby=True, events=[down(STANDBY, 10, for_s=20)])) as bench:
        assert "no-standby" in bench.run(25).coordinator.core.standing.alarms
        assert "no-standby" not in bench.run(10).coordinator.core.standing.alarms


def test_the_check_on_mixing_can_fail(monkeypatch):
    def any_sender(inbox, sender, peer, now_s):
        inbox._streams[sender] = peer

    monkeypatch.setattr(Inbox, "_advance", any_sender)
    keys = sunny_street(standby=True, network={"loss": 0.5, "jitter_s": 4})
    with bench_of(keys) as bench, pytest.raises(AssertionError, match="goes back"):
        run_watched(bench, 120)


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (metered_street(), "ledger"),
        (sunny_street(node={"peer_timeout_s": 3}), "peer_timeout_s at least 5"),
        (sunny_street(law={"kind": "volt-var"}), "no coordinator"),
    ],
)
def test_a_standby_that_could_not_do_its_work_is_refused(keys, reason):
    with pytest.raises(InputError, match=f"standby: .*{reason}"):
        bench_of(keys | {"standby": True})
