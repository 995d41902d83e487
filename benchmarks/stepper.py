"""Times steps of `heavy-load` on request. Run as a script, it uses the code on PYTHONPATH."""

import itertools
import sys
import time
from collections.abc import Callable, Iterator

from simulator.bench import Bench
from simulator.scenario import load_scenario

STEPS = 400


def moving_load() -> Iterator[float]:
    return itertools.cycle([1 + 0.005 * abs(step) for step in range(-40, 40)])


def bench_step(law: str, load: Iterator[float]) -> Callable[[], None]:
    bench = Bench(load_scenario("heavy-load", law=law))

    def step() -> None:
        bench.plant.load_factor = next(load)
        bench.step()

    return step


def main() -> None:
    """Answers each line, `moving` or `resting`, with the CPU seconds of one `volt-var` step."""
    loads = {"moving": moving_load(), "resting": itertools.repeat(1.0)}
    steps = {name: bench_step("volt-var", load) for name, load in loads.items()}
    for line in sys.stdin:
        step, began_s = steps[line.strip()], time.process_time()
        for _ in range(STEPS):
            step()
        print((time.process_time() - began_s) / STEPS, flush=True)


if __name__ == "__main__":
    main()
