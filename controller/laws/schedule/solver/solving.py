"""Who decides first: the order of the objectives is all that tells the plans apart.

No variable of the operator's appears in a microgrid's problem. So the microgrids choose, and the
operator then holds the band at least cost among their optima. In the centralised plan the band
comes first, and then the sum of all costs. Q is free: it buys margin, and no more is used.
"""

from collections.abc import Sequence

import numpy as np

from controller.laws.schedule.solver.market import Dispatch, Floats, Market
from controller.laws.schedule.solver.model import VOLTAGE_TOLERANCE_PU, Model, Task


def solve(
    market: Market, tasks: Sequence[Task], *, centralised: bool, by_milp: bool = False
) -> list[Dispatch]:
    """Where the band cannot be held, the dispatch that leaves it least. See `breach_pu`."""
    for cautious in (False, True):
        model = Model(market, tasks, cautious=cautious)
        program = model.program
        costs = [model.operator]
        if centralised:
            costs = [model.operator + model.microgrids, model.microgrids]
        elif by_milp and len(market.system.owners) > 1:
            from controller.laws.schedule.solver.complementarity import (
                tight_constraints,  # loads scipy
            )

            program.tighten(*tight_constraints(Model(market, tasks, cautious=cautious)))
        else:
            program.minimise(model.microgrids)
            program.keep_optimal()
        for cost in (model.breach, *costs, model.crowding, model.effort):
            program.minimise(cost, model.add_broken_voltages)
            program.keep_optimal()
        if not model.wastes_energy():
            break
    return [period.dispatch() for period in model.periods]


def breach_pu(market: Market, dispatch: Dispatch) -> Floats:
    """Outcomes x buses: how far each voltage is outside the band, or 0."""
    low_pu, high_pu = market.band_pu
    outside_pu = np.maximum(low_pu - dispatch.voltage_pu, dispatch.voltage_pu - high_pu)
    return np.where(outside_pu > VOLTAGE_TOLERANCE_PU, outside_pu, 0.0)


def worst_breach(market: Market, dispatch: Dispatch) -> tuple[int, str] | None:
    """The outcome with the voltage furthest outside the band, and that voltage in words."""
    outside_pu = breach_pu(market, dispatch)
    if not outside_pu.any():
        return None
    outcome, place = np.unravel_index(outside_pu.argmax(), outside_pu.shape)
    bus, voltage_pu = market.system.buses[place], dispatch.voltage_pu[outcome, place]
    low_pu, high_pu = market.band_pu
    edge = f"below {low_pu:g}" if voltage_pu < low_pu else f"above {high_pu:g}"
    return int(outcome), f"bus {bus.name} ({bus.owner}) stays at {voltage_pu:.4f} p.u., {edge}"
