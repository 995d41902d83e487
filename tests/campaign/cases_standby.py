"""Two coordinators in the storm. No node may go back to one that it has left."""

from testkit.fleet import forbid_mixing, in_control, sunny_street
from tests.campaign.harness import Case, worst_gap


def gap_under_one_coordinator(healed, untouched):
    assert len(in_control(healed)) == 1, f"in control: {in_control(healed)}"
    return worst_gap(healed, untouched)


def standby_case(name, law=None, **keys):
    changes = sunny_street(3, law, standby=True, load_scale=1, source_voltage_pu=1.02, **keys)
    changes["laws"] = {name: changes.pop("law")}
    return Case(
        name, "overvoltage", name, changes, 6, gap_under_one_coordinator, watch=forbid_mixing
    )


CASES = [
    standby_case("standby", {"model": "nodes"}),
    # The limit must come through every restart and takeover, or the fleet ends far from it.
    standby_case(
        "standby-with-a-limit",
        {"model": "nodes", "equal_shares": True},
        events=[{"kind": "limit", "at_s": 5, "generation_kw": 15}],
    ),
]
