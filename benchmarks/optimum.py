"""How the optimum's CPU time grows with the grid."""

import time
from collections.abc import Iterator
from pathlib import Path
from random import Random

from benchmarks.measure import Row
from simulator.grid.flow import AcFlow
from simulator.grid.model import PHASES, Bus, Connection, Grid, Line, Load, Source
from simulator.optimum import least_curtailment

_BUSES_FOR_AN_INVERTER = 100
_VOLTAGE_V = 20e3
_SEEDS = 3
_MOST_TIMES = 15


def region(buses: int, seed: int, *, rated: bool, phases: bool) -> AcFlow:
    """A random 20 kV tree behind one trunk, which is stronger the more it feeds."""
    random = Random(seed)
    parents = [0, 0] + [
        random.randrange(1, bus) if random.random() < 0.1 else max(1, bus - random.randint(1, 3))
        for bus in range(2, buses)
    ]
    fed = [1] * buses
    for bus in range(buses - 1, 0, -1):
        fed[parents[bus]] += fed[bus]
    lines = []
    for bus in range(1, buses):
        strength = max(fed[bus] / 150, 1.0)
        r_ohm = random.uniform(0.1, 0.3) / strength
        max_current_a = 60 * strength if rated else None
        ends = str(parents[bus]), str(bus)
        lines.append(Line("-".join(ends), *ends, r_ohm, 0.8 * r_ohm, max_current_a=max_current_a))
    grid = Grid(
        buses=tuple(Bus(str(bus), _VOLTAGE_V) for bus in range(buses)),
        lines=tuple(lines),
        loads=tuple(Load(f"load{bus}", str(bus), 2e3, 600.0) for bus in range(1, buses)),
        sources=(Source("0", 1.03),),
    )
    places = random.sample(range(1, buses), buses // _BUSES_FOR_AN_INVERTER)
    return AcFlow(grid, [Connection(str(at), PHASES[at % 3] if phases else None) for at in places])


def cpu_s(flow: AcFlow) -> float:
    """From a cold start."""
    rating_va = [2e6 if flow.balanced else 1e6] * len(flow.connections)
    available_w = [0.95 * each for each in rating_va]
    start_s = time.process_time()
    best = least_curtailment(flow, rating_va, available_w, (0.95, 1.05), watched="buses")
    if not best.feasible:
        raise RuntimeError("the optimum left a limit violated")
    return time.process_time() - start_s


def rows(_folder: Path) -> Iterator[Row]:
    cases = {"no ratings": (False, False), "ratings": (True, False), "single-phase": (True, True)}
    for name, (rated, phases) in cases.items():
        small_s, large_s = (
            sum(cpu_s(region(buses, seed, rated=rated, phases=phases)) for seed in range(_SEEDS))
            / _SEEDS
            for buses in (2_000, 20_000)
        )
        yield Row(
            f"the optimum for 200 inverters on 20,000 buses, {name}",
            f"{large_s:.2f} s, {large_s / small_s:.1f} times",
            f"{small_s:.2f} s: 20 on 2,000",
            f"at most {_MOST_TIMES} times",
            large_s <= _MOST_TIMES * small_s,
        )
