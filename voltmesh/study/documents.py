"""What `--json` prints and summary.json holds. docs/study/running.md explains the keys."""

from dataclasses import asdict
from typing import Any

from controller import VERSION
from voltmesh.study.hosting import Allowance, hosting_capacity, hosting_over_seeds
from voltmesh.study.runner import Study

FORMAT = 1


def of_one_run(study: Study) -> dict[str, Any]:
    document = _heading(study) | {"seed": study.plan.first.file.seed, "error": None}
    for outcome in study.outcomes:
        error = outcome.error and str(outcome.error)
        document |= {"partial": outcome.partial, "error": error, **outcome.summary}
    return document


def of_comparison(study: Study, allowance: Allowance | None) -> dict[str, Any]:
    plan, sweep = study.plan, study.plan.cases.sweep
    hosting = None
    if sweep is not None and allowance is not None:
        scales = [float(value) for value in sweep.values]
        by_law = {}
        for law in plan.laws:
            runs = [outcome for outcome in study.outcomes if outcome.law == law]
            by_law[law] = hosting_capacity(runs, scales, len(plan.seeds), allowance)
            if len(plan.seeds) > 1:
                by_law[law] |= hosting_over_seeds(runs, scales, plan.seeds, allowance)
        hosting = {"allowed": asdict(allowance), "laws": by_law}
    return _heading(study) | {
        "laws": plan.laws,
        "seeds": list(plan.seeds),
        "sweep": sweep and asdict(sweep),
        "hosting_capacity": hosting,
        "runs": [outcome.as_row() for outcome in study.outcomes],
    }


def _heading(study: Study) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "voltmesh": VERSION,
        "site": study.plan.first.site,
        "voltage_band_pu": study.plan.first.file.voltage_band_pu,
        "partial": study.is_partial,
        "notes": study.plan.notes,
    }
