"""The most probable state of the feeder, given a forecast and a few readings.

Loads, the source voltage, taps and silent inverters are unknowns with Gaussian priors. With their
covariance C and the readings' slopes H, the estimate for a residual r is

    C H' (H C H' + s^2 I)^-1 r

Nobody knows how good the forecast and the sensors are, so the estimate is averaged over several
sizes of C and s, each weighed by how well it explains the readings.

H is taken once, at the start. The residual comes from the AC power flow in every cycle, so an H
that is a little wrong changes only the prior.
"""

from typing import Any

import numpy as np
from scipy import sparse

from controller.laws.feedback_opf.arrays import Complexes, Floats, Indices, Mask
from controller.laws.feedback_opf.circuit import Circuit
from controller.laws.feedback_opf.spectrum import Precision, Spectrum, spectrum_of

# Standard deviations of the priors.
_ALL_LOADS = 1.0  # of the forecast
_EACH_LOAD = 0.5
_EACH_LOAD_Q = 0.15  # of the load's apparent power
_UNLISTED = 0.005  # of the feeder's power, over all customers: what the forecast does not list
_SOURCE_PU = 0.02
_EACH_SUPPLY_PU = 0.0003
_TAP = 0.04
# Of the rating. With more, heavy loads would pass for a silent inverter that gives nothing.
_SILENT_P, _SILENT_Q = 0.2, 0.03

# The sizes that are tried, and the belief in each before any reading.
_VARIANCE_FACTORS = {1.0: 0.55, 4.0: 0.35, 25.0: 0.06, 400.0: 0.03, 1e4: 0.01}
_SENSOR_ERRORS_PU = {0.0001: 0.35, 0.0003: 0.3, 0.001: 0.15, 0.002: 0.1, 0.004: 0.1}
_FACTOR, _ERROR_PU = (
    grid.reshape(-1, 1) for grid in np.meshgrid([*_VARIANCE_FACTORS], [*_SENSOR_ERRORS_PU])
)
_BELIEF = np.outer([*_SENSOR_ERRORS_PU.values()], [*_VARIANCE_FACTORS.values()]).ravel()

# A reading is checked against the others with generous errors, so that no honest one stands out.
_CHECK_FACTOR, _CHECK_ERROR_PU = 4.0, 0.003
_SAMPLES = 32
_SAMPLED_FACTOR, _SAMPLED_ERROR_PU = 3.0, 0.001
_ROWS_AT_ONCE = 64
_KEPT_SPECTRA = 4


