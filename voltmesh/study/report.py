"""One HTML file that holds everything it needs: tables, data, styles and the chart library."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import msgspec
import numpy as np

from controller import VERSION
from simulator.grid.distances import distances
from voltmesh.reports.charts import plotly_js_path
from voltmesh.study.plan import Plan
from voltmesh.study.run import Outcome
from voltmesh.study.verdicts import Answer, answers, describe, never_rests, results

_STATIC = Path(__file__).parent / "static"
_SCRIPTS = ("charts.js", "runs.js", "sweep.js", "report.js")
_PARTIAL = '<p class="banner">Partial: this study did not run to its end.</p>'


def render_report(plan: Plan, outcomes: Sequence[Outcome], document: Mapping[str, Any]) -> str:
    scenario = plan.first
    size = f"{len(scenario.grid.buses):,} buses, {len(scenario.inverters):,} inverters"
    data = {"band": scenario.file.voltage_band_pu, "laws": plan.laws}
    data |= _sweep(plan, outcomes, document) if plan.is_sweep else _runs(plan, outcomes)
    tables = list(map(_table, answers(plan, outcomes, document)))
    long_table = tables.pop(0) if len(plan.cases.values) > 1 else ""
    return Template(_static("report.html")).substitute(
        site=escape(scenario.site),
        about=escape(f"{size}, {describe(plan)}"),
        banner=_PARTIAL if document["partial"] else "",
        tables="".join(tables),
        long_table=long_table,
        notes="".join(f"<p>Note: {escape(note)}</p>" for note in plan.notes),
        version=VERSION,
        style=_static("report.css"),
        # No name in the data can close the element that holds it.
        data=msgspec.json.encode(data).decode().replace("<", "\\u003c"),
        plotly=plotly_js_path().read_text(encoding="utf-8"),
        script="".join(map(_static, _SCRIPTS)),
    )


def _static(name: str) -> str:
    return (_STATIC / name).read_text(encoding="utf-8")


def _table(answer: Answer) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        kinds = ["text"] * answer.text_columns + ["number"] * len(cells)
        each = zip(kinds, cells, strict=False)
        return "<tr>" + "".join(f'<{tag} class="{k}">{c}</{tag}>' for k, c in each) + "</tr>"

    headings = [f"{escape(title)} <small>{escape(unit)}</small>" for title, unit in answer.headings]
    body = "".join(row("td", list(map(escape, cells))) for cells in answer.rows)
    remarks = "".join(f'<p class="remark">{escape(remark)}</p>' for remark in answer.remarks)
    return (
        f'<section class="card"><h2>{answer.title}</h2><div class="rows"><table>'
        f"<thead>{row('th', headings)}</thead><tbody>{body}</tbody></table></div>"
        f"{remarks}</section>"
    )


def _sweep(plan: Plan, outcomes: Sequence[Outcome], document: Mapping[str, Any]) -> dict[str, Any]:
    """Over the swept key, or else over the seeds."""
    sweep = plan.cases.sweep if len(plan.cases.values) > 1 else None
    whole = [outcome for outcome in outcomes if not outcome.partial]
    if sweep is not None:
        points = [(each.law, each.value, each) for each in results(plan, outcomes) if not each.mark]
    else:
        points = [(run.law, run.seed, results(plan, [run])[0]) for run in whole]
    return {
        "sweep": {
            "key": sweep.key if sweep else "seed",
            "points": [{"law": law, "x": x, **each.figures} for law, x, each in points],
            "rests": not never_rests(plan.first),
            "hosting": document["hosting_capacity"],
        }
    }


def _runs(plan: Plan, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    grid = plan.first.grid
    along = distances(grid)
    return {
        "buses": {"names": [bus.name for bus in grid.buses], **vars(along)},
        "inverters": [{"name": unit.name, "bus": unit.bus} for unit in plan.first.inverters],
        "runs": [_run(outcome) for outcome in outcomes if outcome.frames],
    }


def _run(outcome: Outcome) -> dict[str, Any]:
    frames = outcome.frames
    voltages_pu = np.array([frame.voltages_pu for frame in frames])
    phases_pu = voltages_pu.reshape(*voltages_pu.shape[:2], -1)
    lowest_phases_pu = np.fmin.reduce(phases_pu, axis=2)  # it skips a phase that a bus lacks
    powers = np.array([frame.powers for frame in frames]).reshape(len(frames), -1, 3).T
    return {
        "law": outcome.law,
        "time_s": _rounded([frame.time_s for frame in frames], 3),
        "lowest_pu": _rounded([frame.lowest_pu for frame in frames], 4),
        "highest_pu": _rounded([frame.highest_pu for frame in frames], 4),
        "buses_pu": _rounded(np.fmax.reduce(phases_pu, axis=2), 4),
        "lowest_phases_pu": _rounded(lowest_phases_pu, 4) if voltages_pu.ndim == 3 else None,
        "loading_pct": _rounded([frame.loading_pct for frame in frames], 1),
        "p_kw": _rounded(powers[0] / 1e3, 3),
        "q_kvar": _rounded(powers[1] / 1e3, 3),
        "available_kw": _rounded(powers[2] / 1e3, 3),
    }


def _rounded(values: Any, digits: int) -> Any:
    """NaN becomes null in JSON."""
    return np.asarray(values, dtype=float).round(digits).tolist()
