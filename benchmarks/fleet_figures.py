"""python -m benchmarks.fleet_figures [rule] [learning] prints the tables of two pages.

They are docs/laws/local-rule.md and docs/laws/learning.md.
"""

import sys

import numpy as np

from testkit.feedback_opf import (
    above_optimum_pct,
    curtailed_w,
    optimum,
    overvoltage,
    random_feeder,
    report,
    village,
)
from testkit.fleet import (
    limited_feeder,
    lost_for_good,
    share_of_sun_pct,
    sunny_street,
    under_clouds,
    watch_limits,
    with_law,
)
from testkit.scenarios import bench_of

SEEDS = range(6)
FEEDERS = {
    "`overvoltage`": [overvoltage()],
    "random 11 kV feeders": [random_feeder(seed, buses=25) for seed in SEEDS],
    "with three rated lines": [limited_feeder(seed, export=False) for seed in SEEDS],
    "with those and an export limit": [limited_feeder(seed) for seed in SEEDS],
    "400 V villages, one with single-phase houses": [village(0), village(1, single_phase=True)],
}
DISTURBED = {"noise": {"voltage_pu": 0.0005}, "load_variation_pct": 30}
STREETS = {
    "6 inverters": [sunny_street(6, source_voltage_pu=1.035)],
    "6, with noise and moving loads": [
        sunny_street(6, source_voltage_pu=1.035, seed=seed, **DISTURBED) for seed in range(3)
    ],
    "30, with noise and moving loads": [
        sunny_street(30, source_voltage_pu=1.035, seed=seed, **DISTURBED) for seed in range(3)
    ],
    "`overvoltage`": [overvoltage()],
}


def steady(keys):
    """The highest voltage, and the extra curtailment under the last rule and the fixed one."""
    with bench_of(lost_for_good(with_law(keys, rule_lifetime_s=60), 30)) as bench:
        coordinated_pct, highest_pu, extra_pct = share_of_sun_pct(bench.run(30)), 0.0, []
        for cycles in (55, 85):
            voltages_pu = [bench.run(1).plant.state.voltage_max_pu for _ in range(cycles)]
            highest_pu = max(highest_pu, *voltages_pu)
            extra_pct.append(share_of_sun_pct(bench) - coordinated_pct)
        return highest_pu, *extra_pct


def cloudy(keys, seed, **options):
    """Odd seeds lose the coordinator under a cloud, and even ones in full sun."""
    keys = under_clouds(
        lost_for_good(with_law(keys, **options), 25), seed, 35 - 20 * (seed % 2), 335
    )
    with bench_of(keys) as bench:
        return watch_limits(bench.run(35), 300)


def rule_rows():
    for name, feeders in FEEDERS.items():
        highest_pu, last_pct, fixed_pct = np.max([steady(keys) for keys in feeders], axis=0)
        cells = [name, f"{highest_pu:.4f}", f"{last_pct:.1f}%", f"{fixed_pct:.1f}%"]
        for options in ({"rule_lifetime_s": 150}, {"local_rule": False}):
            runs = np.array([cloudy(keys, seed, **options) for seed, keys in enumerate(feeders)])
            cells.append(f"{runs[:, 0].mean():.0f} s; {runs[:, 1].max():.0f} s")
        yield cells


def learning(keys):
    with bench_of(with_law(keys, model="learn")) as bench:
        start_pu = bench.plant.state.voltage_max_pu
        rows = [
            (bench.run(1).plant.state.voltage_max_pu, curtailed_w(bench), report(bench)["learning"])
            for _ in range(240)
        ]
        highest_pu, lost_w, is_learning = np.array(rows).T
        cycles = int(is_learning.sum())
        cost_wh = (lost_w[:cycles].mean() - optimum(bench).curtailed_w) * cycles / 3600
        sun_w = sum(unit.available_w for unit in bench.plant.converters.values())
        gap_pct = above_optimum_pct(bench, lost_w[-5:].mean())
        probed_pu, end_pu = highest_pu[20:cycles].max(), highest_pu[-20:].max()
        return start_pu, cycles, probed_pu, end_pu, gap_pct, cost_wh / 1e3, 3600 * cost_wh / sun_w


def learning_rows():
    forms = ("{:.3f}", "{:.0f}", "{:.4f}", "{:.4f}", "{:.1f}%", "{:.2f} kWh", "{:.0f} s")
    for name, streets in STREETS.items():
        worst = np.max([learning(keys) for keys in streets], axis=0)
        yield [name, *(form.format(value) for form, value in zip(forms, worst, strict=True))]


if __name__ == "__main__":
    tables = {"rule": rule_rows, "learning": learning_rows}
    for wanted in sys.argv[1:] or tables:
        for row in tables[wanted]():
            print(f"| {' | '.join(row)} |", flush=True)
