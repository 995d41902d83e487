"""Discovery, against the rules in Home Assistant's MQTT and sensor documentation."""

import json
import re

import jinja2
import paho.mqtt.client as paho
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from controller.config import load_node
from controller.daemon.home_assistant import acl_topics, discovery
from protocols.errors import InputError
from protocols.mqtt.messages import Info
from testkit.support import Watcher, until
from tests.protocols.modbus.rig import FakeMachine

TOPIC = re.compile(r"homeassistant/(sensor|binary_sensor)/[a-zA-Z0-9_-]+/[a-zA-Z0-9_-]+/config")
UNITS = {"voltage": "V", "power": "W", "reactive_power": "var", "frequency": "Hz", "battery": "%"}
NAMES = st.from_regex(r"[a_5fü][a_5fü.-]{0,3}", fullmatch=True)


def entities(site="elm-street", node="pv1", device=None):
    info = Info(
        site=site, node=node, boot="b", role="inverter", law="none", period_s=1, device=device
    )
    return {topic: json.loads(payload) for topic, payload in discovery(info).items()}


async def test_discovery_reads_real_telemetry_and_comes_again(mosquitto, node_file, start):
    heard = {}
    with Watcher(mosquitto.port) as watcher:
        client = watcher.client
        client.message_callback_add(
            "homeassistant/+/+/+/config",
            lambda _, __, message: heard.update({message.topic: json.loads(message.payload)}),
        )
        await start("run", node_file(mqtt={"url": mosquitto.url}, home_assistant=True))
        await until(lambda: watcher.last("pv1/info").get("device"))
        client.subscribe("homeassistant/+/+/+/config")  # too late for all but what is retained
        await until(lambda: len(heard) == 10)
        heard.clear()
        client.publish("homeassistant/status", "online")
        await until(lambda: len(heard) == 10)
        telemetry = watcher.last("pv1/telemetry")
        assert watcher.last("pv1/status") == "online"
    shown = {}
    for config in heard.values():
        assert config["state_topic"] == "voltmesh/elm-street/pv1/telemetry"
        assert config["availability_topic"] == "voltmesh/elm-street/pv1/status"
        assert config["device"]["serial_number"] == "S1"
        template = jinja2.Template(config["value_template"], undefined=jinja2.StrictUndefined)
        shown[config["name"]] = template.render(value_json=telemetry)
    assert float(shown["Voltage"]) == pytest.approx(241.5, abs=0.1)
    assert (shown["Power"], shown["Power setpoint"]) == ("5000.0", "None")
    assert (shown["Mode"], shown["Curtailing"]) == ("active", "OFF")
    assert shown["Problem"] == ("ON" if telemetry["alarms"] else "OFF")


@pytest.mark.parametrize(
    ("machine", "has", "lacks"),
    [
        (FakeMachine(), "q_setpoint_var", "soc_pct"),
        (FakeMachine(storage=True), "soc_pct", "voltage_setpoint_v"),
        (FakeMachine("meter"), "q_var", "curtailing"),
        (FakeMachine("dc-converter"), "voltage_setpoint_v", "frequency_hz"),
    ],
)
def test_each_kind_of_device_gets_its_own_entities_with_their_units(machine, has, lacks):
    by_key = {topic.split("/")[3]: each for topic, each in entities(device=machine.info).items()}
    assert has in by_key
    assert lacks not in by_key
    for config in by_key.values():
        if config.get("device_class") in UNITS:
            assert config["unit_of_measurement"] == UNITS[config["device_class"]]
            assert config["state_class"] == "measurement"
    assert not by_key["mode"].keys() & {"unit_of_measurement", "state_class"}


@given(st.tuples(NAMES, NAMES), st.tuples(NAMES, NAMES))
@example(("a_", "a"), ("a", "_a"))
@example(("a", "a.a"), ("a", "a_a"))
def test_a_node_s_filters_allow_its_own_topics_and_no_other_s(own, other):
    writes, reads = acl_topics(*own)
    assert reads == ("homeassistant/status",)
    for topic in entities(*other, device=FakeMachine().info):
        assert TOPIC.fullmatch(topic)
        assert any(paho.topic_matches_sub(each, topic) for each in writes) == (own == other)


async def test_it_needs_a_broker(node_file):
    with pytest.raises(InputError, match="home_assistant: this needs a broker"):
        load_node(node_file(home_assistant=True))
