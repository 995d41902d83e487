"""From a first guess to the optimum, in steps no longer than the slopes can be trusted."""

import numpy as np

from simulator.grid.flow import Floats, FlowError
from simulator.optimum.problem import VIOLATION_COST, Point, Problem
from simulator.optimum.step import StepError, Stepper

_NEAR_BAND_PU = 0.05
_SETTLED_COST = 1e-7
_SMALL_GAIN = 1e-5
_MAX_ROUNDS = 80
_FREE_ROUNDS = 70  # after which each step is shorter than the last, so that the search lands
# Where the band is out of reach, the worst voltage outweighs all else. It settles to 1e-6 p.u.
_OUT_OF_REACH_PU = 1e-3
_SETTLED_OUT_OF_REACH = 1e-6 * VIOLATION_COST
_FREE_ROUNDS_OUT_OF_REACH = 8
_TRUSTED_PU = 0.03  # the most by which a step may miss the voltages that it expected
# Slopes take much of the time, so they serve nearby points too: within these parts of a rating.
_SAME_SLOPES_MEAN, _SAME_SLOPES_MOST = 0.005, 0.25


def first_point(problem: Problem, guesses: list[Floats]) -> Point:
    """The first guess near the band, else the nearest. Far outside it, slopes mislead."""
    points = []
    for point in filter(None, map(problem.evaluate, guesses)):
        if point.violation_pu < _NEAR_BAND_PU:
            return point
        points.append(point)
    points.sort(key=lambda point: point.violation_pu)
    if nearest := next(filter(None, (problem.evaluate(p.setpoints) for p in points)), None):
        return nearest
    raise FlowError(
        "the power flow did not converge at full or at no output, so there is no optimum; "
        "the load is probably more than the grid can carry"
    )


def descend(problem: Problem, point: Point) -> Point:
    """Improve on `point`, which must be the state that the flow solved last."""
    stepper = Stepper(problem, point)
    best, reach, sloped_at, last_promise = point, 2.0, None, np.inf
    for rounds in range(_MAX_ROUNDS):
        try:
            if sloped_at is None or _has_moved(problem, point.setpoints - sloped_at):
                slopes, sloped_at = problem.slopes(point), point.setpoints
            target = stepper.step(point, slopes, reach)
        except FlowError:  # on the edge of voltage collapse
            break
        except StepError:
            if not rounds:
                raise
            break
        is_out_of_reach = target.violation_pu > _OUT_OF_REACH_PU
        settled = _SETTLED_OUT_OF_REACH if is_out_of_reach else _SETTLED_COST
        if rounds and max(point.cost - target.cost, point.cost - best.cost) < settled:
            break
        if abs(last_promise - target.cost) < _SMALL_GAIN:  # creeping along a flat ridge
            stepper.damping = min(100 * stepper.damping, 1.0)
        last_promise = target.cost
        length = float(np.abs(target.setpoints - point.setpoints).max())
        trial = problem.evaluate(target.setpoints)
        if trial is None or _surprise_pu(trial, target) > _TRUSTED_PU:
            reach = length / 2
            continue
        # A step may land just outside the limits, which the next one corrects. So it is judged at
        # what mending costs, and only the answer has to be inside.
        hoped = stepper.merit(point) - stepper.merit(target)
        missed = stepper.mending_cost(trial) - stepper.mending_cost(target)
        free_rounds = _FREE_ROUNDS_OUT_OF_REACH if is_out_of_reach else _FREE_ROUNDS
        if missed > 0.9 * hoped or rounds >= free_rounds:
            reach = length / 2
        elif missed < 0.5 * hoped:
            reach = max(reach, 2 * length)
        best = min(best, trial, key=lambda each: each.cost)
        point = trial
    return best


def _has_moved(problem: Problem, change: Floats) -> bool:
    lengths = np.hypot(*change)
    return bool(problem.weights @ lengths > _SAME_SLOPES_MEAN or lengths.max() > _SAME_SLOPES_MOST)


def _surprise_pu(trial: Point, target: Point) -> float:
    return float(np.abs(trial.voltages_pu - target.voltages_pu).max(initial=0.0))