class Estimator:
    """`rows` give the readings from the voltages, and `leeway` is each one's own extra deviation.

    `by_inverter` gives the causes from the inverters' P and Q.
    """

    def __init__(
        self, circuit: Circuit, rows: Any, leeway: Floats, by_inverter: Any, ratings_va: Floats
    ) -> None:
        self._slopes, self._rows, self._leeway = circuit.slopes, rows, leeway
        self._columns = rows.T.tocsr()
        self._by_inverter = by_inverter
        self._silent_variance = np.r_[_SILENT_P * ratings_va, _SILENT_Q * ratings_va] ** 2
        self._prior = _prior(circuit, float(ratings_va.sum()))
        self._prior_transposed = self._prior.T.tocsr()
        count = rows.shape[0]
        self._covariance = np.diag(leeway**2)
        self.inverter_slopes = np.zeros((count, by_inverter.shape[1]))
        self.tap_slopes = np.zeros((count, circuit.causes - circuit.first_tap))
        for first in range(0, count, _ROWS_AT_ONCE):
            block = slice(first, first + _ROWS_AT_ONCE)
            slopes = self._slopes.backward(rows[block].toarray())
            self.inverter_slopes[block] = (by_inverter.T @ slopes).T
            self.tap_slopes[block] = slopes[circuit.first_tap :].T
            self._covariance[:, block] += self._readings_for(self._times_prior(slopes))
        self._spectra: dict[bytes, Spectrum] = {}
        self.forget()

    def forget(self) -> None:
        self._belief: Floats | None = None
        self.causes = np.zeros(self._prior.shape[0])  # beyond the forecast and the reported powers
        self.load_causes = self.causes  # the same, without the silent inverters
        self.explained = np.zeros(len(self._leeway))  # what those causes add to each reading
        self.sensor_error_pu = 0.0

    def fit(self, residual: Floats, used: Mask, silent: Mask, pace: float) -> None:
        """`residual` is each reading less the forecast's. `silent` is by the inverters' P and Q."""
        weights = np.zeros(len(used))
        if used.any():
            spectrum = self._spectrum(used, silent)
            parts = residual[used] @ spectrum.vectors
            variances, misfits = _by_size(spectrum, parts)
            belief = np.exp((misfits.min() - misfits) / 2)
            belief /= belief.sum()
            if self._belief is not None:
                belief = self._belief + pace * (belief - self._belief)
            self._belief = belief
            self.sensor_error_pu = float(belief @ _ERROR_PU[:, 0])
            weights[used] = spectrum.vectors @ (parts * (belief @ (_FACTOR / variances)))
        slopes = self._slopes.backward(self._columns @ weights)
        self.causes = self.load_causes = self._times_prior(slopes)
        self.explained = self._covariance @ weights - self._leeway**2 * weights
        if silent.any():
            powers = silent * self._silent_variance * (weights @ self.inverter_slopes)
            self.causes = self.load_causes + self._by_inverter @ powers
            self.explained += self.inverter_slopes @ powers

    def misfit(self, residual: Floats, silent: Mask) -> float:
        """-2 ln of how likely the readings are, up to a constant. A missing one is NaN."""
        used = ~np.isnan(residual)
        spectrum = self._spectrum(used, silent)
        return float(_by_size(spectrum, residual[used] @ spectrum.vectors)[1].min())

    def precision(self, used: Mask, silent: Mask) -> Precision:
        """W, for which (W r)[i] / sqrt(W[i, i]) is reading i's disagreement with all the others."""
        return self._spectrum(used, silent).whole_inverse(_CHECK_FACTOR, _CHECK_ERROR_PU)

    def doubts(self, used: Mask, silent: Mask) -> Complexes:
        """Draws of the error that the loads leave in the estimated voltages, one in each column."""
        random = np.random.default_rng(0)
        causes = self._prior @ random.standard_normal((self._prior.shape[1], _SAMPLES))
        causes *= np.sqrt(_SAMPLED_FACTOR)
        errors = _SAMPLED_ERROR_PU * random.standard_normal((len(used), _SAMPLES))
        inverse = self._spectrum(used, silent).inverse(_SAMPLED_FACTOR, _SAMPLED_ERROR_PU)
        weights = np.zeros_like(errors)
        weights[used] = _SAMPLED_FACTOR * (inverse @ (self._readings_for(causes) + errors)[used])
        causes -= self._times_prior(self._slopes.backward((self._columns @ weights).T))
        causes[len(causes) - self.tap_slopes.shape[1] :] = 0.0  # a tap changes no load
        return self._slopes.forward(causes)

    def _readings_for(self, causes: Floats) -> Floats:
        readings: Floats = (self._rows @ self._slopes.forward(causes)).real
        return readings

    def _times_prior(self, slopes: Floats) -> Floats:
        causes: Floats = self._prior @ (self._prior_transposed @ slopes)
        return causes

    def _spectrum(self, used: Mask, silent: Mask) -> Spectrum:
        key = used.tobytes() + silent.tobytes()
        if (spectrum := self._spectra.pop(key, None)) is None:
            by_silent = self.inverter_slopes[np.ix_(used, silent)]
            by_silent *= np.sqrt(self._silent_variance[silent])
            spectrum = spectrum_of(self._covariance, used, by_silent)
        self._spectra[key] = spectrum
        if len(self._spectra) > _KEPT_SPECTRA:
            del self._spectra[next(iter(self._spectra))]
        return spectrum


def _by_size(spectrum: Spectrum, parts: Floats) -> tuple[Floats, Floats]:
    """For each pair of sizes: the variances of `parts`, and the misfit."""
    variances = _FACTOR * spectrum.values + _ERROR_PU**2
    return variances, (parts**2 / variances + np.log(variances)).sum(axis=1) - 2 * np.log(_BELIEF)


def _prior(circuit: Circuit, fleet_va: float) -> Any:
    """The causes, from independent unknowns that each have a standard deviation of 1."""
    count, load_va = len(circuit.forecast_va), circuit.forecast_va
    together = np.zeros(count, dtype=complex)
    for load in circuit.network.loads:
        if not load.fixed:
            for leg in load.legs:
                together[leg] += _ALL_LOADS * complex(load.p_w, load.q_var) / len(load.legs)
    # Elsewhere a leg may have no return path, and the smallest power would move it without bound.
    is_supplied = load_va != 0
    is_supplied[[leg for legs in circuit.network.nodes.values() for leg in legs]] = True
    unlisted_va = _UNLISTED * max(fleet_va, np.abs(load_va).sum()) * is_supplied
    unlisted_va /= np.sqrt(max(is_supplied.sum(), 1))
    legs = np.arange(count)
    supplies = np.arange(circuit.first_supply, circuit.first_tap)
    taps = np.arange(circuit.first_tap, circuit.causes)
    own = 2 + count  # the first of the unknowns that move one cause each
    parts: list[tuple[Floats | float, Indices, Indices | int]] = [
        (together.real, legs, 0),
        (together.imag, count + legs, 0),
        (_SOURCE_PU, supplies, 1),
        (_EACH_LOAD * load_va.real, legs, 2 + legs),
        (_EACH_LOAD * load_va.imag, count + legs, 2 + legs),
        (unlisted_va, legs, own + legs),
        (_EACH_LOAD_Q * np.abs(load_va) + unlisted_va / 3, count + legs, own + count + legs),
        (_EACH_SUPPLY_PU, supplies, own + supplies),
        (_TAP, taps, own + taps),
    ]
    spread = (np.broadcast_arrays(*part) for part in parts)
    values, rows, columns = map(np.concatenate, zip(*spread, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(circuit.causes, own + circuit.causes))
