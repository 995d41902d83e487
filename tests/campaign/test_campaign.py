import pytest

from controller.laws.registry import KINDS
from controller.safety import Gate, Verdict
from tests.campaign.cases import CASES
from tests.campaign.harness import Case, loaded, run_seed


@pytest.mark.parametrize(
    ("case", "seed"),
    [pytest.param(c, seed, id=f"{c.name}-{seed}") for c in CASES for seed in range(c.ci_seeds)],
)
def test_the_fleet_keeps_its_limits_through_a_storm_and_recovers(case, seed):
    assert run_seed(case, seed) <= case.allowed_gap


def test_every_law_takes_part():
    assert {loaded(case).law.kind for case in CASES} == set(KINDS) - {"none"}


def test_the_campaign_catches_a_gate_that_lets_all_through_and_names_the_seed(monkeypatch):
    monkeypatch.setattr(Gate, "admit", lambda _, request, *__: Verdict(request))
    with pytest.raises(AssertionError, match=r"seed 7, step \d+: .*jumps"):
        run_seed(Case("ungated", "heavy-load"), 7)
