"""The diagonal of a sparse symmetric matrix's inverse, without the rest of that inverse."""

from contextlib import suppress
from typing import Any

import numpy as np
from scipy.sparse.linalg import splu

from simulator.grid.admittance import Complexes

_COLUMNS_AT_ONCE = 128
_PYTHON_IS_SLOWER = 50  # times, for one multiplication, than the solver's compiled loops


def inverse_diagonal(matrix: Any) -> Complexes:
    """`matrix` is in CSC form. On a radial or lightly meshed grid, the time is linear."""
    factors = splu(matrix, "MMD_AT_PLUS_A", 1e-6, options={"SymmetricMode": True})
    lower = factors.L.tocsc()
    products = np.square(np.diff(lower.indptr), dtype=float).sum()
    is_sparse = _PYTHON_IS_SLOWER * products < matrix.shape[0] * lower.nnz
    if is_sparse and np.array_equal(factors.perm_r, factors.perm_c):
        with suppress(KeyError):  # an entry of the factor that happens to be zero is not stored
            diagonal: Complexes = _by_recurrence(lower, factors.U.diagonal())[factors.perm_c]
            return diagonal
    return _by_columns(factors)


def _by_recurrence(lower: Any, pivots: Complexes) -> Complexes:
    """Takahashi's recurrence gives the inverse of L D Lᵀ wherever L has an entry."""
    starts, rows, values = lower.indptr.tolist(), lower.indices.tolist(), lower.data.tolist()
    inverse: dict[tuple[int, int], complex] = {}
    diagonal = (1 / pivots).tolist()
    for j in reversed(range(len(diagonal))):
        below = [(rows[at], values[at]) for at in range(starts[j], starts[j + 1]) if rows[at] > j]
        for i, factor in below:
            entry = inverse[i, j] = inverse[j, i] = -sum([inverse[i, k] * by for k, by in below])
            diagonal[j] -= factor * entry
        inverse[j, j] = diagonal[j]
    return np.array(diagonal)


def _by_columns(factors: Any) -> Complexes:
    size, parts = factors.shape[0], []
    for first in range(0, size, _COLUMNS_AT_ONCE):
        units = np.eye(size, min(_COLUMNS_AT_ONCE, size - first), -first, complex, order="F")
        parts.append(factors.solve(units).diagonal(-first).copy())
    return np.concatenate(parts)
