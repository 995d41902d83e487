"""Home Assistant's MQTT discovery: one device for each node, read from its own telemetry."""

import math
import re
from collections.abc import Iterator
from typing import Any, get_args

import msgspec

from controller import VERSION
from protocols.device import DeviceInfo
from protocols.mqtt import topics
from protocols.mqtt.messages import Info, Mode

PREFIX = "homeassistant"
BIRTH_TOPIC = f"{PREFIX}/status"  # Home Assistant says `online` here each time it starts

_PLATFORMS = ("sensor", "binary_sensor")
_MISSED_PERIODS = 3
_LEAST_EXPIRY_S = 30

# By field of the telemetry: name, device class, unit, and the decimals shown.
_QUANTITIES = {
    "voltage_v": ("Voltage", "voltage", "V", 1),
    "voltage_pu": ("Voltage per unit", None, "pu", 3),
    "p_w": ("Power", "power", "W", 0),
    "q_var": ("Reactive power", "reactive_power", "var", 0),
    "frequency_hz": ("Frequency", "frequency", "Hz", 2),
    "soc_pct": ("Battery", "battery", "%", 0),
    "p_setpoint_w": ("Power setpoint", "power", "W", 0),
    "q_setpoint_var": ("Reactive power setpoint", "reactive_power", "var", 0),
    "voltage_setpoint_v": ("Voltage setpoint", "voltage", "V", 1),
}

_Entity = tuple[str, str, dict[str, Any]]  # platform, key and options


def acl_topics(site: str, node: str) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The topic filters that a node writes, and those that it reads. No two nodes share a write."""
    return tuple(_topic(platform, site, node, "+") for platform in _PLATFORMS), (BIRTH_TOPIC,)


def discovery(info: Info) -> dict[str, bytes]:
    """Payloads by topic. Until the device is known there are only the node's own entities."""
    identity, device = _identity(info.site, info.node), info.device or DeviceInfo()
    about = {
        "identifiers": [identity],
        "name": f"{info.site} {info.node}",
        "manufacturer": device.manufacturer,
        "model": device.model,
        "serial_number": device.serial,
        "sw_version": device.version,
    }
    common = {
        "device": _known(about),
        "origin": {"name": "voltmesh", "sw_version": VERSION},
        "state_topic": topics.topic(info.site, info.node, topics.TELEMETRY),
        "availability_topic": topics.topic(info.site, info.node, topics.STATUS),
        # A frozen daemon fires no will.
        "expire_after": max(math.ceil(_MISSED_PERIODS * info.period_s), _LEAST_EXPIRY_S),
    }
    return {
        _topic(platform, info.site, info.node, key): msgspec.json.encode(
            {"unique_id": f"{identity}__{key}", **_known(options), **common}
        )
        for platform, key, options in _entities(info.device)
    }


def _entities(device: DeviceInfo | None) -> Iterator[_Entity]:
    mode = {"name": "Mode", "device_class": "enum", "options": get_args(Mode)}
    yield "sensor", "mode", mode | {"value_template": "{{ value_json.mode }}"}
    trouble = "value_json.alarms or value_json.mode in ('fallback', 'no-device')"
    yield "binary_sensor", "problem", _flag("Problem", trouble) | {"device_class": "problem"}
    if device is None:
        return
    if {"p_limit", "p_set"} & set(device.controls):
        yield "binary_sensor", "curtailing", _flag("Curtailing", "value_json.curtailing")
    for field in _fields_of(device):
        name, device_class, unit, decimals = _QUANTITIES[field]
        options = {
            "name": name,
            "device_class": device_class,
            "unit_of_measurement": unit,
            "state_class": "measurement",
            "suggested_display_precision": decimals,
            # A null renders as None, which Home Assistant shows as unknown.
            "value_template": f"{{{{ value_json.{field} }}}}",
        }
        yield "sensor", field, options


def _fields_of(device: DeviceInfo) -> list[str]:
    controls, is_ac = device.controls, device.kind != "dc-converter"
    applies = {
        "q_var": is_ac,
        "frequency_hz": is_ac,
        "soc_pct": bool(device.ratings.capacity_wh or device.ratings.charge_max_w),
        "p_setpoint_w": "p_limit" in controls or "p_set" in controls,
        "q_setpoint_var": "q" in controls,
        "voltage_setpoint_v": "voltage" in controls,
    }
    return [field for field in _QUANTITIES if applies.get(field, True)]


def _flag(name: str, condition: str) -> dict[str, Any]:
    return {"name": name, "value_template": f"{{{{ 'ON' if {condition} else 'OFF' }}}}"}


def _known(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value is not None}


def _topic(platform: str, site: str, node: str, key: str) -> str:
    return f"{PREFIX}/{platform}/{_identity(site, node)}/{key}/config"


def _identity(site: str, node: str) -> str:
    """Only ASCII letters, digits, '_' and '-' may stand here, yet 'a.b' and 'a_b' must differ."""
    escaped = (
        re.sub(r"[^a-zA-Z0-9-]", lambda found: "_" + found[0].encode().hex("_"), name)
        for name in (site, node)
    )
    return "__".join(("voltmesh", *escaped))
