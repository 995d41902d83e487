from voltmesh import options
from voltmesh.study import options as study_options


def command(
    scenario: options.Scenario,
    law: options.Law = None,
    seed: options.Seed = None,
    duration: options.Duration = None,
    out: study_options.Out = None,
    every: study_options.Every = None,
    json: options.Json = False,
    settle_every: study_options.SettleEvery = None,
) -> None:
    """Run a scenario in virtual time."""
    from voltmesh.reports.summary import print_json, print_notes, print_summary
    from voltmesh.study import documents
    from voltmesh.study.plan import Cases, plan_one
    from voltmesh.study.runner import RunOptions, conduct

    means = RunOptions(out=out, every_s=every)
    cases = Cases(name=scenario, first_seed=seed, duration_s=duration, settle_every_s=settle_every)
    plan = plan_one(cases, law, check=out is not None)
    print_notes(plan.notes)
    study, document = conduct(plan, means, documents.of_one_run)
    if "steps" in document:
        (print_json if json else print_summary)(document)
    study.leave()
