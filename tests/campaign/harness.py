"""One seed: a calm start, a storm of faults, then calm again.

A `Judge` watches each converter on every step. Sixty cycles after the last fault the fleet must
stand where it does in a run without any.
"""

import tempfile
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from random import Random

from simulator.bench import Bench
from simulator.plant import events
from simulator.scenario import load_scenario
from simulator.scenario.coordination import as_simulated
from simulator.scenario.fleet import plan_fleet_on_paper
from tests.campaign.judge import Judge
from tests.campaign.storm import CALM_CYCLES, STORM_CYCLES, brew_storm

HEALING_CYCLES = 60
MOST_SLOWED_CYCLES = 300
IN_MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None  # spares a ledger its fsyncs


def worst_gap(healed, untouched):
    """The largest difference of any converter's P or Q, as a fraction of its rating."""
    pairs = zip(healed.plant.converters.values(), untouched.plant.converters.values(), strict=True)
    return max(
        max(abs(one.p_w - other.p_w), abs(one.q_var - other.q_var)) / one.rating_va
        for one, other in pairs
    )


@dataclass(frozen=True, eq=False)
class Case:
    name: str
    scenario: str
    law: str | None = None
    changes: dict = field(default_factory=dict)  # of the scenario's top-level keys
    ci_seeds: int = 4
    gap: Callable[[Bench, Bench], float] = worst_gap
    allowed_gap: float = 0.01
    healing_cycles: int = HEALING_CYCLES  # more only for a method that is slow by design
    # Called with the fresh bench. What it returns is called after every step, and may assert.
    watch: Callable[[Bench], Callable[[], None]] | None = None

    def load(self):
        node = {"commands": True, **self.changes.get("node", {})}
        return load_scenario(self.scenario, law=self.law, **{**self.changes, "node": node})


def run_seed(case, seed):
    """The gap that is left at the end. Raises AssertionError, with the seed, on any failure."""
    draw = Random(f"{case.name}/{seed}")
    with bench_for(case) as bench:
        storm = brew_storm(draw, bench)
        try:
            return weather(case, bench, storm, draw)
        except Exception as error:
            listing = "\n".join(f"  {event}" for event in storm)
            raise AssertionError(
                f"case {case.name}, seed {seed}, step {bench.steps}: {error!r}\n{listing}\n"
                f"again: python -m tests.campaign --case {case.name} --first {seed} --seeds 1"
            ) from error


@cache
def loaded(case):
    return case.load()


@cache
def fleet_of(case):
    return plan_fleet_on_paper(as_simulated(loaded(case)))


@contextmanager
def bench_for(case):
    with (
        tempfile.TemporaryDirectory(dir=IN_MEMORY) as folder,
        Bench(loaded(case), Path(folder), fleet=fleet_of(case)) as bench,
    ):
        yield bench


@cache
def untouched(case):
    with bench_for(case) as bench:
        return bench.run(CALM_CYCLES + STORM_CYCLES + case.healing_cycles)


def is_still_slowed(bench, last_step):
    """A storm can make a law oscillate. The node then slows it, on purpose, for a good while."""
    is_slowed = any("oscillating" in node.core.standing.alarms for node in bench.nodes.values())
    return is_slowed and bench.steps < last_step + MOST_SLOWED_CYCLES


def weather(case, bench, storm, draw):
    timeline = events.Timeline(storm)
    bench.network.random.seed(draw.random())
    judges = [Judge(bench.nodes[name]) for name in bench.plant.converters]
    watch = case.watch(bench) if case.watch else lambda: None
    last_step = CALM_CYCLES + STORM_CYCLES + case.healing_cycles
    while bench.steps < last_step or is_still_slowed(bench, last_step):
        for event, begins in timeline.due(bench.plant.time_s):
            bench.apply(event, begins)
        for judge in judges:
            judge.before_step()
        bench.step()
        for judge in judges:
            judge.after_step()
        watch()
    reference = untouched(case)
    assert bench.modes() == reference.modes(), f"modes {bench.modes()}"
    gap = case.gap(bench, reference)
    assert gap <= case.allowed_gap, f"{gap:.4f} away from the run without faults"
    return gap
