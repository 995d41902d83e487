"""python -m benchmarks.feedback_opf_figures prints the table of docs/laws/feedback-opf.md."""

from testkit.feedback_opf import (
    above_optimum_pct,
    cycles_until_below,
    meshed,
    misinformed,
    overvoltage,
    placement,
    trace,
    village,
)
from testkit.scenarios import bench_of

CYCLES, SETTLED_CYCLES = 80, 20
CASES = {
    "`overvoltage`": (1, lambda _: bench_of(overvoltage())),
    "with its five ties closed": (1, lambda _: bench_of(meshed())),
    "with impedances wrong by up to 30%": (8, lambda seed: misinformed(overvoltage(), seed)),
    "with voltage noise of 0.0005 p.u.": (
        5,
        lambda seed: bench_of(overvoltage(seed=seed, noise={"voltage_pu": 0.0005})),
    ),
    "with 20% loss and 2 cycles of delay each way": (
        5,
        lambda seed: bench_of(overvoltage(seed=seed, network={"loss": 0.2, "delay_s": 2})),
    ),
    "6 to 12 inverters at random buses": (30, lambda seed: bench_of(placement(seed))),
    "400 V villages behind a transformer": (5, lambda seed: bench_of(village(seed))),
    "the same, with single-phase houses": (5, lambda seed: bench_of(village(seed, True))),
}


def measure(bench):
    highest_pu, lost_w = trace(bench, CYCLES)
    return (
        cycles_until_below(highest_pu, 1.052),
        highest_pu[-SETTLED_CYCLES:].max(),
        above_optimum_pct(bench, lost_w[-SETTLED_CYCLES:].mean()),
    )


if __name__ == "__main__":
    for name, (runs, make) in CASES.items():
        cycles, highest_pu, above_pct = zip(*map(measure, map(make, range(runs))), strict=True)
        span = " to ".join(map(str, sorted({min(cycles), max(cycles)})))
        print(f"| {name} | {runs} | {span} | {max(highest_pu):.4f} | {max(above_pct):.2f} |")
