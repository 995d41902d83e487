from functools import partial
from typing import Annotated

import typer

from protocols.errors import InputError
from voltmesh import options
from voltmesh.study import options as study_options


def command(
    scenario: options.Scenario,
    laws: Annotated[
        str | None,
        typer.Option(help="A,B: kinds, or names under `laws`. Default: all that suit."),
    ] = None,
    optimum: Annotated[bool, typer.Option(help="Add the centralised AC optimum.")] = True,
    seed: options.Seed = None,
    seeds: Annotated[int, typer.Option(min=1, help="Run this many seeds, from --seed on.")] = 1,
    sweep: Annotated[
        list[str] | None,
        typer.Option(help="A key and its values: network.loss=0,0.2 or solar_scale=1:3:0.5"),
    ] = None,
    max_out_of_band: study_options.MaxOutOfBand = None,
    max_curtailed: study_options.MaxCurtailed = None,
    duration: options.Duration = None,
    jobs: Annotated[
        int | None, typer.Option(min=1, max=1024, help="Processes. Default: up to one a core.")
    ] = None,
    cluster: Annotated[
        str | None, typer.Option(help="Run on the Dask scheduler at tcp://HOST:8786.")
    ] = None,
    out: study_options.Out = None,
    every: study_options.Every = None,
    json: options.Json = False,
    settle_every: study_options.SettleEvery = None,
) -> None:
    """Run laws side by side, with no control and the optimum."""
    from voltmesh.reports.summary import print_json, print_notes
    from voltmesh.study import documents
    from voltmesh.study.hosting import Allowance
    from voltmesh.study.plan import Cases, plan_comparison
    from voltmesh.study.runner import RunOptions, conduct
    from voltmesh.study.sweep import Sweep
    from voltmesh.study.verdicts import answers, print_answers

    means = RunOptions(out=out, every_s=every, jobs=jobs, cluster=cluster)
    if sweep and len(sweep) > 1:
        raise InputError("--sweep: a study sweeps one key; run it once for each value of the other")
    swept = Sweep.parse(sweep[0]) if sweep else None
    cases = Cases(
        name=scenario,
        first_seed=seed,
        seeds=seeds,
        duration_s=duration,
        sweep=swept,
        settle_every_s=settle_every,
    )
    chosen = None if laws is None else [name.strip() for name in laws.split(",") if name.strip()]
    plan = plan_comparison(cases, chosen, optimum)
    if plan.is_sweep and every is not None:
        raise InputError("--every: a sweep keeps no time series; give one seed and one value")
    print_notes(plan.notes)
    allowance = Allowance.of(plan, max_out_of_band, max_curtailed)
    study, document = conduct(plan, means, partial(documents.of_comparison, allowance=allowance))
    if json:
        print_json(document)
    else:
        print_answers(plan, answers(plan, study.outcomes, document))
    study.leave()
