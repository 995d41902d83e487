from enum import StrEnum
from typing import Annotated

import typer

from voltmesh import options


class Method(StrEnum):
    LP = "lp"
    MILP = "milp"


def command(
    scenario: options.Scenario,
    law: options.Law = None,
    seed: options.Seed = None,
    method: Annotated[Method | None, typer.Option(help="Default: the scenario's.")] = None,
    json: options.Json = False,
) -> None:
    """Plan for a network operator and its microgrids, and evaluate the plans."""
    from simulator.scenario import load_scenario
    from simulator.schedule import Study
    from voltmesh.reports.schedule import print_plans
    from voltmesh.reports.summary import print_json, print_notes
    from voltmesh.study.progress import showing_progress

    loaded = load_scenario(scenario, law=law, seed=seed)
    with showing_progress(runs=1) as show:
        study = Study(loaded, method and method.value, lambda share: show(share, 0))
        print_notes(study.notes)
        document = study.document()
    (print_json if json else print_plans)(document)
