"""A small site for tests of the standby and of operators' limits, and a check on its nodes."""

from random import Random

from protocols.mqtt.topics import COORDINATOR
from testkit.feedback_opf import random_feeder
from testkit.scenarios import street

SUBSTATION = {"name": "substation", "bus": "0", "source": True}


def sunny_street(houses=4, law=None, **keys):
    """Without control its far end stands at about 1.08 p.u."""
    base = street(houses, available_kw=9, span_km=5.4 / houses / (houses + 1))
    base["grid"]["source"]["voltage_pu"] = 1.02
    return {**base, "law": {"kind": "feedback-opf", **(law or {})}, **keys}


def with_law(keys, **options):
    return keys | {"law": keys["law"] | options}


def generation_w(bench):
    return sum(unit.p_w for unit in bench.plant.converters.values())


def in_control(bench):
    """The names of the running coordinators that give orders."""
    running = (each for each in bench.coordinators if each.is_running)
    return [each.name for each in running if each.core.leadership.in_control]


def forbid_mixing(bench):
    """Returns a check for each step: no node goes back to a coordinator that it has left.

    It may only once the last order of the other has timed out, or after its own restart.
    """
    followed = {}

    def check():
        for name, node in bench.nodes.items():
            inbox = node.core.inbox
            if (heard := inbox.heard.get(COORDINATOR)) is None:
                continue
            sender = inbox._streams[COORDINATOR].boot
            last_s, senders = followed.get(inbox, (heard.received_s, []))
            if heard.received_s - last_s >= node.config.silence_s - 1e-9:
                senders = []
            assert sender not in senders[:-1], f"{name} goes back to {sender} after {senders}"
            followed[inbox] = heard.received_s, senders + [sender] * (sender not in senders)

    return check


def limited_feeder(seed, ratings=True, export=True):
    """A random feeder on which some lines' ratings and an export limit bind in full sun."""
    keys, draw = random_feeder(seed, buses=25), Random(f"limits/{seed}")
    keys["meters"] = [SUBSTATION | {"bus": 0}]
    sun_kw = sum(inverter["available_kw"] for inverter in keys["inverters"])
    if export:
        keys["law"] = keys["law"] | {"export_limit_kw": draw.uniform(0.5, 0.8) * sun_kw}
    feeding = {line["to"]: line for line in keys["grid"]["lines"] if "name" not in line}
    carried_kva = dict.fromkeys(feeding, 0.0)
    for inverter in keys["inverters"]:
        bus = inverter["bus"]
        while bus:
            carried_kva[bus] += inverter["rating_kva"]
            bus = feeding[bus]["from"]
    for bus in draw.sample([bus for bus, kva in carried_kva.items() if kva], 3 * ratings):
        feeding[bus]["max_current_a"] = draw.uniform(0.55, 0.85) * carried_kva[bus] / 11 / 3**0.5
    return keys


def lost_for_good(keys, at_s=40, what="coordinator"):
    loss = {"kind": "broker-down"} if what == "broker" else {"kind": "node-down", "node": what}
    return keys | {"events": [*keys.get("events", ()), loss | {"at_s": at_s}]}


def under_clouds(keys, seed, from_s, to_s):
    """Shadows of 10 to 60 s leave 20 to 60% of the sun, and their edges take about five seconds."""
    draw, steps, time_s, scale = Random(f"clouds/{seed}"), [], from_s, 1.0
    while time_s < to_s:
        before, scale = scale, draw.uniform(0.2, 0.6) if scale == 1 else 1.0
        for second in range(5):
            part = before + (scale - before) * (second + 1) / 5
            steps.append({"kind": "sun", "at_s": time_s + second, "scale": part})
        time_s += draw.randint(10, 60)
    return keys | {"events": [*keys.get("events", ()), *steps]}


def export_w(bench):
    return -bench.plant.device("substation").measure().p_w


def watch_limits(bench, cycles):
    """The seconds out of band, and the longest spell more than 1% over a rating or the export."""
    limit_kw = getattr(bench.scenario.law.settings, "export_limit_kw", None)
    out_s, spell_s, longest_s = bench.tally.seconds_out_of_band, 0, 0
    for _ in range(cycles):
        state = bench.run(1).plant.state
        is_over = (state.loading_max_pct or 0) > 101
        is_over |= limit_kw is not None and export_w(bench) > 1010 * limit_kw
        spell_s = (spell_s + bench.scenario.period_s) * is_over
        longest_s = max(longest_s, spell_s)
    return bench.tally.seconds_out_of_band - out_s, longest_s


def share_of_sun_pct(bench):
    """How much of the available power is curtailed."""
    units = bench.plant.converters.values()
    return 100 * sum(unit.curtailed_w for unit in units) / sum(unit.available_w for unit in units)
