"""A run's summary, for a program or for a person."""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import msgspec
from rich import box
from rich.console import Console
from rich.table import Table

_MOST_ROWS = 40
_MOST_LINES = 5


def console(stderr: bool = False) -> Console:
    """Names come from users' files, so nothing is read as markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False)


def print_json(document: Any) -> None:
    sys.stdout.write(msgspec.json.format(msgspec.json.encode(document)).decode() + "\n")


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print(f"note: {note}", file=sys.stderr)


def table(*headings: str, text_columns: int = 1) -> Table:
    """The first columns hold text and the rest numbers."""
    made = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, heading in enumerate(headings):
        made.add_column(
            heading, justify="left" if index < text_columns else "right", overflow="fold"
        )
    return made


def kilo(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value / 1e3:z,.1f}" if abs(value) >= 10e3 else f"{value / 1e3:z.2f}"


def seconds(value: float) -> str:
    return f"{value:,.1f}".removesuffix(".0")


def percent(value: float | None) -> str:
    return "-" if value is None else f"{value:.1f}"


def per_unit(value: float | None) -> str:
    return "-" if value is None else f"{value:.4f}"


def describe_tuning(tuning: Mapping[str, Any]) -> str:
    """The curves that were chosen, in words and as a scenario would give them."""
    if not tuning["trials"]:
        return "tuned-curves chose to do nothing, since the feeder stays in its band by itself."
    law = ", ".join(f"{key}: {str(value).lower()}" for key, value in tuning["law"].items())
    tried = f"the best of {tuning['trials']} trials"
    verdict = tried if tuning["holds_band"] else f"{tried}, none of which held the band"
    return f"tuned-curves chose {verdict}:\n  law: {{{law}}}"


def describe_skipping(every_s: float) -> str:
    return f"Only settled states count, one every {seconds(every_s)} s. Transients are not shown."


def describe_unsettled(law: str, runs: Sequence[Mapping[str, Any]]) -> str:
    unsettled, points = (sum(run[key] for run in runs) for key in ("unsettled_points", "points"))
    return f"{law} was still moving at {unsettled:,} of {points:,} points."


def print_summary(summary: Mapping[str, Any]) -> None:
    out, before, after = console(), summary["initial"], summary["final"]
    length = f"{seconds(summary['duration_s'])} s in {summary['steps']:,} steps"
    out.print(f"{summary['law']}, {length}{' (partial)' if summary.get('partial') else ''}\n")
    feeder = table("", "before", "after")
    for label, key, shown in (
        ("lowest voltage, p.u.", "voltage_min_pu", per_unit),
        ("highest voltage, p.u.", "voltage_max_pu", per_unit),
        ("highest loading, %", "loading_max_pct", percent),
        ("loss, kW", "loss_w", kilo),
        ("curtailed, kW", "curtailed_w", kilo),
        ("delivered, kW", "delivered_w", kilo),
    ):
        if after.get(key) is not None:  # a stored summary may be older than the key
            feeder.add_row(label, shown(before[key]), shown(after[key]))
    out.print(feeder)
    if "line_current_a" in after:
        out.print("", _inverters(after["inverters"], is_dc=True), "", _lines(before, after))
    elif after["inverters"]:
        out.print("", _inverters(after["inverters"]))
    out.print("", *_sentences(summary), sep="\n", soft_wrap=True)
    for key, value in summary["report"].items():
        if isinstance(value, int | float | str):
            out.print(f"{key}: {value:.6g}" if isinstance(value, float) else f"{key}: {value}")
    for node, alarms in list(summary["alarms"].items())[:_MOST_ROWS]:
        for name, reason in alarms.items():
            out.print(f"alarm at {node}: {name}: {reason}")


def _sentences(summary: Mapping[str, Any]) -> Iterator[str]:
    yield (
        f"Out of band for {seconds(summary['seconds_out_of_band'])} s, between "
        f"{summary['voltage_min_pu']:.4f} and {summary['voltage_max_pu']:.4f} p.u."
    )
    if summary.get("loading_max_pct") is not None:
        yield (
            f"Overloaded for {seconds(summary['seconds_overloaded'])} s. The highest loading was "
            f"{summary['loading_max_pct']:.1f}%, on {summary['most_loaded_branch']}."
        )
    if summary["settling_s"] is not None:
        yield f"Settled {seconds(summary['settling_s'])} s after the start or the last event."
    sent = "" if summary["messages"] is None else f", sent {summary['messages']:,} messages"
    curtailed, lost = kilo(summary["curtailed_wh"]), kilo(summary["loss_wh"])
    yield f"Curtailed {curtailed} kWh, lost {lost} kWh{sent}."
    if "delivered_wh" in summary:
        yield f"Delivered {kilo(summary['delivered_wh'])} kWh: generation less grid losses."
    if summary["trips"]:
        yield f"Voltage trips: {summary['trips']:,}."
    for kind in ("tap", "capacitor"):
        if (count := summary.get(f"{kind}_operations")) is not None:
            yield f"{kind.capitalize()} operations: {count:,}."
    if tuning := summary.get("tuning"):
        yield describe_tuning(tuning)
    if skipping := summary.get("skipping"):
        yield describe_skipping(skipping["every_s"])
        if any("oscillating" in alarms for alarms in summary["alarms"].values()):
            yield "The jumps between points can raise `oscillating`; check it in a full run."
        if skipping["unsettled_points"]:
            yield describe_unsettled(summary["law"], [skipping])


def _lines(before: Mapping[str, Any], after: Mapping[str, Any]) -> Table:
    """Those of a DC grid that end with the most current."""
    rows, ended_a = table("busiest lines", "before, A", "after, A"), after["line_current_a"]
    for name in sorted(ended_a, key=lambda name: -abs(ended_a[name]))[:_MOST_LINES]:
        currents_a = before["line_current_a"][name], ended_a[name]
        rows.add_row(name, *(f"{abs(current_a):,.1f}" for current_a in currents_a))
    return rows


def _inverters(inverters: Mapping[str, Mapping[str, Any]], is_dc: bool = False) -> Table:
    unit_name, reactive = ("converter", []) if is_dc else ("inverter", ["Q kvar"])
    rows = table(unit_name, "mode", "V p.u.", "P kW", *reactive, text_columns=2)
    for name, unit in list(inverters.items())[:_MOST_ROWS]:
        rows.add_row(
            name,
            unit["mode"] or "-",
            per_unit(unit["voltage_pu"]),
            kilo(unit["p_w"]),
            *([] if is_dc else [kilo(unit["q_var"])]),
        )
    if len(inverters) > _MOST_ROWS:
        rows.caption = f"and {len(inverters) - _MOST_ROWS:,} more; --json has all"
    return rows
