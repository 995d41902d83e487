"""Payloads as plain JSON, written from the topic reference and not with our own message types."""

import asyncio
import json

import paho.mqtt.client as paho

from protocols.errors import VoltmeshError
from protocols.mqtt.messages import Delivery

SITE = "elm-street"
RETAINED = ("info", "status", "feeder")


def info(node, site=SITE, **changes):
    role = "coordinator" if node == "coordinator" else "inverter"
    fixed = {"site": site, "node": node, "boot": "b1", "role": role, "law": "consensus"}
    return fixed | {"format": 1, "period_s": 1.0, "nominal_voltage_v": 230} | changes


def telemetry(voltage_pu=1.0, **changes):
    fixed = {"seq": 1, "time": 0, "mode": "active", "p_w": 4000, "q_var": -500}
    volts = {"voltage_pu": voltage_pu, "voltage_v": voltage_pu and 230 * voltage_pu}
    return fixed | volts | changes


def event(kind, name, reason):
    return {"time": 0, "kind": kind, "name": name, "reason": reason, "mode": "active"}


def delivery(node, leaf, payload, site=SITE, retained=False):
    encoded = payload if isinstance(payload, bytes) else json.dumps(payload).encode()
    return Delivery(f"voltmesh/{site}/{node}/{leaf}", encoded, retained)


class Feed:
    """Stands in for daemons. Each node in `reporting` sends that telemetry again and again."""

    def __init__(self, port):
        self.reporting = {}
        self._client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        self._client.reconnect_delay_set(1, 1)
        self._client.connect("127.0.0.1", port)

    def send(self, node, leaf, payload, site=SITE):
        message = delivery(node, leaf, payload, site)
        self._client.publish(message.topic, message.payload, retain=leaf in RETAINED)

    def join(self, node, cycle, site=SITE, **about):
        self.send(node, "info", info(node, site, **about), site)
        self.send(node, "status", b"online", site)
        self.reporting[site, node] = cycle

    async def keep_reporting(self):
        while True:
            for (site, node), cycle in self.reporting.items():
                self.send(node, "telemetry", cycle, site)
            await asyncio.sleep(0.05 + len(self.reporting) / 250)

    def __enter__(self):
        self._client.loop_start()
        return self

    def __exit__(self, *_):
        self._client.disconnect()
        self._client.loop_stop()


class Switches:
    """A demo that only remembers what it was told."""

    def __init__(self):
        self.on = {"cloud": False, "load": False, "broker": False}
        self.running = {"pv1": True}

    def available(self):
        return {"cloud": True, "load": True, "broker": False}

    def state(self):
        return self.on

    async def toggle(self, what, on):
        if what == "load":
            raise VoltmeshError("the power flow <b>diverged</b>")
        self.on[what] = on

    async def set_node(self, name, running):
        if name not in self.running:
            raise KeyError(name)
        self.running[name] = running
