"""A seeded day of trouble for one node's core, recorded."""

import json
import math
import random

from controller.config import read_node
from controller.node import NodeCore
from controller.node.cycle import Snapshot
from controller.recording.recorder import Recorder
from protocols.device import Measurement
from protocols.files.document import Document
from protocols.mqtt.messages import Delivery
from tests.protocols.modbus.rig import FakeMachine

DEVICE = FakeMachine().info


def core_of(folder, law, node="pv1", max_mb=100, boot="b1"):
    data = {
        "site": "elm-street",
        "node": node,
        "law": law,
        "device": {"url": "tcp://127.0.0.1:502", "nominal_voltage_v": 230},
        "mqtt": {"url": "mqtt://127.0.0.1"},
        "commands": True,
        "record": {"dir": ".", "max_mb": max_mb},
    }
    return NodeCore(read_node(Document(data, folder / "node.yaml")), boot)


def snapshot_at(second, q_var, chance, deliveries=()):
    volts = 238 + 6 * math.sin(second / 9) + q_var / 2000 + chance.random()
    measured = Measurement((volts,), 5000 + 100 * chance.random(), q_var, 50.0)
    if second % 97 == 50:
        measured = Measurement((math.nan, math.inf), math.nan, q_var, 50.0)
    if second % 83 == 30:
        command = {"id": str(second), "action": "set", "q_var": 900, "hold_s": 14}
        topic = "voltmesh/elm-street/pv1/command"
        deliveries = (*deliveries, Delivery(topic, json.dumps(command).encode()))
        deliveries += (Delivery(topic, b"\xff\n\x00"),)
    if second < 2 or 120 <= second % 200 < 126:
        return Snapshot(second, 1.8e9 + second, None, None, deliveries, device_error="no answer")
    return Snapshot(second + chance.random() / 50, 1.8e9 + second, DEVICE, measured, deliveries)


def record(folder, law="volt-var", cycles=200, max_mb=100, neighbour_law=None, boot="b1"):
    """The files, oldest first, and the decisions."""
    core, chance = core_of(folder, law, max_mb=max_mb, boot=boot), random.Random(1)
    neighbour = neighbour_law and core_of(folder, neighbour_law, "pv2")
    recorder = Recorder(core.config.record, core)
    decisions, q_var, peer = [], 0.0, None
    for second in range(cycles):
        mail = ()
        if neighbour:
            sent = (Delivery("voltmesh/elm-street/pv1/peer", peer),) if peer else ()
            answer = neighbour.step(snapshot_at(second, 0.0, chance, sent)).peer
            if answer and chance.random() > 0.3 and second % 100 < 85:
                mail = (Delivery("voltmesh/elm-street/pv2/peer", answer),)
        snapshot = snapshot_at(second, q_var, chance, mail)
        decisions.append(decision := core.step(snapshot))
        recorder.add(snapshot, decision)
        q_var, peer = decision.setpoint.q_var or 0.0, decision.peer
    recorder.close()
    return sorted(folder.glob("*.jsonl")), decisions
