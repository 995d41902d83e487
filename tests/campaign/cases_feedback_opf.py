"""feedback-opf on feeders that differ from its model. After the storm it must hold every limit."""

from testkit.feedback_opf import random_feeder, switched
from testkit.whole_feeder import VILLAGE_METER, WRONG_LOADS, single_phase_street, small_transformer
from tests.campaign.harness import Case


def beyond_the_limits(highest_pu):
    """With a wrong model, the setpoints depend on what the law has learnt, so judge the result.

    The gap is the lost share of the sun, or 1 if a bus or a branch is past its limit.
    """

    def gap(healed, untouched):
        state, units = healed.plant.state, healed.plant.converters.values()
        if state.voltage_max_pu > highest_pu or (state.loading_max_pct or 0) > 102:
            return 1.0
        if state.voltage_min_pu < 2 - highest_pu:
            return 1.0
        others = untouched.plant.converters.values()
        lost_w = sum(unit.curtailed_w for unit in units) - sum(unit.curtailed_w for unit in others)
        return max(lost_w, 0.0) / sum(unit.available_w for unit in units)

    return gap


def case(name, keys, highest_pu=1.051, **options):
    changes = {key: value for key, value in keys.items() if key not in ("law", "site")}
    changes = {"load_scale": 1, "source_voltage_pu": None, **changes}
    options = {"ci_seeds": 1, "gap": beyond_the_limits(highest_pu), **options}
    return Case(f"feedback-opf-{name}", "overvoltage", changes=changes, **options)


def small(**keys):
    return random_feeder(3, buses=12, inverters=4, **{"plant": WRONG_LOADS, **keys})


VILLAGE = small_transformer(1, [VILLAGE_METER])
VILLAGE["inverters"] = VILLAGE["inverters"][::4]
for unit in VILLAGE["inverters"]:
    unit |= {key: 4 * unit[key] for key in ("rating_kva", "available_kw")}
STUCK = small()
STUCK["inverters"][0]["behaviour"] = {"stuck_voltage_pu": 1.02}
LATE = small(behaviour={"dead_time_s": 5, "dead_time_spread_s": 25})

CASES = [
    case("phases", single_phase_street(1)),
    case("ratings", VILLAGE),
    case("stuck", STUCK, 1.052),
    case("biased", small(behaviour={"voltage_bias_deviation_pu": 0.003}), 1.053, allowed_gap=0.03),
    case("switched", switched(small(), 1), 1.053, allowed_gap=0.03),
    case("impedances", small(plant={"impedance_scale": [1, 3]}), 1.052, allowed_gap=0.03),
    case("late", LATE, healing_cycles=240),
]
