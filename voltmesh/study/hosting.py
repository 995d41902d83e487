"""Hosting capacity: how much solar a feeder takes under each law."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from protocols.errors import InputError
from voltmesh.study.plan import Plan
from voltmesh.study.run import Outcome

SOLAR_KEY = "solar_scale"
PERCENTILES = {"lowest": 0, "p10": 10, "median": 50, "p90": 90, "highest": 100}
_CURTAILED_PCT = 5.0
_OUT_OF_BAND_SHARE = 0.01
_STEPS_TO_START = 30
_MOST_OUT_OF_BAND_SHARE = 0.25


@dataclass(frozen=True)
class Allowance:
    """What a run may do and still count as hosted."""

    seconds_out_of_band: float
    curtailed_pct: float
    seconds_overloaded: float | None = None  # None where no rating applies

    @classmethod
    def of(cls, plan: Plan, seconds: float | None, pct: float | None) -> "Allowance | None":
        """None unless the plan sweeps the amount of solar."""
        scenario, sweep = plan.first, plan.cases.sweep
        if sweep is None or sweep.key != SOLAR_KEY or len(sweep.values) < 2:
            if seconds is not None or pct is not None:
                cure = f"add --sweep {SOLAR_KEY}=FROM:TO:STEP"
                raise InputError(f"the --max options judge hosting capacity; {cure}")
            return None
        if seconds is None:  # a law starts from no control, so a short run gets time to act
            start_s = _STEPS_TO_START * scenario.period_s
            start_s = min(start_s, _MOST_OUT_OF_BAND_SHARE * scenario.duration_s)
            seconds = max(_OUT_OF_BAND_SHARE * scenario.duration_s, start_s)
        overloaded_s = seconds if scenario.grid.has_ratings else None
        return cls(seconds, _CURTAILED_PCT if pct is None else pct, overloaded_s)

    def broken_by(self, outcome: Outcome) -> str | None:
        summary = outcome.summary
        if outcome.error is not None:
            return "failure"
        if summary["seconds_out_of_band"] > self.seconds_out_of_band:
            return "voltage"
        allowed_s = self.seconds_overloaded
        if allowed_s is not None and (summary.get("seconds_overloaded") or 0.0) > allowed_s:
            return "loading"
        if outcome.partial:
            return "unfinished"
        if summary["curtailed_wh"] > self.curtailed_pct / 100 * summary["available_wh"]:
            return "curtailment"
        return None


def hosting_capacity(
    outcomes: Iterable[Outcome], scales: Sequence[float], seeds: int, allowance: Allowance
) -> dict[str, Any]:
    """For one law: the largest scale that holds on every seed, as do all smaller ones."""
    at_scale = defaultdict(list)
    for outcome in outcomes:
        at_scale[outcome.value].append(outcome)
    hosted: dict[str, Any] = {SOLAR_KEY: None, "solar_kw": None}
    for scale in sorted(scales):
        runs = at_scale[scale]
        reasons = [*map(allowance.broken_by, runs), "unfinished" if len(runs) < seeds else None]
        for reason in ("failure", "voltage", "loading", "curtailment", "unfinished"):
            if reason in reasons:
                return hosted | {"limited_by": reason}
        hosted = {SOLAR_KEY: scale, "solar_kw": min(run.solar_kw for run in runs)}
    return hosted | {"limited_by": None}


def hosting_over_seeds(
    outcomes: Iterable[Outcome], scales: Sequence[float], seeds: range, allowance: Allowance
) -> dict[str, Any]:
    """For one law: each seed's own capacity, and their distribution.

    A seed that hosts no scale counts as 0 kW. One that was stopped is left out.
    """
    of_seed = defaultdict(list)
    for outcome in outcomes:
        of_seed[outcome.seed].append(outcome)
    each = [{"seed": s, **hosting_capacity(of_seed[s], scales, 1, allowance)} for s in seeds]
    known_kw = [one["solar_kw"] or 0.0 for one in each if one["limited_by"] != "unfinished"]
    distribution_kw = None
    if known_kw:
        found = np.percentile(known_kw, list(PERCENTILES.values())).tolist()
        distribution_kw = dict(zip(PERCENTILES, found, strict=True))
    return {"by_seed": each, "distribution_kw": distribution_kw}
