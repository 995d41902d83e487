"""The transients of `feedback-opf` on `overvoltage`, with three models of an inverter."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path

from benchmarks.measure import Row
from simulator.bench import Bench
from testkit.feedback_opf import cycles_until_below
from testkit.opender import opender_inverters
from testkit.scenarios import built_in, scenario_of

_LIMIT_PU = 1.052
_CYCLES = 200
_STEP_AT_S = 60
_SUN_STEP = [
    {"kind": "sun", "at_s": 0, "scale": 0.3},
    {"kind": "sun", "at_s": _STEP_AT_S, "scale": 1.0},
]


def _figures(model: str, events: list[dict[str, object]], from_s: int) -> str:
    response = "ieee-1547" if model == "ieee-1547" else "lag"
    keys = built_in("overvoltage", law="feedback-opf", response=response, events=events)
    with opender_inverters(1.0) if model == "OpenDER" else nullcontext({}) as theirs:
        bench, highest_pu, tripped = Bench(scenario_of(keys)), [], set()
        for _ in range(_CYCLES):
            bench.step()
            highest_pu.append(bench.plant.state.voltage_max_pu)
            tripped |= {name for name, own in theirs.items() if own.der.der_status == "Trip"}
    summary, after_pu = bench.summary(), highest_pu[max(from_s - 1, 0) :]
    cycles = cycles_until_below(after_pu, _LIMIT_PU)
    return (
        f"peak {max(after_pu):.3f} p.u., under {_LIMIT_PU} from cycle {cycles}, "
        f"{summary['final']['curtailed_w'] / 1e3:,.0f} kW curtailed, "
        f"{len(tripped) or summary['trips']} trips"
    )


def rows(_folder: Path) -> Iterator[Row]:
    cases = {"a cold start": ([], 0), "sun from 30% to full": (_SUN_STEP, _STEP_AT_S)}
    for case, (events, from_s) in cases.items():
        for model in ("OpenDER", "ieee-1547", "lag"):
            yield Row(f"`feedback-opf`, {case}, {model}", _figures(model, events, from_s))
