"""Every law, on a scenario that makes it work."""

from tests.campaign.harness import Case

# One converter is at full power and one at its line's limit, and the ramp has work to do.
DC_UNDER_STRAIN = {
    "events": [{"at_s": 0, "kind": "load", "scale": 3, "buses": ["chargers"]}],
    "node": {"limits": {"voltage_ramp_pct_per_s": 1}},
}

CASES = [
    Case("consensus", "heavy-load", ci_seeds=16),
    Case("consensus-sunny", "sunny", ci_seeds=8),
    Case("volt-watt", "overvoltage", law="volt-watt", ci_seeds=8),
    Case("dc-game", "dc-380", changes=DC_UNDER_STRAIN),
    Case(
        "dc-negotiation", "dc-380", law="negotiation", changes=DC_UNDER_STRAIN, healing_cycles=120
    ),
    Case("dc-14", "dc-14-b", changes={"node": {"limits": {"voltage_max_pu": 1.045}}}, ci_seeds=2),
    Case("feedback-opf", "overvoltage", ci_seeds=6),
]
