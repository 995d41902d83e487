"""The files that a scenario's nodes and coordinator run on, as plain values.

The bench, the demo and `provision` all take them from here, so all three run the same settings.
"""

from dataclasses import dataclass, replace
from math import inf
from typing import Any

import msgspec
from msgspec import structs

from controller import config
from controller.config import CoordinatorConfig, MeterConfig, NodeConfig
from protocols.address import join_host_port
from protocols.files.document import Document
from protocols.modbus.config import DeviceConfig
from simulator.plant.base import Plant
from simulator.plant.spec import METER_UNIT
from simulator.scenario.coordination import check_coordination, coordinator_files
from simulator.scenario.feeder import derive_settings
from simulator.scenario.file import Inverter, Meter
from simulator.scenario.load import Scenario
from simulator.scenario.nameplate import lacks_rating

_LEAST_REVERT_S = 30.0
_REVERT_PERIODS = 4

Keys = dict[str, Any]


@dataclass(frozen=True)
class Fleet:
    nodes: dict[str, Keys]
    coordinator: Keys | None
    standby: Keys | None = None


def plan_fleet(
    scenario: Scenario, mqtt_url: str, plant_at: tuple[str, int] | None, epoch_s: float = 0.0
) -> Fleet:
    """`plant_at` is where `voltmesh plant` listens. Without it, nodes use their real devices."""
    derived = derive_settings(scenario, epoch_s, is_real=plant_at is None)
    plant = scenario.build_plant()
    kind, file = scenario.law.kind, scenario.file
    common = {
        "period_s": file.period_s,
        "voltage_band_pu": list(file.voltage_band_pu),
        "mqtt": {"url": mqtt_url},
    }
    nodes = {}
    for index, node in enumerate(scenario.nodes):
        if plant_at is None:
            wiring = _real_wiring(scenario, node, index, plant)
        else:
            url = f"tcp://{join_host_port(plant_at[0], plant_at[1] + index)}"
            wiring = _plant_wiring(scenario, node, url, plant)
        settings = derived.nodes.get(node.name)
        law = {"kind": "none"} if settings is None else {"kind": kind, **_plain(settings)}
        nodes[node.name] = {
            "format": config.FORMAT,
            "site": scenario.site,
            "node": node.name,
            **common,
            **wiring,
            **_plain(file.node),
            **_plain(node.node),
            **_limits(scenario, node),
            "law": law,
        }
    if derived.coordinator is None:
        check_coordination(scenario, None)
        return Fleet(nodes, None)
    if file.node and file.node.peer_timeout_s:  # a slow link is slow both ways
        common["peer_timeout_s"] = file.node.peer_timeout_s
    law = {"kind": kind, **_plain(derived.coordinator)}
    keys = {"format": config.FORMAT, "site": scenario.site, **common}
    return Fleet(nodes, *coordinator_files(scenario, keys, law, is_real=plant_at is None))


def plan_fleet_on_paper(scenario: Scenario) -> Fleet:
    """For when nothing will connect. The addresses only make the files whole."""
    return plan_fleet(scenario, "mqtt://127.0.0.1", ("127.0.0.1", 1))


def check_fleet(
    scenario: Scenario, fleet: Fleet
) -> tuple[dict[str, NodeConfig], CoordinatorConfig | None]:
    """The files as the daemons will read them, or the error that a daemon would give."""
    path = scenario.document.path
    nodes = {
        name: config.read_node(Document(keys, path.parent / f"{path.name} (node {name})"))
        for name, keys in fleet.nodes.items()
    }
    if fleet.coordinator is None:
        return nodes, None
    document = Document(fleet.coordinator, path.parent / f"{path.name} (coordinator)")
    return nodes, config.read_coordinator(document)


def without_hardware(scenario: Scenario) -> Scenario:
    """In virtual time a model of full size stands in for a converter in the loop."""
    inverters = tuple(
        structs.replace(item, in_the_loop=False, power_scale=1.0) if item.in_the_loop else item
        for item in scenario.inverters
    )
    return replace(scenario, inverters=inverters)


def _plain(section: Any) -> Keys:
    """Through JSON, so that tuples become lists and a YAML writer needs no tags."""
    keys: Keys = msgspec.json.decode(msgspec.json.encode(section or {}))
    return keys


