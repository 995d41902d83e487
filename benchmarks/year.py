"""A year on a SimBench village with `--settle-every`, and a week of it beside the full run."""

import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.measure import Row
from testkit.scenarios import scenario_of
from voltmesh.study.run import Job, carry_out

_DAY_S = 86_400
_DATA_EVERY_S = 900.0
_AGREES_WITHIN_PCT = 0.5
_YEAR_WITHIN_S = 600
_VILLAGE = {
    "grid": "simbench:1-LV-rural1--2-sw",
    "take_over_generators": "solar",
    "period_s": 10,
    "law": "feedback-opf",
    "meters": [{"name": "substation", "bus": "MV1.101 Bus 4", "source": True}],
}


def _run(start: str, days: int, settle_every_s: float | None) -> tuple[dict[str, Any], float]:
    """The summary, and the CPU time with that of loading the grid."""
    began_s = time.process_time()
    scenario = scenario_of(_VILLAGE | {"start": start, "duration_s": days * _DAY_S})
    job = Job(index=0, law="feedback-opf", scenario=scenario, settle_every_s=settle_every_s)
    outcome = carry_out(job, lambda _: True)
    assert outcome is not None
    if outcome.error:
        raise outcome.error
    return outcome.summary, time.process_time() - began_s


def _week() -> Iterator[Row]:
    quick, full = (_run("2016-05-27", 7, every_s)[0] for every_s in (_DATA_EVERY_S, None))
    for what, key in (
        ("delivered", "delivered_wh"),
        ("curtailed", "curtailed_wh"),
        ("lost", "loss_wh"),
    ):
        off_pct = 100 * (quick[key] - full[key]) / full["delivered_wh"]
        yield Row(
            f"a sunny week with `--settle-every 900`: energy {what}",
            f"{quick[key] / 1e3:,.0f} kWh; off by {off_pct:+.2f}% of the delivered",
            f"{full[key] / 1e3:,.0f} kWh: every step",
            f"within {_AGREES_WITHIN_PCT}%",
            abs(off_pct) <= _AGREES_WITHIN_PCT,
        )
    yield Row(
        "the same: time overloaded, and out of band",
        f"{quick['seconds_overloaded']:,.0f} s, {quick['seconds_out_of_band']:,.0f} s",
        f"{full['seconds_overloaded']:,.0f} s, {full['seconds_out_of_band']:,.0f} s",
    )


def rows(_folder: Path) -> Iterator[Row]:
    yield from _week()
    year, spent_s = _run("2016-01-01", 365, _DATA_EVERY_S)
    skipping = year["skipping"]
    yield Row(
        "a year with `--settle-every 900`",
        f"{spent_s:.0f} s on one core; {skipping['cycles']:,} cycles, "
        f"{skipping['unsettled_points']:,} of {skipping['points']:,} points not settled",
        f"{year['steps']:,} cycles: every step",
        "under 10 minutes",
        spent_s < _YEAR_WITHIN_S,
    )
