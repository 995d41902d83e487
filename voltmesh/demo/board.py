"""The demo's live table. What it says of a node comes from that node's own telemetry."""

import time

from rich.console import Group
from rich.text import Text

from simulator.plant.base import Plant
from simulator.plant.tally import is_in_band
from simulator.scenario import Scenario
from voltmesh.monitor.fleet import Fleet
from voltmesh.reports.summary import kilo, per_unit, table

_MODE_STYLES = {"active": "", "fallback": "yellow", "no-device": "bold red", "silent": "bold red"}


def headline(scenario: Scenario, plant: Plant) -> Text:
    if plant.failure:
        return Text(f"{plant.time_s:5.0f} s  {plant.failure}", style="bold red")
    state = plant.state
    return Text.assemble(
        f"{plant.time_s:5.0f} s  feeder {state.voltage_min_pu:.3f} to ",
        f"{state.voltage_max_pu:.3f} p.u.  ",
        _verdict(scenario, plant),
    )


def _verdict(scenario: Scenario, plant: Plant) -> tuple[str, str]:
    """The plant knows every bus. A law, and the live page, know only those with a node."""
    state, band_pu = plant.state, scenario.file.voltage_band_pu
    if is_in_band(state.voltage_min_pu, state.voltage_max_pu, band_pu):
        return "in band", "green"
    seen_pu = [pu for spec in scenario.nodes for pu in plant.device(spec.name).voltages_pu if pu]
    if seen_pu and is_in_band(min(seen_pu), max(seen_pu), band_pu):
        return "in band at every node, not at every bus", "yellow"
    return "OUT OF BAND", "bold red"


def _volts(value_v: float | None) -> str:
    return "-" if value_v is None else f"{value_v:,.1f}"


def board(scenario: Scenario, plant: Plant, fleet: Fleet, most_rows: int) -> Group:
    last = "setpoint V" if scenario.is_dc else "Q kvar"
    rows = table("node", "mode", "V p.u.", "P kW", last, "", text_columns=2)
    now_s, band_pu = time.monotonic(), scenario.file.voltage_band_pu
    for spec in scenario.nodes[:most_rows]:
        node = fleet.node(scenario.site, spec.name)
        heard = node.fresh(now_s) if node else None
        if heard is None:
            mode = "silent" if node and node.telemetry else "starting"
            rows.add_row(spec.name, Text(mode, _MODE_STYLES.get(mode, "dim")), "-", "-", "-")
            continue
        voltage_pu = heard.voltage_pu
        is_out = voltage_pu is not None and not is_in_band(voltage_pu, voltage_pu, band_pu)
        rows.add_row(
            spec.name,
            Text(heard.mode, _MODE_STYLES.get(heard.mode, "cyan")),
            Text(per_unit(voltage_pu), "bold red" if is_out else ""),
            kilo(heard.p_w),
            _volts(heard.voltage_setpoint_v) if scenario.is_dc else kilo(heard.q_var),
            " ".join([*(["curtailing"] if heard.curtailing else []), *heard.alarms]),
        )
    if len(scenario.nodes) > most_rows:
        rows.caption = f"and {len(scenario.nodes) - most_rows} more on the live page"
    return Group(headline(scenario, plant), Text(), rows)
