"""Every law, on a scenario that makes it work. Each `cases_*.py` adds its own list `CASES`."""

from importlib import import_module
from pathlib import Path

from testkit.scenarios import forked_street, metered_street, street
from tests.campaign.harness import Case
from tests.controller.laws.schedule.rig import hamlet

# One converter is at full power and one at its line's limit, and the ramp has work to do.
DC_UNDER_STRAIN = {
    "events": [{"at_s": 0, "kind": "load", "scale": 3, "buses": ["chargers"]}],
    "node": {"limits": {"voltage_ramp_pct_per_s": 1}},
}
OPF_WITH_OPTIONS = street(
    4,
    available_kw=9,
    span_km=0.15,
    source_voltage_pu=1.03,
    solar_scale=1,
    laws={
        "options": {
            "kind": "feedback-opf",
            "margin_pu": 0.002,
            "equal_shares": True,
            "export_limit_kw": 26,
        }
    },
    meters=[{"name": "substation", "bus": "0", "source": True}],
)
del OPF_WITH_OPTIONS["law"]


def total_and_voltage_gap(healed, untouched):
    """The population game fixes the fleet's output, and leaves each generator's to chance."""
    one, other = (sum(u.p_w for u in b.plant.converters.values()) for b in (healed, untouched))
    over_pu = healed.plant.state.voltage_max_pu - healed.scenario.file.voltage_band_pu[1]
    return max(abs(one / other - 1), 100 * over_pu)


# Small fleets in place of the built-in ones, which would take most of the campaign's time.
METERED = metered_street()
FORKED = forked_street(
    voltage_band_pu=[0.95, 1.05],
    laws={"baseline": {"kind": "population", "method": "sub-gradient"}},
)
del METERED["law"], FORKED["law"]  # those of the built-in scenarios stay
# The baseline checks no voltage. At full load the gate would stop it, each time somewhere else.
FORKED_LIGHT = {**FORKED, "load_scale": 0.4}

# The generator has to redispatch for the sun, and to give Q for the load.
OFF_FORECAST = hamlet(
    {"shortage_per_kwh": 1.0, "surplus_per_kwh": 0.1},
    events=[{"at_s": 0, "kind": "load", "scale": 1.8}, {"at_s": 0, "kind": "sun", "scale": 0.9}],
)
OFF_FORECAST["laws"] = {"hamlet": OFF_FORECAST.pop("law")}

# Only these take a P target, which an operator's command then sets and ends.
STORAGE = street(3, available_kw=9, span_km=0.25, source_voltage_pu=1.03, solar_scale=1)
del STORAGE["law"]
for inverter, soc_pct in zip(STORAGE["inverters"][1:], (50, 100), strict=True):
    inverter["battery"] = {"capacity_kwh": 1000, "soc_pct": soc_pct}
LATE_STORAGE = STORAGE | {"behaviour": {"dead_time_s": 1, "dead_time_spread_s": 5}}

CASES = [
    Case("storage", "overvoltage", law="volt-watt", changes=STORAGE, ci_seeds=12),
    Case("storage-late", "overvoltage", law="volt-watt", changes=LATE_STORAGE, ci_seeds=12),
    Case("consensus", "heavy-load", ci_seeds=8),
    Case("consensus-sunny", "sunny", ci_seeds=8),
    Case("volt-watt", "overvoltage", law="volt-watt", ci_seeds=8),
    Case("dc-game", "dc-380", changes=DC_UNDER_STRAIN),
    Case(
        "dc-negotiation", "dc-380", law="negotiation", changes=DC_UNDER_STRAIN, healing_cycles=120
    ),
    Case("dc-14", "dc-14-b", changes={"node": {"limits": {"voltage_max_pu": 1.045}}}, ci_seeds=2),
    Case("feedback-opf", "overvoltage", ci_seeds=3),
    Case("feedback-opf-options", "overvoltage", "options", OPF_WITH_OPTIONS, ci_seeds=2),
    Case("bargaining", "bargaining-250", changes=METERED, ci_seeds=12),
    Case("population", "population-bound", changes=FORKED, gap=total_and_voltage_gap, ci_seeds=12),
    Case("sub-gradient", "population-bound", law="baseline", changes=FORKED_LIGHT),
    Case("schedule", "microgrids-53", law="penalty", ci_seeds=2),
    Case("schedule-hamlet", "microgrids-53", law="hamlet", changes=OFF_FORECAST, ci_seeds=5),
]


for _path in sorted(Path(__file__).parent.glob("cases_*.py")):
    CASES += import_module(f"tests.campaign.{_path.stem}").CASES
