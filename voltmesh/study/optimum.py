"""The centralised optimum, run through a scenario as if it were a law."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, Self

import numpy as np
from msgspec import structs

from simulator.grid.flow import FlowError
from simulator.optimum import Optimum, least_curtailment
from simulator.plant.ac import AcPlant
from simulator.plant.events import DeviceDown, Timeline
from simulator.plant.inverter import Inverter
from simulator.plant.tally import Tally
from simulator.scenario import Scenario
from simulator.scenario.feeder import describe_feeder
from simulator.scenario.fleet import without_hardware
from voltmesh.study.sampling import steps_between_samples

OPTIMUM = "optimum"
_MOST_ANSWERS = 5  # in one moment, to taps that keep moving


class OptimumBench:
    """It steps like a `Bench`, but knows everything, acts at once, and needs no network.

    Its answer depends on the moment alone, so a long run solves only at samples and events.
    """

    def __init__(self, scenario: Scenario, stride: int | None = None) -> None:
        self.scenario = scenario = without_hardware(scenario)
        self.steps = 0
        instant = tuple(
            structs.replace(spec, lag_s=0.0, response="lag") for spec in scenario.setup.inverters
        )
        self.plant = AcPlant(replace(scenario.setup, inverters=instant, trips=False))
        self.tally = Tally(self.plant, scenario.file.voltage_band_pu)
        self._envelopes = [node.envelope for node in describe_feeder(scenario).nodes]
        self._timeline = Timeline(
            event for event in scenario.file.events if not isinstance(event, DeviceDown)
        )
        self._stride = stride or steps_between_samples(scenario)
        self._start: Optimum | None = None
        self._moment: object = None  # all that the last answer rests on
        if self.plant.tap_positions:  # as under a law, the taps first settle without control
            with suppress(FlowError):
                self.plant.advance(0.0)
        self._advance()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """It holds nothing that needs closing."""

    @property
    def is_done(self) -> bool:
        return self.steps >= self.scenario.steps

    def step(self) -> None:
        period_s = self.scenario.period_s
        self.steps += 1
        while self.steps % self._stride and not self.is_done:
            if self._timeline.is_due(self.steps * period_s):
                break
            self.steps += 1
        self._advance()

    def modes(self) -> dict[str, str]:
        return {}

    def summary(self) -> dict[str, Any]:
        summary = self.tally.summary(
            law=OPTIMUM, steps=self.steps, messages=0, modes={}, alarms={}, report={}
        )
        return summary | {"settling_s": None, "messages": None}

    def _advance(self) -> None:
        time_s = self.steps * self.scenario.period_s
        for event, begins in self._timeline.due(time_s):
            self.plant.apply(event, begins)
        try:
            for _ in range(_MOST_ANSWERS):
                switched = self._switched()
                self._steer(time_s)
                self.plant.advance(time_s)
                if self._switched() == switched:
                    break
        except FlowError as error:
            raise FlowError(f"{self.scenario.document.path}: at {time_s:g} s, {error}") from None
        self.tally.add()

    def _switched(self) -> object:
        """Regulators and capacitors act on their own, and the optimum answers at once."""
        return dict(self.plant.tap_positions), dict(self.plant.capacitor_operations)

    def _steer(self, time_s: float) -> None:
        plant, inverters = self.plant, list(self.plant.inverters.values())
        if not inverters:
            return
        offers_w = [_offer_w(inverter, time_s) for inverter in inverters]
        offers_w += [None] * len(plant.setup.meters)
        conditions = plant.conditions(time_s)
        scales = [np.asarray(value).tolist() for value in conditions.values()]
        moment = offers_w, scales, self._timeline.last_s, self._switched()
        if moment == self._moment:
            return
        self._moment = moment
        units = list(zip(self._envelopes, offers_w, strict=True))
        best = least_curtailment(
            plant.flow,
            [0.0 if offer_w is None else envelope.rating_va for envelope, offer_w in units],
            [min(offer_w or 0.0, envelope.p_max_w) for envelope, offer_w in units],
            self.scenario.file.voltage_band_pu,
            watched="buses",
            start=self._start,
            q_max_var=[envelope.q_max_var for envelope in self._envelopes],
            q_absorb_max_var=[-envelope.q_min_var for envelope in self._envelopes],
            respect_ratings=self.scenario.file.respect_ratings,
            **conditions,
        )
        # From the last answer the search would stop at once, with more Q than is needed by now.
        self._start = best if best.curtailed_w else None
        setpoints = zip(inverters, offers_w, best.p_w.tolist(), best.q_var.tolist(), strict=False)
        for inverter, offer_w, p_w, q_var in setpoints:
            inverter.command("p_limit", p_w if p_w < (offer_w or 0.0) else None, None)
            inverter.command("q", q_var, None)


def _offer_w(inverter: Inverter, time_s: float) -> float | None:
    """What it would feed in without control; None while it is off for the night."""
    spec, supply_w = inverter.spec, inverter.supply_w(time_s)
    if inverter.sleeps_with(supply_w):
        return None
    return min(1e3 * spec.idle_kw, supply_w) if spec.energy == "fuel" else supply_w
