"""The fleet for Prometheus. The prefix differs from the daemon's, so both can be scraped."""

from functools import partial
from typing import get_args

from controller.daemon.status import MEASURED
from protocols.mqtt.messages import Mode
from protocols.prometheus import Exposition
from voltmesh.monitor.feeder import Extremes
from voltmesh.monitor.fleet import Fleet
from voltmesh.monitor.intake import DropReason
from voltmesh.monitor.node import Node


def render(fleet: Fleet, now_s: float) -> bytes:
    out = Exposition()
    out.gauge("voltmesh_monitor_broker_connected", "1 while connected.", fleet.connected)
    out.counter("voltmesh_monitor_messages_total", "Messages received.", fleet.received)
    for reason in get_args(DropReason):
        count = fleet.dropped[reason]
        out.counter(
            "voltmesh_monitor_dropped_messages_total", "Messages not used.", count, reason=reason
        )
    for site, node in fleet.all_nodes():
        _add_node(out, site.name, node, now_s)
    for site in fleet.sites.values():
        if estimated := site.estimated(now_s):
            _add_estimate(out, site.name, estimated)
    return out.render()


def _add_estimate(out: Exposition, site: str, estimated: Extremes) -> None:
    gauge = partial(out.gauge, site=site)
    for name, meaning, extreme in (
        ("lowest_voltage_per_unit", "Of all buses and phases.", estimated.lowest_pu),
        ("highest_voltage_per_unit", "Of all buses and phases.", estimated.highest_pu),
        ("highest_loading_percent", "Of all rated branches.", estimated.loading_pct),
    ):
        gauge(f"voltmesh_feeder_{name}", meaning, extreme.value if extreme else None)
    gauge("voltmesh_feeder_distrusted_sensors", "How many.", len(estimated.distrusted))


def _add_node(out: Exposition, site: str, node: Node, now_s: float) -> None:
    """A stale node has no measurements: an old value would be graphed as a steady one."""
    gauge = partial(out.gauge, site=site, node=node.name)
    gauge("voltmesh_fleet_up", "1 while the node's telemetry is fresh.", not node.is_stale(now_s))
    gauge("voltmesh_fleet_telemetry_age_seconds", "Since it last arrived.", node.age_s(now_s))
    if node.info:
        gauge("voltmesh_fleet_info", "Who the node is.", 1, role=node.info.role, law=node.info.law)
    if node.cycle is None or node.is_stale(now_s):
        return
    for mode in get_args(Mode):
        gauge("voltmesh_fleet_mode", "1 for the present mode.", mode == node.cycle.mode, mode=mode)
    gauge("voltmesh_fleet_alarms", "How many alarms are raised.", len(node.cycle.alarms))
    if side := node.band_side(now_s):
        gauge("voltmesh_fleet_in_band", "1 while the voltage is in its band.", side == "in")
    for field, (name, meaning) in MEASURED.items():
        gauge(f"voltmesh_fleet_{name}", meaning, getattr(node.telemetry, field, None))
