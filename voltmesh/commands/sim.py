from voltmesh import options


def command(
    scenario: options.Scenario,
    law: options.Law = None,
    seed: options.Seed = None,
    json: options.Json = False,
) -> None:
    """Run a scenario in virtual time."""
    from simulator.bench import simulate
    from simulator.scenario import load_scenario
    from voltmesh.summary import print_json, print_notes, print_summary

    loaded = load_scenario(scenario, law=law, seed=seed)
    print_notes(loaded.notes)
    (print_json if json else print_summary)(simulate(loaded))
