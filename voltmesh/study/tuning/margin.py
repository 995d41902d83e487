"""Moves tuned curves inward as far as clouds and noise call for.

Curves that rest exactly at the edge of the band leave it whenever the sun brightens. So the busiest
stretch of the scenario is rehearsed at its real pace, with growing margins.
"""

from collections.abc import Callable
from dataclasses import replace

from simulator.grid.flow import FlowError
from simulator.plant.tally import is_in_band
from simulator.scenario import Scenario
from voltmesh.study.held import HeldBench
from voltmesh.study.tuning.curves import Curves, with_curves

_MARGINS_PU = (0.001, 0.002, 0.004, 0.008)
_MOST_CYCLES = 900
_CYCLES_TO_SETTLE = 80
_ACCEPTED_SHARE = 0.01  # of the time out of band, as for hosting capacity
_WORTH_A_MARGIN = 0.6  # times the share out of band with the best margin so far


def with_margin(
    scenario: Scenario, curves: Curves, worst_s: float, go_on: Callable[[], bool]
) -> Curves:
    best, best_share = curves, _share_out_of_band(scenario, curves, worst_s)
    low_pu, high_pu = curves.full_q_below_pu, curves.full_q_above_pu
    for margin_pu in _MARGINS_PU:
        slopes_would_cross = low_pu and high_pu and high_pu - low_pu < 2 * margin_pu + 0.002
        if best_share <= _ACCEPTED_SHARE or slopes_would_cross or not go_on():
            break
        inward = replace(
            curves,
            full_q_below_pu=low_pu and low_pu + margin_pu,
            full_q_above_pu=high_pu and high_pu - margin_pu,
        )
        share = _share_out_of_band(scenario, inward, worst_s)
        if share <= max(_WORTH_A_MARGIN * best_share, _ACCEPTED_SHARE):
            best, best_share = inward, share
    return best


def _share_out_of_band(scenario: Scenario, curves: Curves, worst_s: float) -> float:
    cycles, period_s = min(scenario.steps, _MOST_CYCLES), scenario.period_s
    first = min(max(round(worst_s / period_s) - cycles // 2, 0), scenario.steps - cycles)
    band_pu, cycles_out = scenario.file.voltage_band_pu, 0
    try:
        with HeldBench(with_curves(scenario, curves.as_law())) as bench:
            bench.settle_at(first * period_s, _CYCLES_TO_SETTLE)
            for cycle in range(first, first + cycles):
                if bench.has_event_by(cycle * period_s):  # no margin would absorb a sudden step
                    bench.settle_at(cycle * period_s, _CYCLES_TO_SETTLE)
                bench.hold_at(cycle * period_s)
                bench.step()
                state = bench.plant.state
                cycles_out += not is_in_band(state.voltage_min_pu, state.voltage_max_pu, band_pu)
    except FlowError:
        return 1.0
    return cycles_out / cycles
