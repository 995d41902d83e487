"""One step of virtual time on the 33-bus feeder with 8 nodes, under a moving load."""

import itertools
import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import opendssdirect as dss
import pandapower
import pandapower.networks

from benchmarks.measure import Row, cpu_s_each
from simulator.bench import Bench
from simulator.scenario import Scenario, load_scenario


def _moving_load() -> Iterator[float]:
    return itertools.cycle([1 + 0.005 * abs(step) for step in range(-40, 40)])


def _bench_step(law: str) -> Callable[[], None]:
    bench, load = Bench(load_scenario("heavy-load", law=law)), _moving_load()

    def step() -> None:
        bench.plant.load_factor = next(load)
        bench.step()

    return step


def _bare_flow(scenario: Scenario) -> Callable[[], object]:
    flow, load, idle = scenario.build_plant().flow, _moving_load(), [0.0] * len(scenario.nodes)
    return lambda: flow.solve(idle, idle, load_p_scale=1.2 * next(load))


def _pandapower_flow() -> Callable[[], None]:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    net = pandapower.networks.case33bw()
    pandapower.runpp(net, numba=False)
    return lambda: pandapower.runpp(net, numba=False, init="results")


def _opendss_step(scenario: Scenario) -> Callable[[], None]:
    grid, load = scenario.grid, _moving_load()
    script = ["clear", "new circuit.feeder bus1=1 basekv=12.66 pu=1 mvasc3=1e9 mvasc1=1e9"]
    script += [
        f"new line.l{n} bus1={line.from_bus} bus2={line.to_bus} length=1 c1=0 c0=0 "
        f"r1={line.r_ohm} x1={line.x_ohm} r0={line.r_ohm} x0={line.x_ohm}"
        for n, line in enumerate(grid.lines)
        if line.in_service
    ]
    script += [
        f"new load.d{n} bus1={item.bus} kv=12.66 kw={item.p_w / 1e3} kvar={item.q_var / 1e3} "
        "vminpu=0.7"
        for n, item in enumerate(grid.loads)
    ]
    script += [
        f"new pvsystem.{unit.name} bus1={unit.bus} kv=12.66 kva={unit.rating_kva} irradiance=0 "
        f"pmpp={unit.rating_kva} kvarmax={unit.rating_kva} %cutin=0 %cutout=0"
        for unit in scenario.inverters
    ]
    script += [
        "new xycurve.vv npts=6 xarray=[0.5 0.92 0.98 1.02 1.08 1.5] "
        "yarray=[0.44 0.44 0 0 -0.44 -0.44]",
        "new invcontrol.all mode=voltvar vvc_curve1=vv refreactivepower=varmax",
        "set voltagebases=[12.66] maxcontroliter=100",
        "calcvoltagebases",
        "set mode=daily stepsize=1s number=1",
    ]
    dss.Text.Commands(script)

    def step() -> None:
        dss.Solution.LoadMult(1.2 * next(load))
        dss.Solution.Solve()

    step()
    if not (dss.Solution.Converged() and min(dss.Circuit.AllBusMagPu()) > 0.9):
        raise RuntimeError("OpenDSS's inverters do not lift the voltage, so it is no baseline")
    return step


def rows(_folder: Path) -> Iterator[Row]:
    scenario = load_scenario("heavy-load")
    spent_s = cpu_s_each(
        {
            "consensus": _bench_step("consensus"),
            "pandapower": _pandapower_flow(),
            "volt-var": _bench_step("volt-var"),
            "opendss": _opendss_step(scenario),
            "flow": _bare_flow(scenario),
        }
    )
    shown = {name: f"{1e6 * time_s:,.0f} µs" for name, time_s in spent_s.items()}
    gain = spent_s["pandapower"] / spent_s["consensus"]
    yield Row(
        "a virtual step, `consensus`",
        f"{shown['consensus']}, {gain:.1f} times faster",
        f"{shown['pandapower']}: one warm pandapower `runpp`",
        "10 times faster",
        gain >= 10,
    )
    yield Row(
        "a virtual step, `volt-var`",
        shown["volt-var"],
        f"{shown['opendss']}: OpenDSS with InvControl; {shown['flow']}: the power flow alone",
    )
