"""One seed: a calm start, a storm of faults, then calm again.

On every step no setpoint may leave its rating or its ramp. Sixty cycles after the last fault the
fleet must stand where it does in a run without any.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from random import Random

from protocols.device import RELEASED
from simulator.bench import Bench
from simulator.plant import events
from simulator.scenario import load_scenario

CALM_CYCLES, STORM_CYCLES, HEALING_CYCLES = 15, 60, 60
SLACK = 1e-9  # of the rating, for floating point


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

    def load(self):
        return load_scenario(self.scenario, law=self.law, **self.changes)


def run_seed(case, seed):
    """The gap that is left at the end. Raises AssertionError, with the seed, on any failure."""
    draw = Random(f"{case.name}/{seed}")
    with Bench(loaded(case)) as bench:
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
def untouched(case):
    with Bench(loaded(case)) as bench:
        return bench.run(CALM_CYCLES + STORM_CYCLES + case.healing_cycles)


def weather(case, bench, storm, draw):
    timeline = events.Timeline(storm)
    bench.network.random.seed(draw.random())
    before = dict.fromkeys(bench.nodes)
    for _ in range(CALM_CYCLES + STORM_CYCLES + case.healing_cycles):
        for event, begins in timeline.due(bench.plant.time_s):
            bench.apply(event, begins)
        bench.step()
        for name, node in bench.nodes.items():
            if node.decision is not None and node.decision is not before[name]:
                check_decision(name, node, before[name])
            before[name] = node.decision
    reference = untouched(case)
    assert bench.modes() == reference.modes(), f"modes {bench.modes()}"
    gap = case.gap(bench, reference)
    assert gap <= case.allowed_gap, f"{gap:.4f} away from the run without faults"
    return gap


def brew_storm(draw, bench):
    period_s = bench.scenario.period_s
    start_s, end_s = CALM_CYCLES * period_s, (CALM_CYCLES + STORM_CYCLES) * period_s
    devices = list(bench.nodes)
    parties = devices + ["coordinator"] * (bench.coordinator is not None)
    # In a large fleet the coordinator would otherwise hardly ever be the victim.
    victims = parties + ["coordinator"] * (len(devices) // 3) * (bench.coordinator is not None)
    bad = events.Weather(
        loss=draw.uniform(0, 0.5),
        delay_s=draw.uniform(0, 3) * period_s,
        jitter_s=draw.uniform(0, 3) * period_s,
        duplicate=draw.uniform(0, 0.3),
    )
    storm = [
        events.NetworkChange(at_s=start_s, network=bad),
        events.NetworkChange(at_s=end_s, network=bench.network.weather),
    ]
    for _ in range(draw.randint(2, 8)):
        at_s = draw.uniform(start_s, end_s - period_s)
        when = {"at_s": at_s, "for_s": draw.uniform(period_s, end_s - at_s)}
        kinds = [
            events.NodeDown(node=draw.choice(victims), frozen=draw.random() < 0.3, **when),
            events.DeviceDown(
                node=draw.choice(devices),
                fault=draw.choice(["silent", "frozen", "ignoring"]),
                **when,
            ),
            events.Partition(
                nodes=tuple(draw.sample(parties, draw.randint(1, max(len(parties) // 2, 1)))),
                one_way=draw.random() < 0.5,
                **when,
            ),
            events.BrokerDown(**when),
        ]
        storm += draw.choices(kinds, weights=[3, 3, 2, 1])
    return storm


def check_decision(name, node, previous):
    """Judged from the nameplate and the node file, without the gate's own arithmetic."""
    decision, ratings, limits = node.decision, node.device.info.ratings, node.config.limits
    now, seen = decision.setpoint, decision.telemetry
    if decision.action not in ("write", "reassert"):
        return
    held = previous.setpoint if previous else RELEASED
    if now.voltage_v is None:  # the converter then goes to its nominal voltage, with no ramp
        assert held.voltage_v in (None, node.config.nominal_voltage_v), f"{name} drops {held}"
    if now == RELEASED:
        return
    rating_va, period_s = ratings.rating_va, node.config.period_s
    p_w = now.p_limit_w if now.p_set_w is None else now.p_set_w
    assert math.hypot(p_w or 0, now.q_var or 0) <= rating_va * (1 + SLACK), f"{name}: {now}"
    assert (p_w or 0) >= -(ratings.charge_max_w or 0) * (1 + SLACK), f"{name} charges: {now}"
    step_w = (limits.ramp_pct_per_s / 100 * period_s + SLACK) * rating_va
    nominal_v = node.config.nominal_voltage_v
    step_v = (limits.voltage_ramp_pct_per_s / 100 * period_s + SLACK) * nominal_v
    for value, was, measured, step in (
        (now.p_limit_w, held.p_limit_w, seen.p_w, step_w),
        (now.p_set_w, held.p_set_w, seen.p_w, step_w),
        (now.q_var, held.q_var, seen.q_var, step_w),
        (now.voltage_v, held.voltage_v, seen.voltage_v, step_v),
    ):
        # A node that lost its device, or its memory, goes on from what it measures.
        starts = [start for start in (was, measured) if start is not None]
        is_ramped = value is None or any(abs(value - start) <= step for start in starts)
        assert is_ramped, f"{name} jumps from {held} to {now}, measuring {seen}"
    if now.voltage_v is not None:
        low_v, high_v = (nominal_v * pu for pu in (limits.voltage_min_pu, limits.voltage_max_pu))
        assert low_v <= now.voltage_v <= high_v, f"{name} is past its voltage limits: {now}"
