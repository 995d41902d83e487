"""One node's core, fed by hand."""

import json
from pathlib import Path

from controller.config import read_node
from controller.laws import Law, Proposal, Setpoint
from controller.node import NodeCore
from controller.node.cycle import Snapshot
from protocols.device import DeviceInfo, Measurement, Ratings
from protocols.files.document import Document
from protocols.mqtt.messages import Delivery

DEVICE = DeviceInfo(ratings=Ratings(10e3, 10e3), controls=("p_limit", "q"))
CONSENSUS = {
    "kind": "consensus",
    "neighbours": ["other"],
    "base_kva": 10,
    "buses": 2,
    "reactance_pu_per_var": 2e-6,
    "resistance_pu_per_var": 2e-6,
}


class Scripted(Law):
    """It does whatever the test has put into `script`."""

    script = staticmethod(lambda view: Proposal(Setpoint(q_var=1000.0)))

    def step(self, view):
        return Scripted.script(view)


class Rig:
    """The device follows each setpoint at once, on a stiff grid."""

    def __init__(self, law="volt-var", voltage_pu=1.05, **keys):
        keys |= {"site": "s", "node": "n", "law": law, "mqtt": {"url": "mqtt://127.0.0.1"}}
        keys.setdefault("device", {"url": "tcp://127.0.0.1", "nominal_voltage_v": 230})
        self.core = NodeCore(read_node(Document(keys, Path("n.yaml"))), "boot")
        self.voltage_pu, self.p_w, self.q_var = voltage_pu, 5000.0, 0.0
        self.now_s, self.clock_offset_s = 0.0, 1.7e9
        self.events, self.results = [], []
        self.follows = True
        self._seq = 0

    def reading(self):
        wander_hz = 0.01 * (self.now_s % 3)
        return Measurement((230 * self.voltage_pu,) * 3, self.p_w, self.q_var, 50 + wander_hz)

    def step(self, *deliveries, cycles=1, **changes):
        for _ in range(cycles):
            self.now_s += 1
            given = {"measurement": self.reading(), **changes}
            time_s = self.now_s + self.clock_offset_s
            snapshot = Snapshot(self.now_s, time_s, DEVICE, deliveries=deliveries, **given)
            self.decision = decision = self.core.step(snapshot)
            self.events += decision.events
            self.results += decision.results
            if self.follows and decision.action != "hold":
                self.q_var = decision.setpoint.q_var or 0.0
                limit_w = decision.setpoint.p_limit_w
                self.p_w = 5000.0 if limit_w is None else min(5000.0, limit_w)
        return decision

    @property
    def mode(self):
        return self.decision.telemetry.mode

    @property
    def modes(self):
        return [event.name for event in self.events if event.kind == "mode"]

    def peer(self, pull=-1.0, curvature=2.0, retained=False, **envelope):
        self._seq += 1
        body = {"alpha": 0, "degree": 1, "shares": {"n": [pull, curvature, "other"]}}
        message = {"format": 1, "law": "consensus", "boot": "b", "seq": self._seq, "body": body}
        return Delivery("voltmesh/s/other/peer", json.dumps(message | envelope).encode(), retained)


def command(retained=False, **keys):
    return Delivery("voltmesh/s/n/command", json.dumps(keys).encode(), retained)
