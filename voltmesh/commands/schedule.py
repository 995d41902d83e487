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
    from simulator.schedule_study import Study
    from voltmesh.schedule_report import print_plans
    from voltmesh.summary import print_json, print_notes

    study = Study(load_scenario(scenario, law=law, seed=seed), method and method.value)
    print_notes(study.notes)
    (print_json if json else print_plans)(study.document())
