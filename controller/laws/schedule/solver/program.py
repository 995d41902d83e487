"""A linear program on HiGHS, built from arrays, that takes one objective after another."""

from collections.abc import Callable, Sequence
from typing import Any

import highspy
import numpy as np
from numpy.typing import ArrayLike, NDArray

from controller.laws.schedule.solver.market import Floats
from protocols.errors import VoltmeshError

Indices = NDArray[np.int32]
Term = tuple[Indices, Floats | float]  # columns, and coefficients that broadcast against them
Cost = list[Term]

_PRICED = 1e-9  # a dual above this holds its constraint tight


class UnsolvedError(VoltmeshError):
    """HiGHS stopped without an optimum."""


class Program:
    def __init__(self) -> None:
        self.highs: Any = highspy.Highs()  # type: ignore[no-untyped-call,unused-ignore]
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("threads", 1)
        self.highs.setOptionValue("dual_feasibility_tolerance", _PRICED)
        self.values: Floats = np.empty(0)  # of the columns, as last solved
        # Each is 2 x count: the lower bounds, then the upper.
        self.column_bounds: Floats = np.empty((2, 0))
        self.row_bounds: Floats = np.empty((2, 0))

    def add_columns(self, lower: ArrayLike, upper: ArrayLike) -> Indices:
        """Their indices, in the shape of the bounds."""
        bounds = np.array(np.broadcast_arrays(lower, upper), dtype=float)
        first, flat = self.column_bounds.shape[1], bounds.reshape(2, -1)
        self.highs.addVars(flat.shape[1], *flat)
        self.column_bounds = np.hstack([self.column_bounds, flat])
        return np.arange(first, first + flat.shape[1], dtype=np.int32).reshape(bounds.shape[1:])

    def add_rows(self, lower: ArrayLike, upper: ArrayLike, *terms: Term) -> None:
        """Rows in the shape of the bounds. A term has one more axis, which is summed over."""
        bounds = np.array(np.broadcast_arrays(lower, upper), dtype=float)
        shape, count = bounds.shape[1:], bounds[0].size
        if not count:
            return
        columns, values = (
            np.concatenate(
                [np.broadcast_to(term[part], (*shape, term[0].shape[-1])) for term in terms], -1
            ).reshape(count, -1)
            for part in (0, 1)
        )
        used = values != 0
        starts = np.concatenate([[0], used.sum(axis=1).cumsum()])
        self.add_sparse_rows(bounds.reshape(2, -1), starts, columns[used], values[used])

    def add_sparse_rows(self, bounds: Floats, starts: Any, columns: Any, values: Any) -> None:
        """From the three arrays of a matrix in compressed rows."""
        self.highs.addRows(bounds.shape[1], *bounds, len(values), starts[:-1], columns, values)
        self.row_bounds = np.hstack([self.row_bounds, bounds])

    def vector(self, cost: Sequence[Term]) -> Floats:
        vector = np.zeros(self.column_bounds.shape[1])
        for columns, values in cost:
            vector[columns] += values
        return vector

    def minimise(self, cost: Sequence[Term], add_broken: Callable[[], bool] | None = None) -> None:
        """`add_broken` adds rows that were left out and that `values` break, if there are any."""
        highs, vector = self.highs, self.vector(cost)
        highs.changeColsCost(len(vector), np.arange(len(vector), dtype=np.int32), vector)
        while True:
            highs.run()
            if (status := highs.getModelStatus()) != highspy.HighsModelStatus.kOptimal:
                raise UnsolvedError(f"HiGHS stopped with '{highs.modelStatusToString(status)}'")
            self.values = np.array(highs.getSolution().col_value)
            if add_broken is None or not add_broken():
                return

    def keep_optimal(self) -> None:
        """Leave only the optima of the last objective, for the next one to choose among.

        By complementary slackness they are the points at which every constraint with a dual is
        tight. Unlike a row 'cost <= optimum', that needs no tolerance and adds nothing dense.
        """
        solution = self.highs.getSolution()
        duals = np.array(solution.col_dual), np.array(solution.row_dual)
        self.tighten(*(np.sign(dual) * (np.abs(dual) > _PRICED) for dual in duals))

    def tighten(self, column_sides: Floats, row_sides: Floats) -> None:
        """Hold each at its lower bound where its side is 1, and at its upper where it is -1."""
        for bounds, sides, change in (
            (self.column_bounds, column_sides, self.highs.changeColsBounds),
            (self.row_bounds, row_sides, self.highs.changeRowsBounds),
        ):
            held = np.where(sides > 0, *bounds)
            which = np.flatnonzero((sides != 0) & np.isfinite(held)).astype(np.int32)
            bounds[:, which] = held[which]
            change(len(which), which, held[which], held[which])
