"""How the optimum's CPU time grows with the grid. Run: python -m benchmarks.optimum"""

import time
from random import Random

from simulator.grid.flow import AcFlow
from simulator.grid.model import PHASES, Bus, Connection, Grid, Line, Load, Source
from simulator.optimum import least_curtailment

_BUSES_FOR_AN_INVERTER = 100
_VOLTAGE_V = 20e3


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


def cpu_s(flow: AcFlow) -> tuple[float, float]:
    """The time from a cold start, and the share of the sun that the optimum curtails."""
    rating_va = [2e6 if flow.balanced else 1e6] * len(flow.connections)
    available_w = [0.95 * each for each in rating_va]
    start_s = time.process_time()
    best = least_curtailment(flow, rating_va, available_w, (0.95, 1.05), watched="buses")
    if not best.feasible:
        raise RuntimeError("the optimum left a limit violated")
    return time.process_time() - start_s, best.curtailed_w / sum(available_w)


def main(seeds: int = 3) -> None:
    for rated, phases in ((False, False), (True, False), (True, True)):
        means_s = []
        for buses in (2_000, 20_000):
            runs = [cpu_s(region(buses, seed, rated=rated, phases=phases)) for seed in range(seeds)]
            mean_s, share = (sum(each) / seeds for each in zip(*runs, strict=True))
            means_s.append(mean_s)
            print(f"{rated=}, {phases=}, {buses:,} buses: {mean_s:.2f} s, {share:.1%} curtailed")
        print(f"  ten times the size takes {means_s[1] / means_s[0]:.1f} times as long")


if __name__ == "__main__":
    main()
