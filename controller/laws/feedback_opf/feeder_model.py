"""The whole feeder, estimated from the circuit in the coordinator's file and the nodes' reports."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from controller.laws import Heard
from controller.laws.feedback_opf.arrays import Complexes, Floats, Mask
from controller.laws.feedback_opf.feeder import Feeder
from controller.laws.feedback_opf.feeder_limits import RatingLimits, VoltageLimits
from controller.laws.feedback_opf.messages import some_names
from controller.laws.feedback_opf.model import Limits
from controller.laws.feedback_opf.observer import are_steered
from controller.laws.feedback_opf.picture import Picture
from controller.laws.feedback_opf.regulators import Cushion, Regulators
from controller.laws.feedback_opf.response import FULL_PACE, Gain, Misfit, Pace, Unrest
from controller.laws.feedback_opf.sensors import Sensors, believed_pu
from controller.laws.feedback_opf.settings import CoordinatorSettings
from controller.laws.network import Network
from protocols.mqtt.feeder import FeederEstimate, FeederMap

_PASSES_AFRESH = 3
_HONEST_ERROR_PU = 0.001  # sensors that seem worse than this earn a margin
_MARGIN_PER_ERROR = 0.7
_DOUBT = 1.5  # standard deviations of a current, kept clear of its rating
_GRIP_PU = 0.015  # a sensor is tested only if the whole fleet can move its voltage this far
_FIRST_STEP_PU, _MEASURED_STEP_PU = 0.03, 0.08  # before and after the gain has been measured
_GAIN_CHECK_CYCLES = 8
_GAIN_DROPPED_CYCLES = 300  # if it is measured again after being dropped, it is probably real
_SEEN_SHARE = 0.93
_SETTLED_SILENCE_CYCLES = 60
_WILD_PU = 0.6
_LOST_CYCLES = 5
_FAR_PU = 0.003
_WRONG_FACTOR = 1.6
_WRONG_MISFIT = 0.07


class FeederModel:
    def __init__(
        self, settings: CoordinatorSettings, network: Network, band_pu: tuple[float, float]
    ) -> None:
        self._settings, self._band_pu = settings, band_pu
        self._switching: str | None = None  # how `network` differs from the one in the file
        feeder = Feeder(settings, network)
        self._inverters, ratings_va = feeder.inverters, feeder.ratings_va
        self._names = [node.name for node in settings.nodes]
        self._peaks_w = np.array(
            [1e3 * (node.peak_kw or 0) for node in settings.nodes if node.rating_kva is not None]
        )
        self._circuit = circuit = feeder.circuit
        self._by_inverter = by_inverter = feeder.by_inverter
        self._readings = readings = feeder.readings
        self._estimator = feeder.estimator
        by_tap = self._estimator.tap_slopes[readings.sensors]
        reach_pu = np.abs(self._estimator.inverter_slopes) @ np.tile(ratings_va, 2)
        self._sensors = Sensors(reach_pu[readings.sensors] > _GRIP_PU)
        self._gain, self._pace, self._unrest = Gain(), Pace(by_tap), Unrest()
        rating_of = dict(zip(self._inverters, ratings_va.tolist(), strict=True))
        self._weights = np.array([rating_of.get(name, 0.0) for name in readings.owners])
        self._silent_cycles = np.zeros(len(readings.owners), dtype=int)
        self._misfit = Misfit(by_tap)
        self._regulators = Regulators(network, ratings_va)
        watched = np.array([leg.watched for leg in network.legs]) & (circuit.leg_pu > 0.3)
        watched[readings.legs] = True
        owners = dict(zip(readings.legs.tolist(), readings.owners, strict=True))
        self._voltages = VoltageLimits(circuit, by_inverter, np.flatnonzero(watched), owners)
        self._ratings = RatingLimits(circuit, by_inverter, ratings_va.sum() or 1.0)

        count = len(readings.values)
        self._residual = np.full(count, np.nan)  # each reading less the forecast's, smoothed
        self._modelled = np.zeros(count)
        self._moved = np.zeros(count)  # the running sum of what the reported powers did to each
        self._ordered = np.zeros(len(readings.legs))  # the same for the controlled powers alone
        self._powers = np.zeros(2 * len(ratings_va))
        self._silent: Mask | None = None
        self._used: Mask = np.zeros(count, dtype=bool)
        self._spread: tuple[bytes, Floats] | None = None
        self._heard: Mapping[str, Heard] = {}
        self._has_solution = True
        self._until_gain_check = 0  # in cycles
        self._lost_cycles = 0  # until the estimate is tried again

    def switched_to(self, network: Network, switching: str | None) -> "FeederModel":
        """A new model, which keeps only what is known about stuck readings."""
        model = FeederModel(self._settings, network, self._band_pu)
        model._switching, model._sensors, model._moved = switching, self._sensors, self._moved
        model._sensors.forget_disagreements()
        return model

    def update(self, heard: Mapping[str, Heard], powers: Floats) -> Sequence[Limits]:
        readings, silent, before = self._readings, np.isnan(powers), self._powers
        self._heard = heard = dict(heard)
        was_read, was_fresh = readings.values.copy(), readings.fresh.copy()
        readings.take(heard, self._gain.factor)
        self._powers = np.where(silent, self._guessed(silent), powers) if silent.any() else powers
        afresh = self._silent is None or not np.array_equal(silent, self._silent)
        afresh |= self._lost_cycles == 1
        self._silent, self._lost_cycles = silent, max(self._lost_cycles - 1, 0)
        moved = -self._modelled + self._solve()
        if not afresh:
            self._learn(readings.values - was_read, moved, was_fresh, before)
        own = readings.sensors
        self._sensors.watch(readings.values[own], readings.fresh[own], self._moved[own])
        self._until_gain_check -= 1
        if self._gain.is_in_doubt and self._until_gain_check <= 0:
            self._check_the_gain(silent)
        if self._gain.factor != self._circuit.load_factor:
            readings.values[readings.metered] *= self._gain.factor / self._circuit.load_factor
            self._circuit.load_factor, afresh = self._gain.factor, True
            self._solve()
        for remaining in reversed(range(_PASSES_AFRESH if afresh else 1)):
            self._estimate(silent, 1.0 if afresh else self._pace.value, checks=not remaining)
        return self._limits(silent) if heard else ()

    def _guessed(self, silent: Mask) -> Floats:
        """A silent inverter is expected to have the same share of its sun as the others."""
        reports = (self._heard.get(name) for name in self._inverters)
        suns_w = np.array([_sun_w(each.body) if each else 0.0 for each in reports])
        heard_peak_w = self._peaks_w[~silent[: len(suns_w)]].sum()
        # When all are silent, it is most likely night.
        share = np.clip(suns_w.sum() / heard_peak_w, 0, 1) if heard_peak_w else 0.0
        return np.concatenate([share * self._peaks_w, np.zeros(len(suns_w))])

    def _solve(self) -> Floats:
        circuit = self._circuit
        known = self._by_inverter @ (circuit.load_factor * self._powers)
        self._has_solution = circuit.solve(known + self._estimator.causes)
        self._modelled = self._readings.modelled()
        return self._modelled

    def _learn(self, real: Floats, modelled: Floats, was_fresh: Mask, before: Floats) -> None:
        readings, own = self._readings, self._readings.sensors
        self._moved += modelled
        valid = (readings.fresh & was_fresh & self._used & (real != 0))[own]
        is_alive = readings.fresh[own] & ~np.isnan(real[own]) & ~self._sensors.doubted
        # If most readings stood still, they may be old ones, and so may the powers beside them.
        is_telling = 2 * valid.sum() > (self._sensors.has_grip & ~np.isnan(real[own])).sum()
        is_heard = ~np.isnan(readings.values[own])
        self._silent_cycles = np.where(is_heard, 0, self._silent_cycles + 1)
        are_in_step = self._covers_the_fleet((readings.fresh & was_fresh)[own])
        is_alive &= are_in_step
        if is_telling and self._covers_the_fleet(is_heard):
            self._gain.learn(real[own], modelled[own], valid, are_in_step)
        elif np.abs(modelled[own]).max(initial=0.0) > _FAR_PU:
            is_alive[:] = False
        self._misfit.watch(real[own], modelled[own], is_alive)
        steered = (self._powers - before) * are_steered(self._heard, self._inverters)
        self._ordered += self._gain.factor * (self._estimator.inverter_slopes[own] @ steered)
        self._pace.watch(readings.values[own], self._ordered, self._moved[own] - self._ordered)

    def _check_the_gain(self, silent: Mask) -> None:
        """Faults can fake a move. At rest no new one comes, so the voltages have to agree."""
        circuit, readings, scores = self._circuit, self._readings, []
        self._until_gain_check = _GAIN_CHECK_CYCLES
        used = np.zeros_like(self._used)
        used[readings.sensors] = ~np.isnan(readings.values[readings.sensors]) & ~self._sensors.still
        if not used.any():
            return
        precision, in_force = self._estimator.precision(used, silent), circuit.load_factor
        for factor in (1.0, self._gain.factor):
            circuit.load_factor = factor
            circuit.solve(self._by_inverter @ (factor * self._powers))
            residual = (readings.values - readings.modelled())[used]
            # Larger impedances also enlarge what the unknown loads do.
            scores.append(float(residual @ (precision @ residual)) / max(factor, 1.0) ** 2)
        circuit.load_factor = in_force
        self._solve()
        # The file's own impedances fit the readings, and clearly better.
        if scores[0] < min(used.sum() / 2, scores[1] / 4):
            self._gain, self._until_gain_check = Gain(), _GAIN_DROPPED_CYCLES

    def _covers_the_fleet(self, sensors: Mask) -> bool:
        """Whether these belong to nearly all inverters that may be moving."""
        weights = self._weights * (self._silent_cycles < _SETTLED_SILENCE_CYCLES)
        return bool(weights @ sensors >= _SEEN_SHARE * weights.sum())

    def _estimate(self, silent: Mask, pace: float, checks: bool) -> None:
        readings, estimator, sensors = self._readings, self._estimator, self._sensors
        residual = readings.values - self._modelled + estimator.explained
        used = ~np.isnan(residual)
        used[readings.sensors] &= ~sensors.still
        if checks and used.any():
            sensors.compare(residual[used], estimator.precision(used, silent), used)
        used[readings.sensors] &= ~sensors.left_out
        # A reading that was left out starts afresh, so that its old values leave no trace.
        smoothed = np.where(self._used & used, self._residual, residual)
        if checks and (is_read := used[readings.sensors]).any():
            off_centre_pu = np.abs(self._modelled[readings.sensors] - sum(self._band_pu) / 2)
            surprise_pu = np.where(is_read, (residual - smoothed)[readings.sensors], 0.0)
            self._unrest.watch(surprise_pu, int((is_read * off_centre_pu).argmax()))
        weight = pace * (readings.fresh | (pace == 1))
        self._residual, self._used = smoothed + weight * (residual - smoothed), used
        if not self._lost_cycles:
            estimator.fit(self._residual, used, silent, pace)
            self._solve()
            self._check_the_estimate(residual - estimator.explained)

    def _check_the_estimate(self, unfitted: Floats) -> None:
        """Near voltage collapse the estimate can run away. The readings alone then have to do."""
        own = self._readings.sensors
        gap = self._readings.values - self._modelled - unfitted
        watched_pu = self._circuit.leg_pu[self._voltages.watched]
        is_sane = (
            np.abs(watched_pu - 1).max() < _WILD_PU and not (np.abs(gap[own]) > _WILD_PU / 2).any()
        )
        if not (self._has_solution and is_sane):
            self._lost_cycles = _LOST_CYCLES
            self._estimator.forget()
            self._solve()
            self._residual = self._readings.values - self._modelled

    def _limits(self, silent: Mask) -> list[Limits]:
        low_pu, high_pu = self._band_pu
        margin_pu = _MARGIN_PER_ERROR * max(self._estimator.sensor_error_pu - _HONEST_ERROR_PU, 0)
        margin_pu = min(margin_pu + self._unrest.margin_pu, (high_pu - low_pu) / 4)
        self._voltages.stand_at(*self._extremes_pu(), (low_pu + margin_pu, high_pu - margin_pu))
        limits: list[Limits] = [self._voltages]
        if len(self._ratings.elements):
            self._ratings.stand_at(self._doubted_currents(silent))
            limits.append(self._ratings)
        if self._circuit.network.regulators:
            regulated = self._readings.regulated
            slopes = self._gain.factor * self._estimator.inverter_slopes[regulated]
            limits += self._regulators.limits(self._modelled[regulated], slopes, self._powers)
            limits.append(Cushion(self._voltages, self._circuit.network))
        return limits

    def _extremes_pu(self) -> tuple[Floats, Floats]:
        """By leg. Where a reading and the estimate differ, both must lie in the band."""
        readings, own = self._readings, self._readings.sensors
        estimated_pu = self._modelled[own]
        read_pu = estimated_pu + (self._residual - self._estimator.explained)[own]
        spans_pu = read_pu + readings.spread_pu
        low_pu, high_pu = believed_pu(self._sensors, spans_pu, estimated_pu, self._band_pu)
        lowest_pu, highest_pu = self._circuit.leg_pu.copy(), self._circuit.leg_pu.copy()
        if self._lost_cycles:
            lowest_pu[:], highest_pu[:] = 1 + _WILD_PU, 1 - _WILD_PU
        np.fmin.at(lowest_pu, readings.legs, low_pu)
        np.fmax.at(highest_pu, readings.legs, high_pu)
        return lowest_pu, highest_pu

    def _doubted_currents(self, silent: Mask) -> Complexes:
        """Loads relieve a branch that exports. Without a source meter, none is counted on."""
        circuit = self._circuit
        count = len(circuit.nominal_v)
        causes = np.zeros(circuit.causes)
        causes[:count] = -circuit.load_factor * circuit.forecast_va.real
        causes[count : 2 * count] = -circuit.load_factor * circuit.forecast_va.imag
        causes[: 2 * count] += self._estimator.load_causes[: 2 * count]
        causes[: 2 * count] *= np.tile(causes[:count] < 0, 2)
        of_loads = self._ratings.of_ratings(circuit.unloaded.forward(causes))
        if not self._used[self._readings.metered].all():
            return of_loads
        key = self._used.tobytes() + silent.tobytes()
        if self._spread is None or self._spread[0] != key:
            errors = self._ratings.of_ratings(self._estimator.doubts(self._used, silent))
            self._spread = key, self._gain.factor * np.sqrt((np.abs(errors) ** 2).mean(axis=1))
        shares = _DOUBT * self._spread[1] / np.maximum(np.abs(of_loads), 1e-12)
        doubted: Complexes = of_loads * np.minimum(shares, 1.0)
        return doubted

    @property
    def trusted_step_pu(self) -> float:
        return _MEASURED_STEP_PU if self._gain.is_measured else _FIRST_STEP_PU

    @property
    def _is_known(self) -> bool:
        return bool(self._used[self._readings.sensors].any()) and not self._lost_cycles

    @property
    def live_readings_pu(self) -> Floats:
        """By sensor, with NaN for one that is silent or may be stuck."""
        return np.where(self._sensors.still, np.nan, self._readings.values[self._readings.sensors])

    def spared(self) -> Collection[str]:
        """A node whose own reading is past a hard limit cannot undo a step, so others test it."""
        if not (is_spared := self._sensors.newly_doubted).any():
            return ()
        read_pu = self._readings.values[self._readings.sensors]
        return self._owners(
            is_spared & ((read_pu < self._band_pu[0]) | (read_pu > self._band_pu[1]))
        )

    def stuck_low(self) -> Collection[str]:
        if not (self._sensors.stuck.any() and self._is_known):
            return ()
        own, floor_pu = self._readings.sensors, self._band_pu[0]
        is_low = self._readings.values[own] < floor_pu
        is_false = self._sensors.stuck & (self._modelled[own] > floor_pu - _FAR_PU)
        return {*self._owners(is_low & is_false)} - {*self._owners(is_low & ~is_false)}

    def resistances(self) -> Floats:
        firsts = {name: at for at, name in reversed(list(enumerate(self._readings.owners)))}
        slopes = np.pad(self._estimator.inverter_slopes, ((0, 1), (0, 0)))
        return slopes[[firsts.get(name, -1) for name in self._inverters], : len(self._inverters)]

    def _owners(self, sensors: Mask) -> list[str]:
        return list(dict.fromkeys(self._readings.owners[at] for at in np.flatnonzero(sensors)))

    def _distrusted(self) -> list[str]:
        sensors = self._sensors
        if not sensors.left_out.any():
            return []
        gap_pu = np.abs(self._readings.values - self._modelled)[self._readings.sensors]
        return self._owners((gap_pu >= 0) & sensors.stuck | sensors.left_out & (gap_pu > _FAR_PU))

    def troubles(self) -> dict[str, str]:
        troubles = {}
        if names := self._distrusted():
            troubles["sensor-distrusted"] = (
                f"the voltage that {some_names(names)} reads does not follow the feeder, so the "
                "estimate is used in its place; check the device"
            )
        if names := self._owners((self._sensors.odd_sign > 0) & ~self._sensors.doubted):
            troubles["voltage-unexplained"] = (
                f"{some_names(names)} reads far above what the other readings imply, and is "
                "believed; look for generation that the scenario lacks, or check the device"
            )
        if self._switching:
            troubles["feeder-switched"] = (
                f"{self._switching}. The law plans on the switched feeder; if it stays so, correct "
                "the scenario and provision again"
            )
        if signs := self._signs_of_a_wrong_model():
            troubles["model-wrong"] = (
                f"the feeder differs from its model: {'; '.join(signs)}. Check the switches and "
                "impedances in the scenario, and provision again"
            )
        return troubles

    def _signs_of_a_wrong_model(self) -> list[str]:
        factor = self._gain.factor
        signs = {
            "it has been switched": self._switching is not None,
            f"its impedances seem {factor:.2g} times as large": (
                not 1 / _WRONG_FACTOR < factor < _WRONG_FACTOR
            ),
            "the inverters move other voltages than expected": self._misfit.share > _WRONG_MISFIT,
            "the readings do not fit together": self._sensors.blames_the_model,
            "the law has slowed down to stop an oscillation": self._pace.value < FULL_PACE,
            "no state of the model fits the readings": self._lost_cycles > 0,
        }
        return [sign for sign, holds in signs.items() if holds]

    def report(self) -> dict[str, Any]:
        is_known = self._is_known
        voltages_pu = self._circuit.leg_pu[self._voltages.watched]
        loading = self._ratings.loading
        return {
            "estimated_min_pu": round(float(voltages_pu.min()), 5) if is_known else None,
            "estimated_max_pu": round(float(voltages_pu.max()), 5) if is_known else None,
            "loading_max_pct": (
                round(100 * float(loading.max()), 1) if is_known and len(loading) else None
            ),
            "distrusted": len(self._distrusted()),
            "impedance_factor": round(self._gain.factor, 2),
            "pace": round(self._pace.value / FULL_PACE, 3),
        }

    @cached_property
    def _picture(self) -> Picture:
        return Picture(self._circuit.network, self._voltages.watched, self._ratings.elements)

    def feeder_map(self) -> FeederMap:
        return self._picture.map

    def estimate(self) -> FeederEstimate | None:
        if not self._is_known:
            return None
        unheard = [name for name in self._names if name not in self._heard]
        leg_pu, loading = self._circuit.leg_pu, self._ratings.loading
        return self._picture.estimate(leg_pu, loading, self._distrusted(), unheard)


def _sun_w(report: Any) -> float:
    return float(report.offer.available_w if report.offer else report.p_w)
