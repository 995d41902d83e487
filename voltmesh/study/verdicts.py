"""The tables that answer a study's question, as text for the terminal and the report alike."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import fmean
from typing import Any

from rich.console import Console
from rich.table import Table

from simulator.scenario import Scenario
from voltmesh.reports.summary import (
    console,
    describe_skipping,
    describe_tuning,
    describe_unsettled,
    kilo,
    per_unit,
    percent,
    seconds,
    table,
)
from voltmesh.study.hosting import PERCENTILES, SOLAR_KEY
from voltmesh.study.plan import Plan
from voltmesh.study.run import Outcome
from voltmesh.study.skipping import stride_for
from voltmesh.study.sweep import Value, shown
from voltmesh.study.tuning import TUNED_CURVES

_MOST_FAILURES = 10


@dataclass(frozen=True)
class Measure:
    key: str
    title: str
    unit: str
    text: Callable[[float], str]
    over_seeds: Callable[[Sequence[float]], float] = fmean


def _count(value: float) -> str:
    return f"{value:,.0f}"


MEASURES = (
    Measure("seconds_out_of_band", "out of band", "s", seconds, max),
    Measure("voltage_min_pu", "lowest", "p.u.", per_unit, min),
    Measure("voltage_max_pu", "highest", "p.u.", per_unit, max),
    Measure("final_voltage_min_pu", "final low", "p.u.", per_unit, min),
    Measure("final_voltage_max_pu", "final high", "p.u.", per_unit, max),
    Measure("seconds_overloaded", "overload", "s", seconds, max),
    Measure("loading_max_pct", "peak loading", "%", percent, max),
    Measure("final_loading_max_pct", "final loading", "%", percent, max),
    Measure("curtailed_wh", "curtailed", "kWh", kilo),
    Measure("curtailed_pct", "curtailed", "%", percent),
    Measure("loss_wh", "lost", "kWh", kilo),
    Measure("delivered_wh", "delivered", "kWh", kilo),
    Measure("curtailment_spread_pct", "spread", "%", percent),
    Measure("settling_s", "settling", "s", seconds, max),
    Measure("trips", "trips", "", _count, max),
    Measure("tap_operations", "tap ops", "", _count),
    Measure("capacitor_operations", "capacitor ops", "", _count),
    Measure("messages", "messages", "", _count),
)

_AT_THE_END = ("voltage_min_pu", "voltage_max_pu", "loading_max_pct")
_NOT_IN_EVERY_STUDY = (
    *("seconds_overloaded", "loading_max_pct", "final_loading_max_pct"),
    *("tap_operations", "capacitor_operations", "settling_s", "messages"),
)


@dataclass(frozen=True)
class Result:
    """One law at one value of the swept key, over all seeds."""

    law: str
    value: Value | None
    mark: str  # why its figures do not cover everything
    figures: Mapping[str, float | None]


@dataclass(frozen=True)
class Answer:
    title: str
    headings: list[tuple[str, str]]  # each with its unit
    text_columns: int
    rows: list[list[str]]
    remarks: list[str] = field(default_factory=list)


def results(plan: Plan, outcomes: Sequence[Outcome]) -> list[Result]:
    groups = defaultdict(list)
    for outcome in outcomes:
        groups[outcome.law, outcome.value].append(outcome)
    found = []
    for (law, value), runs in groups.items():
        is_partial = len(runs) < len(plan.seeds) or any(run.partial for run in runs)
        mark = "failed" if any(run.error for run in runs) else "partial" if is_partial else ""
        summaries = [_with_derived(run.summary) for run in runs if run.summary]
        figures: dict[str, float | None] = {}
        for measure in MEASURES:
            known = [each[measure.key] for each in summaries if each[measure.key] is not None]
            figures[measure.key] = measure.over_seeds(known) if known else None
        found.append(Result(law, value, mark, figures))
    return found


def answers(plan: Plan, outcomes: Sequence[Outcome], document: Mapping[str, Any]) -> list[Answer]:
    found = [_comparison(plan, outcomes)]
    if hosting := document.get("hosting_capacity"):
        found.append(_hosting(hosting))
        if len(plan.seeds) > 1:
            found.append(_hosting_over_seeds(hosting, len(plan.seeds)))
    return found


def describe(plan: Plan) -> str:
    scenario, sweep, seeds = plan.first, plan.cases.sweep, plan.seeds
    parts = [
        f"{length(scenario.duration_s)} in steps of {scenario.period_s:g} s",
        "band {:g} to {:g} p.u.".format(*scenario.file.voltage_band_pu),
        f"seed {seeds[0]}" if len(seeds) == 1 else f"seeds {seeds[0]} to {seeds[-1]}",
    ]
    if sweep is not None and len(sweep.values) == 1:
        parts.append(f"{sweep.key} {shown(sweep.values[0])}")
    return ", ".join(parts)


def length(time_s: float) -> str:
    if time_s > 3 * 86_400:
        return f"{time_s / 86_400:,.4g} days"
    return f"{time_s / 3600:,.4g} h" if time_s >= 7200 else f"{seconds(time_s)} s"


def print_answers(plan: Plan, found: Sequence[Answer]) -> None:
    out = console()
    out.print(f"{plan.first.site}: {describe(plan)}")
    for answer in found:
        for rows in _fitted(answer, out):
            out.width = max(out.width, _width(rows, out))  # no number is ever cut in two
            out.print("", rows)
        if answer.remarks:
            out.print()
        for remark in answer.remarks:
            out.print(remark, soft_wrap=True)


def _fitted(answer: Answer, out: Console) -> list[Table]:
    """One table, or as many as a narrow terminal needs. Each repeats the columns of text."""
    names = list(range(answer.text_columns))
    numbers = list(range(answer.text_columns, len(answer.headings)))
    for count in range(1, len(numbers) + 1):
        size = math.ceil(len(numbers) / count)
        groups = [names + numbers[first : first + size] for first in range(0, len(numbers), size)]
        parts = [_table_of(answer, columns) for columns in groups]
        if not out.is_terminal or all(_width(part, out) <= out.width for part in parts):
            break
    return parts


def _table_of(answer: Answer, columns: Sequence[int]) -> Table:
    headings = (_stacked(*answer.headings[column]) for column in columns)
    rows = table(*headings, text_columns=answer.text_columns)
    rows.padding = (0, 1, 0, 0)
    for row in answer.rows:
        rows.add_row(*(row[column] for column in columns))
    return rows


def _width(rows: Table, out: Console) -> int:
    return out.measure(rows, options=out.options.update_width(999)).maximum


def _stacked(title: str, unit: str) -> str:
    return "\n".join([*textwrap.wrap(title, 6, break_long_words=False), unit]).strip()


def never_rests(scenario: Scenario) -> bool:
    """Under a time series, settling would only tell when the sun set."""
    setup = scenario.setup
    own_series = setup.available_series, setup.own_load_series, setup.generator_series
    return setup.load_series is not None or any(own_series)


def _with_derived(summary: Mapping[str, Any]) -> dict[str, Any]:
    available_wh = summary["available_wh"]
    share = 100 * summary["curtailed_wh"] / available_wh if available_wh else None
    final = {f"final_{key}": summary["final"][key] for key in _AT_THE_END}
    return {**summary, **final, "curtailed_pct": share}


def _says_nothing(scenario: Scenario, found: Sequence[Result]) -> set[str]:
    """The measures that the table does without.

    Every law starts from no control, so in a short run all share one extreme. The final voltage
    on that side of the band tells them apart.
    """
    hidden = set() if any(result.figures["trips"] for result in found) else {"trips"}
    hidden |= {key for key in _NOT_IN_EVERY_STUDY if all(x.figures[key] is None for x in found)}
    if never_rests(scenario):
        return hidden | {"settling_s", *(f"final_{key}" for key in _AT_THE_END)}
    hidden.add("loading_max_pct")
    low_pu, high_pu = scenario.file.voltage_band_pu
    below = max((low_pu - (each.figures["voltage_min_pu"] or 1) for each in found), default=0)
    above = max(((each.figures["voltage_max_pu"] or 1) - high_pu for each in found), default=0)
    return hidden | {"final_voltage_min_pu" if above >= below else "final_voltage_max_pu"}


def _comparison(plan: Plan, outcomes: Sequence[Outcome]) -> Answer:
    sweep = plan.cases.sweep if len(plan.cases.values) > 1 else None
    found = results(plan, outcomes)
    hidden = _says_nothing(plan.first, found) | (set() if sweep else {"curtailed_pct"})
    measures = [measure for measure in MEASURES if measure.key not in hidden]
    rows = []
    for result in found:
        label = f"{result.law} ({result.mark})" if result.mark else result.law
        figures = ((measure, result.figures[measure.key]) for measure in measures)
        cells = ["-" if figure is None else measure.text(figure) for measure, figure in figures]
        value = [shown(result.value)] if sweep and result.value is not None else []
        rows.append([*value, label, *cells])
    names = [sweep.key, "law"] if sweep else ["law"]
    headings = [(name, "") for name in names] + [(each.title, each.unit) for each in measures]
    return Answer("Results", headings, len(names), rows, _remarks(plan, outcomes))


def _remarks(plan: Plan, outcomes: Sequence[Outcome]) -> list[str]:
    remarks = []
    if len(plan.seeds) > 1:
        remarks.append("Times, extremes and trips are the worst of the seeds; the rest are means.")
    sweep = plan.cases.sweep
    if plan.first.file.placement is not None and (sweep is None or sweep.key != SOLAR_KEY):
        options = f"--seeds N --sweep {SOLAR_KEY}=FROM:TO:STEP"
        remarks.append(f"For the hosting capacity over N placements, give {options}.")
    if never_rests(plan.first):
        remarks.append("No settling time is given, since the time series keep the feeder moving.")
    remarks += _method_remarks(plan, outcomes)
    failed = [outcome for outcome in outcomes if outcome.error]
    for outcome in failed[:_MOST_FAILURES]:
        at = "" if outcome.value is None else f" at {shown(outcome.value)}"
        remarks.append(f"{outcome.law}{at} failed on seed {outcome.seed}: {outcome.error}")
    if len(failed) > _MOST_FAILURES:
        remarks.append(f"{len(failed) - _MOST_FAILURES:,} more runs failed; --json has all.")
    if not plan.is_sweep:
        remarks += [
            f"{outcome.law} was stopped after {length(outcome.summary['duration_s'])}."
            for outcome in outcomes
            if outcome.partial and not outcome.error
        ]
    if len(outcomes) < plan.runs:
        remarks.append(f"Partial: {plan.runs - len(outcomes):,} of {plan.runs:,} runs are missing.")
    return remarks


def _method_remarks(plan: Plan, outcomes: Sequence[Outcome]) -> Iterator[str]:
    if every_s := plan.cases.settle_every_s:
        yield describe_skipping(stride_for(plan.first, every_s) * plan.first.period_s)
        for law in plan.laws:
            own = (each.summary for each in outcomes if each.law == law)
            runs = [summary["skipping"] for summary in own if "skipping" in summary]
            if any(run["unsettled_points"] for run in runs):
                yield describe_unsettled(law, runs)
    tunings = [each.summary["tuning"] for each in outcomes if "tuning" in each.summary]
    if len(tunings) == 1:
        yield describe_tuning(tunings[0])
    elif tunings:
        yield f"{TUNED_CURVES} is tuned anew for each run; --json has what it chose."


def _hosting(hosting: Mapping[str, Any]) -> Answer:
    allowed, rows = hosting["allowed"], []
    for law, found in hosting["laws"].items():
        scale, solar_kw = found[SOLAR_KEY], found["solar_kw"]
        figures = ["-", "-"] if scale is None else [shown(scale), kilo(1e3 * solar_kw)]
        rows.append([law, found["limited_by"] or "the sweep's end", *figures])
    allowances = [f"{seconds(allowed['seconds_out_of_band'])} s out of band"]
    if allowed.get("seconds_overloaded") is not None:
        allowances.append(f"{seconds(allowed['seconds_overloaded'])} s overloaded")
    remark = (
        f"Hosted: at most {', '.join(allowances)} and {allowed['curtailed_pct']:g}% curtailed, "
        "at this and every smaller scale."
    )
    headings = [("law", ""), ("limited by", ""), ("hosted", SOLAR_KEY), ("hosted", "kW")]
    return Answer("Hosting capacity", headings, 2, rows, [remark])


def _hosting_over_seeds(hosting: Mapping[str, Any], seeds: int) -> Answer:
    rows, is_cut_off = [], False
    for law, found in hosting["laws"].items():
        sizes_kw = found["distribution_kw"]
        rows.append([law, *(kilo(sizes_kw and 1e3 * sizes_kw[key]) for key in PERCENTILES)])
        is_cut_off |= any(seed["limited_by"] is None for seed in found["by_seed"])
    remarks = [f"Hosting capacity of each of the {seeds:,} seeds by itself, as percentiles."]
    if is_cut_off:
        remarks.append("Some seeds reached the sweep's end, and may host more; extend the sweep.")
    headings = [("law", ""), *((key, "kW") for key in PERCENTILES)]
    return Answer("Hosting capacity over the seeds", headings, 1, rows, remarks)
