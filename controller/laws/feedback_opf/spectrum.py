"""The readings' covariance by its eigenvalues, from which any size of the priors is cheap to try.

A whole decomposition takes cubic time. Readings on one feeder move together, so a large fleet's
are first combined into a few hundred weighted sums: those in which they vary most. The estimate is
then the exact one for these sums, and does not use what is left, which is mostly noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from controller.laws.feedback_opf.arrays import Floats, Mask

MOST_EXACT = 600  # readings
_SUMS = 256


@dataclass
class Precision:
    """The matrix V diag(`weights`) V' + `rest` I, which is never written out."""

    vectors: Floats
    weights: Floats
    rest: float = 0.0

    def __matmul__(self, columns: Floats) -> Floats:
        parts = (columns.T @ self.vectors * self.weights).T
        product: Floats = self.vectors @ parts + self.rest * columns
        return product

    def __getitem__(self, at: int) -> Floats:
        row: Floats = self.vectors @ (self.weights * self.vectors[at])
        row[at] += self.rest
        return row

    def diagonal(self) -> Floats:
        diagonal: Floats = self.vectors**2 @ self.weights + self.rest
        return diagonal


@dataclass
class Spectrum:
    values: Floats  # rising
    vectors: Floats

    def inverse(self, factor: float, error_pu: float) -> Precision:
        """Of `factor` times the covariance plus the sensors' variance, as the estimate uses it."""
        return Precision(self.vectors, 1 / (factor * self.values + error_pu**2))

    def whole_inverse(self, factor: float, error_pu: float) -> Precision:
        """The same for all readings. What the sums leave out varies like the least of them."""
        weights = self.inverse(factor, error_pu).weights
        rest = weights[0] if len(weights) < len(self.vectors) else 0.0
        return Precision(self.vectors, weights - rest, rest)


def spectrum_of(covariance: Floats, used: Mask, further: Floats) -> Spectrum:
    """Of the `used` rows and columns of `covariance`, plus `further` times its transpose."""
    if used.sum() <= MOST_EXACT:
        values, vectors = np.linalg.eigh(covariance[np.ix_(used, used)] + further @ further.T)
        return Spectrum(np.maximum(values, 0.0), vectors)

    def times(columns: Floats) -> Floats:
        padded = np.zeros((len(used), _SUMS))
        padded[used] = columns
        product: Floats = (covariance @ padded)[used] + further @ (further.T @ columns)
        return product

    # The covariance turns random directions toward those in which the readings vary most.
    directions = np.random.default_rng(0).uniform(-1, 1, (used.sum(), _SUMS))
    sums = linalg.qr(times(directions), mode="economic", check_finite=False)[0]
    values, vectors = np.linalg.eigh(sums.T @ times(sums))
    return Spectrum(np.maximum(values, 0.0), sums @ vectors)
