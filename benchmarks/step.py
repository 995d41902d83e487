"""One step of virtual time on the 33-bus feeder with 8 nodes, under a moving load."""

import logging
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import opendssdirect as dss
import pandapower
import pandapower.networks

from benchmarks import stepper
from benchmarks.measure import Row, cpu_s_each, process
from benchmarks.stepper import bench_step, moving_load
from simulator.scenario import Scenario, load_scenario
from testkit.support import ROOT

_RELEASE = "86980aa"  # the commit of 0.1.0
_TURNS = 25


def _beside_the_release(folder: Path) -> Iterator[Row]:
    """Each version steps in a process of its own, and they take turns."""
    archive = ["git", "archive", f"--output={folder / 'code.tar'}", _RELEASE]
    if subprocess.run(archive, cwd=ROOT, capture_output=True).returncode:
        yield Row("a virtual step, `volt-var`", "", f"needs a clone that has commit {_RELEASE}")
        return
    subprocess.run([sys.executable, "-m", "tarfile", "-e", "code.tar"], cwd=folder, check=True)
    pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE) | {"bufsize": 0, "stderr": None}
    with ExitStack() as stack:
        versions = [
            stack.enter_context(process(sys.executable, "-P", stepper.__file__, env=env, **pipes))
            for env in (os.environ | {"PYTHONPATH": str(code)} for code in (ROOT, folder))
        ]
        for load in ("moving", "resting"):
            turns = [[_step_s(each, load) for each in versions] for _ in range(_TURNS + 1)][1:]
            ours_s, released_s = map(median, zip(*turns, strict=True))
            gain = median(released / ours for ours, released in turns)
            yield Row(
                f"a virtual step, `volt-var`, with a {load} load",
                f"{1e6 * ours_s:,.0f} µs, {gain:.2f} times faster",
                f"{1e6 * released_s:,.0f} µs: release 0.1.0",
                "twice as fast",
                gain >= 2,
            )


def _step_s(version: subprocess.Popen[bytes], load: str) -> float:
    version.stdin.write(f"{load}\n".encode())
    return float(version.stdout.readline())


def _bare_flow(scenario: Scenario) -> Callable[[], object]:
    flow, load, idle = scenario.build_plant().flow, moving_load(), [0.0] * len(scenario.nodes)
    return lambda: flow.solve(idle, idle, load_p_scale=1.2 * next(load))


def _pandapower_flow() -> Callable[[], None]:
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    net = pandapower.networks.case33bw()
    pandapower.runpp(net, numba=False)
    return lambda: pandapower.runpp(net, numba=False, init="results")


def _opendss_step(scenario: Scenario) -> Callable[[], None]:
    grid, load = scenario.grid, moving_load()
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


def rows(folder: Path) -> Iterator[Row]:
    yield from _beside_the_release(folder)
    scenario = load_scenario("heavy-load")
    spent_s = cpu_s_each(
        {
            "consensus": bench_step("consensus", moving_load()),
            "pandapower": _pandapower_flow(),
            "volt-var": bench_step("volt-var", moving_load()),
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
        "a virtual step, `volt-var`, beside OpenDSS",
        f"{shown['volt-var']}, {spent_s['volt-var'] / spent_s['opendss']:.2f} times its time",
        f"{shown['opendss']}: OpenDSS with InvControl; {shown['flow']}: the power flow alone",
    )
