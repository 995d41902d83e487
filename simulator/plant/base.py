"""What an AC and a DC plant share: loads, meters, events and the passing of time."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from random import Random
from typing import Any

import numpy as np

from simulator.grid.demand import Demand
from simulator.grid.flow import Floats, FlowError, FlowResult
from simulator.plant.events import BehaviourChange, DeviceDown, Event, LoadStep
from simulator.plant.loads import Profiles, Variation
from simulator.plant.spec import Setup
from simulator.plant.terminal import Ambient, Converter, Meter, Terminal


class Plant(ABC):
    """It has no clock: the bench and the real-time server both call `advance`."""

    converters: Mapping[str, Converter]
    meters: Mapping[str, Meter]  # those beside an inverter, and those that stand alone
    state: FlowResult  # as last solved; not current while there is a `failure`

    def __init__(self, setup: Setup) -> None:
        self.setup = setup
        self.ambient = Ambient(setup.noise, Random(f"noise/{setup.seed}"))
        self.load_factor = 1.0  # on top of the scenario's own scales
        self._demand = Demand(setup.grid)
        self._p_scale: float | Floats = setup.load_scale
        self._q_scale: float | Floats = setup.load_scale
        self._outages: list[DeviceDown] = []
        count, own = len(setup.grid.loads), setup.own_load_series
        self._p_profiles = Profiles(count, own, setup.load_series)
        self._q_profiles = None
        if setup.own_load_q_series:
            self._q_profiles = Profiles(
                count, {**own, **setup.own_load_q_series}, setup.load_series
            )
        self._variation = None
        if setup.load_variation_pct:
            self._variation = Variation(setup.load_variation_pct, count, setup.seed)

    @property
    def tap_positions(self) -> Mapping[str, int]:
        """By regulator. Like the counts of operations, it is empty where there is none."""
        return {}

    @property
    def tap_operations(self) -> Mapping[str, int]:
        return {}

    @property
    def capacitor_operations(self) -> Mapping[str, int]:
        return {}

    @property
    def time_s(self) -> float:
        return self.ambient.time_s

    @property
    def failure(self) -> str | None:
        return self.ambient.failure

    def device(self, name: str) -> Terminal:
        """What the node of that name steers, or only reads."""
        return self.converters.get(name) or self.meters[name]

    def load_scales(self, time_s: float) -> tuple[float | Floats, float | Floats]:
        """The factors on the grid's own P and Q loads: one for all, or one for each."""
        factor: float | Floats = self.load_factor
        if self.setup.load_factors is not None:
            factor = factor * self.setup.load_factors
        if self._variation is not None:
            factor = factor * self._variation.at(time_s)
        p_factor = factor * self._p_profiles.at(time_s)
        q_factor = factor * self._q_profiles.at(time_s) if self._q_profiles else p_factor
        return self._p_scale * p_factor, self._q_scale * q_factor

    def advance(self, time_s: float) -> None:
        """Raises FlowError. Until a later call succeeds, the devices then give no readings."""
        dt_s, self.ambient.time_s = time_s - self.ambient.time_s, time_s
        p_scale, q_scale = self.load_scales(self.ambient.profile_time_s)
        try:
            self.state = self._solve(dt_s, p_scale, q_scale)
        except FlowError as error:
            self.ambient.failure = str(error)
            raise
        self.ambient.failure = None
        if self.meters:
            self._feed_meters(*self._demand.drawn(p_scale, q_scale, self.state))

    def apply(self, event: Event, begins: bool = True) -> None:
        """It shows at the next `advance`. Events of the network are none of the plant's."""
        if isinstance(event, LoadStep):
            self._p_scale = self._stepped(self._p_scale, event, event.p_scale)
            self._q_scale = self._stepped(self._q_scale, event, event.q_scale)
        elif isinstance(event, DeviceDown):
            (self._outages.append if begins else self._outages.remove)(event)
            faults = [outage.fault for outage in self._outages if outage.node == event.node]
            self.device(event.node).fault = faults[-1] if faults else None
        elif isinstance(event, BehaviourChange):
            for name in dict.fromkeys(event.nodes or (*self.converters, *self.meters)):
                self.device(name).behave(event.behaviour, begins, self.setup.seed)

    def details(self) -> dict[str, Any]:
        """What this kind of plant adds to a summary's description of its state."""
        return {}

    @abstractmethod
    def _solve(self, dt_s: float, p_scale: float | Floats, q_scale: float | Floats) -> FlowResult:
        """Move the converters on by `dt_s`, solve the grid, and give each device its voltage."""

    def _stepped(self, scale: float | Floats, step: LoadStep, own: float | None) -> float | Floats:
        new = step.scale if own is None else own
        if new is None or not step.buses:
            return scale if new is None else new
        return np.where([load.bus in step.buses for load in self.setup.grid.loads], new, scale)

    def _feed_meters(self, load_w: Floats, load_var: Floats) -> None:
        loads_w, loads_var = load_w.tolist(), load_var.tolist()
        for name, shares in self.setup.metered_loads.items():
            meter = self.meters[name]
            supplied = 1.0 if meter.voltages_pu[0] else 0.0
            meter.p_w = supplied * sum([loads_w[at] * part for at, part in shares.items()])
            meter.q_var = supplied * sum([loads_var[at] * part for at, part in shares.items()])
        for spec in self.setup.meters:
            if spec.source:
                meter = self.meters[spec.name]
                meter.p_w, meter.q_var = self.state.source_p_w, self.state.source_q_var
