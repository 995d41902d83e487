"""How a running daemon is doing: its health, its status document and its metrics."""

import time
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol, get_args

from controller.config import DaemonConfig
from controller.daemon.mqtt import MqttSession
from controller.daemon.service import is_turning
from controller.daemon.ticker import Ticker
from controller.peers import Inbox
from protocols.mqtt.messages import CoordinatorTelemetry, Mode, Telemetry
from protocols.prometheus import Exposition

if TYPE_CHECKING:
    from protocols.modbus.driver import Driver

FORMAT = 1

# By field of the telemetry: the end of the metric's name, and its meaning.
MEASURED = {
    "voltage_v": ("voltage_volts", "Voltage at the terminal."),
    "voltage_pu": ("voltage_per_unit", "Voltage over the nominal voltage."),
    "p_w": ("active_power_watts", "P into the grid; for a meter, consumed."),
    "q_var": ("reactive_power_vars", "Q into the grid; for a meter, consumed."),
    "frequency_hz": ("frequency_hertz", "Grid frequency."),
    "p_setpoint_w": ("active_power_setpoint_watts", "The setpoint or limit of P."),
    "q_setpoint_var": ("reactive_power_setpoint_vars", "The setpoint of Q."),
    "voltage_setpoint_v": ("voltage_setpoint_volts", "The setpoint of a DC converter."),
    "soc_pct": ("state_of_charge_percent", "The battery's state of charge."),
    "curtailing": ("curtailing", "1 while P stands at a limit that the node set."),
}
# Listed so that each counter is there from the start: a rate needs a zero to rise from.
_DROP_REASONS = ("retained", "oversized", "foreign", "malformed", "duplicate", "reordered")


class Observed(Protocol):
    """A node's daemon, or the coordinator's."""

    ticker: Ticker
    station: MqttSession

    @property
    def config(self) -> DaemonConfig: ...
    @property
    def inbox(self) -> Inbox: ...

    @property
    def telemetry(self) -> Telemetry | CoordinatorTelemetry | None: ...

    @property
    def drivers(self) -> Mapping[str, "Driver"]: ...


def problems(daemon: Observed) -> list[str]:
    """Why it is not healthy. A lost broker is no reason: the node goes on controlling."""
    if daemon.telemetry is None:
        return ["the first cycle has not ended"]
    if not is_turning(daemon.ticker, time.monotonic()):
        return ["the cycle has stalled"]
    standing = daemon.station.standing
    failed_mode = "no-device" if daemon.drivers else "fallback"
    return [f"{standing.mode}: {standing.reason}"] if standing.mode == failed_mode else []


def document(daemon: Observed) -> dict[str, Any]:
    station, ticker, link = daemon.station, daemon.ticker, daemon.station.link
    return {
        "format": FORMAT,
        "site": station.info.site,
        "node": station.info.node,
        "problems": problems(daemon),
        "mode": station.standing.mode,
        "reason": station.standing.reason,
        "alarms": station.standing.alarms,
        "telemetry": daemon.telemetry,
        "info": station.info,
        "cycle": {
            "count": ticker.cycles,
            "overruns": ticker.overruns,
            "duration_s": ticker.cycle_s,
            "lateness_s": ticker.lateness_s,
        },
        "modbus_errors": {name: driver.errors for name, driver in daemon.drivers.items()},
        "broker": link and {"connected": link.connected, "problem": link.problem},
        "heard": sorted(daemon.inbox.heard),
        "dropped": _dropped(daemon),
    }


def metrics(daemon: Observed) -> bytes:
    station, ticker, info = daemon.station, daemon.ticker, daemon.station.info
    out = Exposition(site=info.site, node=info.node)
    about = {"role": info.role, "law": info.law, "version": info.versions["voltmesh"]}
    out.gauge("voltmesh_info", "Who the node is.", 1, **about)
    out.gauge("voltmesh_healthy", "1 while /healthz answers 200.", not problems(daemon))
    for mode in get_args(Mode):
        is_present = mode == station.standing.mode
        out.gauge("voltmesh_mode", "1 for the present mode.", is_present, mode=mode)
    for alarm in station.standing.alarms:
        out.gauge("voltmesh_alarm", "1 for each alarm that is raised.", 1, alarm=alarm)
    if is_turning(ticker, time.monotonic()):  # an old value would be graphed as a steady one
        for field, (name, meaning) in MEASURED.items():
            out.gauge(f"voltmesh_{name}", meaning, getattr(daemon.telemetry, field, None))

    out.gauge("voltmesh_cycle_period_seconds", "The configured period.", ticker.period_s)
    out.gauge("voltmesh_cycle_duration_seconds", "The last cycle's work.", ticker.cycle_s)
    out.gauge("voltmesh_cycle_lateness_seconds", "How late it began.", ticker.lateness_s)
    out.counter("voltmesh_cycles_total", "Cycles ended.", ticker.cycles)
    out.counter("voltmesh_cycle_busy_seconds_total", "The work of all cycles.", ticker.busy_s)
    out.counter("voltmesh_cycle_overruns_total", "Cycles that outran the period.", ticker.overruns)
    for name, driver in daemon.drivers.items():
        meaning = "Reads and writes that failed."
        out.counter("voltmesh_modbus_errors_total", meaning, driver.errors, device=name)

    if (link := station.link) is not None:
        out.gauge("voltmesh_broker_connected", "1 while connected.", link.connected)
        out.counter("voltmesh_broker_connects_total", "Connections made.", link.connects)
    out.gauge("voltmesh_peers_heard", "Senders that are not silent.", len(daemon.inbox.heard))
    for reason, count in _dropped(daemon).items():
        meaning = "Messages not used, or not sent."
        out.counter("voltmesh_dropped_messages_total", meaning, count, reason=reason)
    return out.render()


def _dropped(daemon: Observed) -> dict[str, int]:
    station = daemon.station
    return {
        **dict.fromkeys(_DROP_REASONS, 0),
        **daemon.inbox.dropped,
        "mailbox-full": station.overflows,
        "unsent": station.link.unsent if station.link else 0,
    }
