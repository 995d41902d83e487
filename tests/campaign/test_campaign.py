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


@pytest.mark.parametrize("seed", [408, 530])
def test_a_refused_limit_of_ours_does_not_hide_a_standing_limit_of_the_same_size(seed):
    case = next(case for case in CASES if case.name == "feedback-opf-options")
    assert run_seed(case, seed) <= case.allowed_gap
