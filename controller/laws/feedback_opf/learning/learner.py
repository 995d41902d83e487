"""When the coordinator steps the inverters to learn, and when it knows enough to control."""

from collections.abc import Mapping
from math import inf

import numpy as np

from controller.laws import CoordinatorView, Heard, SiteLimits
from controller.laws.feedback_opf.arrays import Floats
from controller.laws.feedback_opf.learning.probing import Channel, Round, channels_of
from controller.laws.feedback_opf.learning.sensitivities import Sensitivities
from controller.laws.feedback_opf.learning.store import Learned
from controller.laws.feedback_opf.observer import reported_powers
from controller.laws.feedback_opf.rule import Probe
from controller.laws.feedback_opf.settings import CoordinatorSettings

_SETTLING_CYCLES = 12  # without orders at the start, while the local rules reach the band
_RESTING_CYCLES = 4, 14  # before the first step: the least, and the most to wait for every node
_GOOD_ENOUGH = 0.3  # the error of a fit, over the size of the slopes
_LONG_ROUND_CYCLES = 100
_MOST_ROUNDS = 4
_MOVE_CYCLES = 4
_PAUSE_S = 600.0  # between two spells of probing, and between two writes to the disk
_STALE_S = 86_400.0


class Learner:
    def __init__(
        self, settings: CoordinatorSettings, band_pu: tuple[float, float], learned: Learned | None
    ) -> None:
        self.sensitivities = Sensitivities(settings, learned)
        self.is_probing = not self.sensitivities.is_ready
        self.fits = 0  # rises whenever the model has been measured anew
        self._band_pu = band_pu
        self._round: Round | None = None
        self._rounds = self._cycles = 0  # of this spell of probing
        self._waited_cycles = 0
        self._samples: list[tuple[Floats, Floats]] = []
        self._received_s: dict[str, float] = {}
        self._tried: set[Channel] = set()
        self._probed_s = self._saved_s = -inf
        self._started_s: float | None = None
        self._is_unsaved = False
        self._limits = SiteLimits()

    def step(
        self, view: CoordinatorView, heard: Mapping[str, Heard], is_ringing: bool
    ) -> dict[str, Probe] | None:
        """Each node's probe while it learns, and None while the planner is to give the orders."""
        self._started_s = view.now_s if self._started_s is None else self._started_s
        self._samples.append(self._sample(heard))
        if not self.is_probing:
            self._refine()
            self.is_probing = self._wants_to_probe(view, heard, is_ringing)
        elif self.sensitivities.is_ready and (view.limits != self._limits or self.is_stuck()):
            self._stop_probing(view.now_s)  # what is known will do, and a new limit cannot wait
        self._limits = view.limits
        if self.is_probing and self._waited_cycles < _SETTLING_CYCLES:
            self._waited_cycles += bool(heard)
            if not any(each.body.offer for each in heard.values()):
                self._samples.clear()
                return {}
        probes = self._probe(view.now_s, heard) if self.is_probing else None
        return None if probes is None else {name: probes.get(name, Probe()) for name in heard}

    def progress_pct(self) -> int:
        return round(100 * self._round.progress) if self._round else 0

    def is_stuck(self) -> bool:
        """Inverters are heard, but none of them can be stepped."""
        return self.is_probing and self._round is None and self._cycles > 2 * _RESTING_CYCLES[1]

    def records(self, now_s: float) -> list[Learned]:
        if not self._is_unsaved or now_s - self._saved_s < _PAUSE_S:
            return []
        self._is_unsaved, self._saved_s = False, now_s
        return [self.sensitivities.as_learned()]

    def _sample(self, heard: Mapping[str, Heard]) -> tuple[Floats, Floats]:
        model = self.sensitivities
        voltages_pu = np.full((len(model.nodes), 3), np.nan)
        for at, name in enumerate(model.nodes):
            if name in heard and heard[name].received_s != self._received_s.get(name):
                voltages_pu[at] = np.resize(heard[name].body.voltages_pu, 3)
        self._received_s = {name: each.received_s for name, each in heard.items()}
        return reported_powers(heard, list(model.ratings_va)), voltages_pu

    def _refine(self) -> None:
        if len(self._samples) > _MOVE_CYCLES:
            (from_w, from_pu), (to_w, to_pu) = self._samples[0], self._samples[-1]
            # An inverter that is silent throughout is taken to stand still.
            moved_w = np.where(np.isnan(from_w) & np.isnan(to_w), 0.0, to_w - from_w)
            self._is_unsaved |= self.sensitivities.refine(moved_w, to_pu - from_pu)
            del self._samples[:-1]

    def _wants_to_probe(
        self, view: CoordinatorView, heard: Mapping[str, Heard], is_ringing: bool
    ) -> bool:
        """For an inverter that is new, for a model that has gone wrong, and once a day."""
        limits, now_s, model = view.limits, view.now_s, self.sensitivities
        has_q_target = limits.source_q_var is not None or limits.fleet_q_var is not None
        if len(self._samples) > 1 or has_q_target:
            return False
        if not (channels := set(channels_of(heard, self._band_pu))):
            return False
        every = [(name, axis) for axis in "pq" for name in model.ratings_va]
        known = {channel for channel, has in zip(every, model.measured, strict=True) if has}
        age_s = now_s - max(self._probed_s, self._started_s or 0.0)
        is_stale = age_s > _STALE_S and limits == SiteLimits() and known & channels == known
        is_new = bool(channels - known - self._tried)
        return (is_new and age_s > _PAUSE_S / 10) or (
            (is_ringing or is_stale) and now_s - self._probed_s > _PAUSE_S
        )

    def _probe(self, now_s: float, heard: Mapping[str, Heard]) -> dict[str, Probe] | None:
        if self._round is None:
            if not self._may_begin(heard):
                self._samples.clear()
                return {}
            for name, each in heard.items():
                if each.body.offer:
                    self.sensitivities.rate(name, each.body.offer.rating_va)
            self._round = Round(heard, self._band_pu, self._rounds)
        if self._round.progress < 1:
            return self._round.probes(heard)
        model = self.sensitivities
        model.fit(*map(np.array, zip(*self._samples, strict=True)))
        self._tried.update(self._round.channels)
        self._round, self._rounds = None, self._rounds + 1
        # Feedback forgives a rough model, so a long round is repeated only for a very poor one.
        good_enough = _GOOD_ENOUGH * (2 if len(self._samples) > _LONG_ROUND_CYCLES else 1)
        self._samples.clear()
        if not model.is_ready or (model.error > good_enough and self._rounds < _MOST_ROUNDS):
            return {}
        self._stop_probing(now_s)
        return None

    def _stop_probing(self, now_s: float) -> None:
        self.is_probing, self._round, self._rounds, self._cycles = False, None, 0, 0
        self._samples.clear()
        self.fits += 1
        self._probed_s, self._saved_s, self._is_unsaved = now_s, -inf, True

    def _may_begin(self, heard: Mapping[str, Heard]) -> bool:
        inverters = [heard[name].body for name in self.sensitivities.ratings_va if name in heard]
        self._cycles = self._cycles + 1 if inverters else 0
        all_follow = sum(bool(each.offer) for each in inverters) == len(
            self.sensitivities.ratings_va
        )
        has_rested = self._cycles >= _RESTING_CYCLES[0 if all_follow else 1]
        return has_rested and bool(channels_of(heard, self._band_pu))
