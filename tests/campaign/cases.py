"""Every law, on a scenario that makes it work."""

from tests.campaign.harness import Case

CASES = [
    Case("consensus", "heavy-load", ci_seeds=16),
    Case("consensus-sunny", "sunny", ci_seeds=8),
    Case("volt-watt", "overvoltage", law="volt-watt", ci_seeds=8),
]
