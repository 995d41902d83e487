"""`--law tuned-curves` for the commands that run or write real nodes."""

from dataclasses import asdict

from simulator.scenario import Scenario, load_scenario
from voltmesh.reports.summary import describe_tuning, print_notes
from voltmesh.study.tuning.curves import TUNED_CURVES, is_tuned, with_curves
from voltmesh.study.tuning.search import tune


def load_under(name: str, law: str | None, seed: int | None) -> Scenario:
    """Like `load_scenario`, but `law` may also be the tuned curves. A note says what they are."""
    if law == TUNED_CURVES and is_tuned(scenario := load_scenario(name, seed=seed), law):
        tuned = tune(scenario)
        print_notes([describe_tuning(asdict(tuned))])
        return with_curves(scenario, tuned.law)
    return load_scenario(name, law=law, seed=seed)
