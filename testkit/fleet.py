"""A small site for tests of the standby and of operators' limits, and a check on its nodes."""

from protocols.mqtt.topics import COORDINATOR
from testkit.scenarios import street

SUBSTATION = {"name": "substation", "bus": "0", "source": True}


def sunny_street(houses=4, law=None, **keys):
    """Without control its far end stands at about 1.08 p.u."""
    base = street(houses, available_kw=9, span_km=5.4 / houses / (houses + 1))
    base["grid"]["source"]["voltage_pu"] = 1.02
    return {**base, "law": {"kind": "feedback-opf", **(law or {})}, **keys}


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
