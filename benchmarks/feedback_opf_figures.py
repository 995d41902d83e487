"""python -m benchmarks.feedback_opf_figures [SEEDS] prints the tables in
docs/laws/feedback-opf.md."""

import sys

from simulator.bench import simulate
from testkit.scenarios import scenario_of
from testkit.whole_feeder import CASES, outcome, regulated

_STANDARD_CURVES = {"kind": "volt-var", "volt_watt": True}
_DAYS = 3


def _case_row(name, seeds):
    case = CASES[name]
    outcomes = [outcome(case.keys(seed), case.cycles) for seed in range(seeds)]
    missed = {seed: each.misses(case) for seed, each in enumerate(outcomes) if each.misses(case)}
    loadings_pct = [each.loading_pct for each in outcomes if case.loading_pct]
    cells = (
        name,
        max(each.cycles_outside for each in outcomes),
        f"{max(each.highest_pu for each in outcomes):.4f}",
        f"{max(each.above_optimum_pct for each in outcomes):.2f}",
        f"{min(loadings_pct):.1f} to {max(loadings_pct):.1f}" if loadings_pct else "",
        sum("model-wrong" in each.alarms for each in outcomes),
    )
    return f"| {' | '.join(map(str, cells))} |" + (f"  MISSED: {missed}" if missed else "")


def _day_row(name, law):
    days = [simulate(scenario_of(regulated(seed, law=law))) for seed in range(1, _DAYS + 1)]
    cells = (
        ", ".join(str(day["tap_operations"]) for day in days),
        ", ".join(f"{day['seconds_out_of_band'] / 60:.0f}" for day in days),
        ", ".join(f"{day['voltage_max_pu']:.3f}" for day in days),
        ", ".join(f"{100 * day['curtailed_wh'] / day['available_wh']:.1f}" for day in days),
    )
    return f"| {name} | {' | '.join(cells)} |"


if __name__ == "__main__":
    for case_name in CASES:
        print(_case_row(case_name, int(sys.argv[1]) if sys.argv[1:] else 24), flush=True)
    print(_day_row("the standard curves", _STANDARD_CURVES))
    print(_day_row("`feedback-opf`", {"kind": "feedback-opf"}))
