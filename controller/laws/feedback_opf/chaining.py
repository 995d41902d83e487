"""Dense limits, rewritten as sparse ones.

Every inverter moves every voltage, so the programme's rows are dense, and the solver's time grows
with the square of their number. But two buses near each other answer alike to all inverters other
than their own. So each row is written as a multiple of an earlier one, plus a few differences.
"""

from dataclasses import dataclass

import numpy as np

from controller.laws.feedback_opf.arrays import Floats, Indices

_WORTHWHILE = 200_000  # dense rows squared, times columns
_DENSE_FROM = 24  # entries in a row
_TOLERATED = 0.02  # of a slope
_NEGLIGIBLE = 0.01  # of the row's mean slope


@dataclass(frozen=True)
class Chain:
    """For each of `rows`: level = factor x the level of its parent + differences @ x."""

    rows: Indices
    scales: Floats  # a row's value is its level times this
    parents: Indices  # into `rows`
    factors: Floats
    differences: Floats
    slopes: Floats  # the rows that this amounts to


def chained(slopes: Floats) -> Chain:
    """It has no rows if the solver is quick enough without it."""
    rows = np.flatnonzero(np.count_nonzero(slopes, axis=1) > _DENSE_FROM)
    if len(rows) ** 2 * slopes.shape[1] < _WORTHWHILE:
        return Chain(rows[:0], np.zeros(0), rows[:0], np.zeros(0), slopes[:0], slopes[:0])
    scales = np.abs(slopes[rows]).mean(axis=1)
    exact = slopes[rows] / scales[:, None]
    sizes = np.abs(exact)
    # Without its largest entries, a row shows only what it has in common with others.
    usual = np.maximum(np.quantile(sizes, 0.9, axis=1), 1.0)[:, None]
    common = exact.clip(-usual, usual)
    products = common @ common.T
    parents = np.tril(products**2 / products.diagonal(), -1).argmax(axis=1)
    factors = products[np.arange(len(rows)), parents] / products.diagonal()[parents]
    factors[0] = 0.0
    tolerated = _TOLERATED * sizes + _NEGLIGIBLE
    differences, near = np.zeros((2, *exact.shape))
    for row, parent in enumerate(parents):
        inherited = factors[row] * near[parent]
        lacking = exact[row] - inherited
        differences[row] = np.where(np.abs(lacking) > tolerated[row], lacking, 0.0)
        near[row] = inherited + differences[row]
    return Chain(rows, scales, parents, factors, differences, scales[:, None] * near)
