import re

import pytest

from controller.laws.registry import KINDS
from tests.campaign.cases import CASES
from tests.campaign.harness import loaded, run_seed, untouched
from tests.campaign.mutants import MUTANTS

STORAGE = next(case for case in CASES if case.name == "storage")
MOST_SEEDS = 100


@pytest.mark.parametrize(
    ("case", "seed"),
    [pytest.param(c, seed, id=f"{c.name}-{seed}") for c in CASES for seed in range(c.ci_seeds)],
)
def test_the_fleet_keeps_its_limits_through_a_storm_and_recovers(case, seed):
    assert run_seed(case, seed) <= case.allowed_gap


def test_every_law_takes_part():
    assert {loaded(case).law.kind for case in CASES} == set(KINDS) - {"none"}


@pytest.mark.parametrize("mutant", MUTANTS, ids=lambda mutant: mutant.name)
def test_the_campaign_catches_each_mutant_and_names_the_seed(mutant, monkeypatch):
    untouched(STORAGE)  # cached now, so that the mutant has no part in it
    mutant.install(monkeypatch)
    for seed in range(MOST_SEEDS):
        try:
            run_seed(STORAGE, seed)
        except AssertionError as error:
            if re.search(rf"seed {seed}, step \d+: .*({mutant.caught_as})", str(error)):
                break
    else:
        pytest.fail(f"{MOST_SEEDS} seeds did not catch it")
    monkeypatch.undo()
    run_seed(STORAGE, seed)  # so it was the mutant that failed this seed


RARE = {
    "a refused limit of ours hides a standing one": ("feedback-opf-options", 408),
    "the same, in another order": ("feedback-opf-options", 530),
    "a standing limit ends while the daemon stops": ("standby-with-a-limit", 548),
    "a fallback and a return pass for an oscillation": ("consensus", 214),
}


@pytest.mark.parametrize("storm", RARE)
def test_storms_that_only_one_seed_in_a_thousand_brings(storm):
    name, seed = RARE[storm]
    case = next(case for case in CASES if case.name == name)
    assert run_seed(case, seed) <= case.allowed_gap