def _limits(scenario: Scenario, node: Inverter | Meter) -> Keys:
    """The site's limits, with the node's own laid over them key by key.

    What the scenario says that an inverter cannot do is a limit too: the real one may be able to.
    """
    limits = _plain(scenario.file.node).get("limits", {})
    if node.node and node.node.limits:
        written = _written_limits(scenario, node.name)  # also those that equal the default
        limits |= {
            k: v for k, v in structs.asdict(node.node.limits).items() if written.get(k) is not None
        }
    if isinstance(node, Inverter):
        inject_kvar, absorb_kvar = node.q_max_kvar, node.q_absorb_max_kvar
        absorbs_more = (absorb_kvar or 0) > (inject_kvar or 0)
        for key, kilo in (
            ("q_inject_max_kvar" if absorbs_more else "q_max_kvar", inject_kvar),
            ("rating_kva", node.rating_kva if lacks_rating(node, scenario.file) else None),
            ("q_absorb_max_kvar", absorb_kvar),
            ("charge_max_kw", node.battery.power_kw if node.battery else None),
        ):
            if kilo is not None and not scenario.is_dc:
                given = limits.get(key)
                limits[key] = min(kilo / node.power_scale, inf if given is None else given)
    return {"limits": limits} if limits else {}


def _written_limits(scenario: Scenario, name: str) -> Keys:
    for key in ("inverters", "converters", "meters"):
        for parsed, written in zip(
            getattr(scenario.file, key), scenario.document.data.get(key) or (), strict=True
        ):
            if parsed.name == name:
                return dict(written["node"]["limits"])
    return {}


def _timed(device: Keys, period_s: float) -> Keys:
    revert_s = device.get("revert_s") or max(_LEAST_REVERT_S, _REVERT_PERIODS * period_s)
    return {**device, "revert_s": revert_s}


def _plant_wiring(scenario: Scenario, node: Inverter | Meter, url: str, plant: Plant) -> Keys:
    nominal_v = plant.device(node.name).nominal_voltage_v
    meter = {"url": url, "unit": METER_UNIT}
    if node.name in plant.meters and (meter_profile := plant.meters[node.name].profile):
        meter["profile"] = meter_profile
    if isinstance(node, Inverter) and node.in_the_loop:
        return {
            "device": _timed(
                {"nominal_voltage_v": nominal_v, **_plain(node.device)}, scenario.period_s
            ),
            "meter": {**meter, "nominal_voltage_v": nominal_v, "use_voltage": True},
            "power_scale": node.power_scale,
        }
    device = {"url": url, "unit": 1, "nominal_voltage_v": nominal_v}
    if profile := node.profile or plant.device(node.name).profile:
        device["profile"] = profile
    wiring = {"device": _timed(device, scenario.period_s)}
    return {**wiring, "meter": meter} if isinstance(node, Inverter) and node.meter else wiring


def _real_wiring(scenario: Scenario, node: Inverter | Meter, index: int, plant: Plant) -> Keys:
    listed = len(scenario.file.inverters or scenario.file.converters)
    at: tuple[str | int, ...] = ("converters" if scenario.is_dc else "inverters", index)
    if index >= listed:
        is_meter = isinstance(node, Meter)
        at = ("meters", index - len(scenario.inverters)) if is_meter else ("take_over_generators",)
    if not isinstance(node.device, DeviceConfig):
        cure = "add device: {url: tcp://HOST:502}, or give --plant HOST:PORT for the simulated one"
        if index >= len(scenario.inverters) + len(scenario.file.meters):
            at, cure = ("meters",), f"list a meter for bus {node.bus} and {cure}"
        raise scenario.document.error(at, f"'{node.name}' has no real device; {cure}")
    device = _plain(node.device)
    if node.profile:
        device.setdefault("profile", node.profile)
    # Behind a transformer this is an assumption. A node leaves its device alone if it does not fit.
    device.setdefault("nominal_voltage_v", plant.device(node.name).nominal_voltage_v)
    wiring = {"device": _timed(device, scenario.period_s)}
    if isinstance(node, Inverter) and node.meter is True:
        raise scenario.document.error((*at, "meter"), "give the real one: meter: {url: ...}")
    if isinstance(node, Inverter) and isinstance(node.meter, MeterConfig):
        wiring["meter"] = _plain(node.meter)
    return wiring
