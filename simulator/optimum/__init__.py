"""The centralised AC optimum: the least curtailment that holds the voltage band and the ratings.

Sequential quadratic programming. Each round takes voltages, currents and their slopes from the AC
power flow itself, and PIQP solves for the next setpoints. So the answer holds on the real grid.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from simulator.grid.engine import Flow
from simulator.grid.flow import Floats
from simulator.optimum.problem import Problem
from simulator.optimum.search import descend, first_point

Values = Sequence[float] | Floats


@dataclass(frozen=True)
class Optimum:
    p_w: Floats
    q_var: Floats
    curtailed_w: float
    feasible: bool  # if not, these setpoints make the worst violation and the overloads least


def least_curtailment(
    flow: Flow,
    rating_va: Values,
    available_w: Values,
    band_pu: tuple[float, float],
    *,
    watched: Literal["connections", "buses"],
    start: Optimum | None = None,
    q_max_var: Values | None = None,
    q_absorb_max_var: Values | None = None,  # default: `q_max_var`
    respect_ratings: bool = True,  # of cables and transformers
    **conditions: Any,
) -> Optimum:
    """Setpoints for each connection of `flow`; a meter has a rating of 0.

    `conditions` go to `flow.solve`. Sun beyond an inverter's rating is not counted as curtailed.
    Taps stay where they are.
    """
    rating = np.asarray(rating_va, dtype=float)
    p_max = np.clip(available_w, 0, rating)
    q_max = rating if q_max_var is None else np.clip(q_max_var, 0, rating)
    q_min = -(q_max if q_absorb_max_var is None else np.clip(q_absorb_max_var, 0, rating))
    problem = Problem(
        flow,
        rating,
        p_max,
        (q_min, q_max),
        band_pu,
        watched == "buses",
        respect_ratings,
        conditions,
    )
    idle = problem.upper * [[1], [0]]
    with flow.precisely():
        best = problem.evaluate(idle)
        if best is None or (not best.is_feasible and rating.any()):
            warm = [] if start is None else [np.array([start.p_w, start.q_var]) / problem.unit_va]
            best = descend(problem, first_point(problem, [*warm, idle, idle * 0]))
    p_w, q_var = best.setpoints * problem.unit_va
    p_w = np.where(p_max - p_w < 1e-7 * rating, p_max, p_w)
    return Optimum(p_w, q_var, float((p_max - p_w).sum()), best.is_feasible)
