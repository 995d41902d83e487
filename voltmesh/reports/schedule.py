"""The plans of `voltmesh schedule`, for a person."""

from collections.abc import Mapping
from typing import Any

from rich.table import Table

from voltmesh.reports.summary import console, kilo, per_unit, seconds, table

_MOST_COLUMNS = 9  # of periods, or of units

Plans = Mapping[str, Mapping[str, Any]]


def print_plans(document: Mapping[str, Any]) -> None:
    out, live = console(), document["live_plan"]
    plans = {kind: plan for kind, plan in document["plans"].items() if not plan["infeasible"]}
    periods = plans[live]["periods"]
    out.print(
        f"{len(periods)} period{'s' * (len(periods) > 1)} of {seconds(document['plan_period_s'])} "
        f"s, solved as {document['method'].upper()}. Live: the {live} plan."
    )
    out.print("", _profits("profit as planned", plans))
    evaluations = {kind: plan["evaluation"] for kind, plan in plans.items() if plan["evaluation"]}
    if evaluations:
        title = f"profit in {evaluations[live]['scenarios']:,} scenarios"
        out.print("", _profits(title, evaluations))
    out.print("", _voltages(plans, evaluations))
    if len(periods) == 1:
        out.print("", _setpoints(document["units"], plans))
    else:
        out.print("", _timetable(document, periods))
    for kind, plan in document["plans"].items():
        if plan["infeasible"]:
            out.print(f"\nwarning: {plan['infeasible']}", soft_wrap=True)
        elif not all(part["ac_check"]["in_band"] for part in (plan, plan["evaluation"]) if part):
            out.print(f"\nwarning: in the AC power flow the {kind} plan leaves the band")


def _profits(title: str, plans: Plans) -> Table:
    rows = table(title, *plans)
    for owner in next(iter(plans.values()))["profit"]:
        rows.add_row(owner, *(_profit(plan, owner) for plan in plans.values()))
    rows.add_row("all", *(f"{plan['total_profit']:z,.2f}" for plan in plans.values()))
    return rows


def _profit(plan: Mapping[str, Any], owner: str) -> str:
    error = f" ±{plan['standard_error'][owner]:.2f}" if "standard_error" in plan else ""
    return f"{plan['profit'][owner]:z,.2f}{error}"


def _span(check: Mapping[str, Any]) -> str:
    return f"{per_unit(check['voltage_min_pu'])}-{per_unit(check['voltage_max_pu'])}"


def _voltages(plans: Plans, evaluations: Plans) -> Table:
    rows = table("AC voltage, p.u.", *plans)
    for label, parts in (("as forecast", plans), ("in the scenarios", evaluations)):
        if checks := [part["ac_check"] for part in parts.values()]:
            rows.add_row(label, *map(_span, checks))
            rows.add_row("  out of band", *(f"{c['out_of_band_share']:.1%}" for c in checks))
    return rows


def _setpoints(units: Mapping[str, Any], plans: Plans) -> Table:
    rows = table("base P, kW", "owner", *plans, text_columns=2)
    periods = [plan["periods"][0] for plan in plans.values()]
    for name in periods[0]["p_w"]:
        rows.add_row(name, units[name]["owner"], *(kilo(each["p_w"][name]) for each in periods))
    for owner in periods[0]["import_w"]:
        rows.add_row("import", owner, *(kilo(each["import_w"][owner]) for each in periods))
    return rows


def _timetable(document: Mapping[str, Any], periods: list[Mapping[str, Any]]) -> Table:
    """One column for each unit, or where they are many for each owner's units together."""
    groups: dict[str, list[str]] = {}
    for name in periods[0]["p_w"]:
        by_owner = len(periods[0]["p_w"]) > _MOST_COLUMNS
        groups.setdefault(document["units"][name]["owner"] if by_owner else name, []).append(name)
    shown = list(groups)[:_MOST_COLUMNS]
    rows = table("period", *shown, "import")
    rows.title = f"base P of the {document['live_plan']} plan, kW"
    if shown != list(periods[0]["p_w"]):
        rows.caption = "--json has each unit"
    for number, period in enumerate(periods, start=1):
        sums_w = (sum(period["p_w"][name] for name in groups[group]) for group in shown)
        import_w = period["import_w"][document["owners"][0]]
        rows.add_row(str(number), *map(kilo, sums_w), kilo(import_w))
    return rows
