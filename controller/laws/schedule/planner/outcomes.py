"""Forecast errors: drawn from beta distributions, and reduced to a few that stand for all."""

import numpy as np

from controller.laws.schedule.settings import GivenError
from controller.laws.schedule.solver.market import Floats, Outcomes

# No distribution on [0, 1] has more variance than mean * (1 - mean). The paper's rule asks for
# more below a forecast of 5% and above 83%.
_MOST_VARIANCE = 0.95
_CERTAIN_WITHIN = 1e-6  # of no output or of full output


def beta_shapes(mean: Floats) -> tuple[Floats, Floats]:
    """For forecasts that are fractions of each unit's rating, strictly between 0 and 1."""
    limit = mean * (1 - mean)
    variance = np.minimum((0.2 * mean + 0.21) ** 2, _MOST_VARIANCE * limit)
    size = limit / variance - 1
    return mean * size, (1 - mean) * size


def draw(
    forecast_kw: Floats, rating_kw: Floats, count: int, random: np.random.Generator
) -> Outcomes:
    """Equally likely, and independent from unit to unit."""
    mean = np.divide(forecast_kw, rating_kw, out=np.zeros_like(rating_kw), where=rating_kw > 0)
    varies = (mean > _CERTAIN_WITHIN) & (mean < 1 - _CERTAIN_WITHIN)
    if not varies.any():
        return Outcomes(np.zeros((1, len(mean))), np.ones(1))
    error_kw = np.zeros((count, len(mean)))
    output = random.beta(*beta_shapes(mean[varies]), size=(count, varies.sum()))
    error_kw[:, varies] = (output - mean[varies]) * rating_kw[varies]
    return Outcomes(error_kw, np.full(count, 1 / count))


def given(errors: tuple[GivenError, ...], forecast_kw: Floats, rating_kw: Floats) -> Outcomes:
    """A unit with no output forecast, such as a panel at night, does not err."""
    error_kw = np.outer([error.error_pct / 100 for error in errors], rating_kw * (forecast_kw > 0))
    weights = np.array([error.probability for error in errors])
    return Outcomes(error_kw.clip(-forecast_kw, rating_kw - forecast_kw), weights / weights.sum())


def reduce_backward(outcomes: Outcomes, count: int) -> Outcomes:
    """Simultaneous backward reduction.

    Each round deletes the outcome whose loss adds least to the expected distance from all
    outcomes to their nearest survivor. That addition needs only each one's nearest two.
    """
    points, weights, total = outcomes.error_kw, outcomes.probability, len(outcomes)
    if total <= count:
        return outcomes
    squares = (points**2).sum(axis=1)
    distance = np.sqrt(np.maximum(squares[:, None] + squares - 2 * points @ points.T, 0))
    distance = (distance + distance.T) / 2  # so that a pair's two costs are equal to the last bit
    np.fill_diagonal(distance, 0)
    barred = np.zeros(total)  # infinite for the deleted
    nearest, gap = np.zeros((total, 2), dtype=np.intp), np.zeros(total)
    stale = np.arange(total)
    for _ in range(total - count):
        rows = distance[stale] + barred
        nearest[stale] = np.argpartition(rows, 1, axis=1)[:, :2]
        gap[stale] = np.diff(np.take_along_axis(rows, nearest[stale], axis=1))[:, 0]
        deleted = np.argmin(np.bincount(nearest[:, 0], weights * gap, total) + barred)
        barred[deleted] = np.inf
        stale = np.flatnonzero((nearest == deleted).any(axis=1))
    inherited = np.bincount((distance + barred).argmin(axis=1), weights, total).astype(float)
    return Outcomes(points[inherited > 0], inherited[inherited > 0])


def recentre(outcomes: Outcomes, forecast_kw: Floats, rating_kw: Floats) -> Outcomes:
    """Reduction shifts the mean. Shrink the outputs towards 0 or the rating until it is back."""
    output_kw = forecast_kw + outcomes.error_kw
    mean_kw = outcomes.probability @ output_kw
    anchor_kw = np.where(mean_kw > forecast_kw, 0.0, rating_kw)
    span_kw = mean_kw - anchor_kw
    share = np.divide(forecast_kw - anchor_kw, span_kw, np.ones_like(span_kw), where=span_kw != 0)
    return Outcomes(anchor_kw + share * (output_kw - anchor_kw) - forecast_kw, outcomes.probability)
