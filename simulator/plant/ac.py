"""Inverters and meters on an AC grid."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from protocols.device import Ratings
from simulator.grid.flow import Floats, FlowResult
from simulator.grid.model import Connection
from simulator.plant.base import Plant
from simulator.plant.events import Event, LineSwitch, SourceStep, SunStep
from simulator.plant.hybrid import SiteLoads, build_inverter
from simulator.plant.loads import Profiles
from simulator.plant.spec import DeviceSpec, Setup, simulated
from simulator.plant.terminal import Meter, terminal_voltage_v

# A real grid's frequency never stands still, which is how a node tells frozen readings from a
# device that ignores it.
_WANDER_HZ = 0.02
_WANDER_PERIOD_S = 13.0
_METER_RANGE = 2.0  # times the most that it can expect to read
_MOST_SETTLING_ROUNDS = 200


class AcPlant(Plant):
    """The flow's connections are the inverters, then the meters that stand alone."""

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        specs: list[DeviceSpec] = [*setup.inverters, *setup.meters]
        bus_v = {bus.name: bus.nominal_voltage_v for bus in setup.grid.buses}
        own_v = {spec.name: terminal_voltage_v(bus_v[spec.bus]) for spec in specs}
        own_v |= setup.terminal_voltages_v
        self.flow = setup.engine(setup.grid, [Connection(spec.bus, spec.phase) for spec in specs])
        self.source_voltage_pu = setup.source_voltage_pu
        self.inverters = {
            spec.name: build_inverter(spec, own_v[spec.name], setup, self.ambient)
            for spec in setup.inverters
        }
        self.converters = self.inverters
        self._site_loads = SiteLoads(setup, self.inverters.values())
        alone = {spec.name for spec in setup.meters}
        self.meters = {
            spec.name: self._meter(spec, own_v[spec.name])
            for spec in specs
            if spec.name in alone or spec.name in setup.metered_loads
        }
        self._meter_places = [
            (self.meters[spec.name], place)
            for place, spec in enumerate(specs)
            if spec.name in self.meters
        ]
        self._idle = [0.0] * len(setup.meters)
        self._energised = self._energised_inverters()
        self._generation = Profiles(len(setup.grid.generators), setup.generator_series)
        self._sun_scale = 1.0  # of the generators that no node controls
        self._has_settled = False

    @property
    def tap_positions(self) -> Mapping[str, int]:
        return self.flow.tap_positions

    @property
    def tap_operations(self) -> Mapping[str, int]:
        return self.flow.tap_operations

    @property
    def capacitor_operations(self) -> Mapping[str, int]:
        return self.flow.capacitor_operations

    def conditions(self, time_s: float) -> dict[str, Any]:
        """All that the flow needs to know of that moment besides the inverters, as keywords."""
        return self._conditions(time_s, *self.load_scales(time_s))

    def _conditions(
        self, time_s: float, p_scale: float | Floats, q_scale: float | Floats
    ) -> dict[str, Any]:
        generation_scale = self._generation.at(time_s)
        if sunlit := self.setup.sunlit_generators:
            sun = np.ones(len(self.setup.grid.generators))
            sun[list(sunlit)] = self._sun_scale * self.ambient.sun_factor
            generation_scale = generation_scale * sun
        return {
            "load_p_scale": p_scale,
            "load_q_scale": q_scale,
            "generation_scale": generation_scale,
            "source_voltage_pu": self.source_voltage_pu,
        }

    def apply(self, event: Event, begins: bool = True) -> None:
        if isinstance(event, SunStep):
            if not event.inverters:
                self._sun_scale = event.scale
            for name, inverter in self.inverters.items():
                is_solar = inverter.spec.energy == "solar"
                if name in event.inverters if event.inverters else is_solar:
                    inverter.sun_scale = event.scale
        elif isinstance(event, SourceStep):
            self.source_voltage_pu = event.voltage_pu
        elif isinstance(event, LineSwitch):
            self.flow.switch_line(event.line, event.closed)
            self._energised = self._energised_inverters()
        else:
            super().apply(event, begins)

    def _solve(self, dt_s: float, p_scale: float | Floats, q_scale: float | Floats) -> FlowResult:
        wander_hz = _WANDER_HZ * math.sin(math.tau * self.ambient.time_s / _WANDER_PERIOD_S)
        self.ambient.frequency_hz = round(100 * (self.setup.grid.frequency_hz + wander_hz)) / 100
        inverters = self.inverters.values()
        self._site_loads.update(p_scale)
        p_w: list[float] = []
        q_var: list[float] = []
        for inverter, energised in zip(inverters, self._energised, strict=True):
            inverter.advance(dt_s, energised)
            p_w.append(inverter.p_w)
            q_var.append(inverter.q_var)
        p_w += self._idle
        q_var += self._idle
        conditions = self._conditions(self.ambient.profile_time_s, p_scale, q_scale)
        state = self.flow.solve(p_w, q_var, **conditions)
        if not self._has_settled:  # the run finds the regulators at rest, like the inverters
            for _ in range(_MOST_SETTLING_ROUNDS):
                if not self.flow.regulate(math.inf):
                    break
                state = self.flow.solve(p_w, q_var, **conditions)
            self._has_settled = True
        elif self.flow.regulate(dt_s):
            state = self.flow.solve(p_w, q_var, **conditions)
        voltages_pu = state.connection_voltages_pu
        for inverter, own_pu in zip(inverters, voltages_pu, strict=False):
            inverter.voltages_pu = own_pu
        for meter, place in self._meter_places:
            meter.voltages_pu = voltages_pu[place]
        return state

    def _energised_inverters(self) -> list[bool]:
        live = self.flow.grid.energised_buses()
        return [spec.bus in live for spec in self.setup.inverters]

    def _meter(self, spec: DeviceSpec, nominal_voltage_v: float) -> Meter:
        """Its rating only sizes its scale factors."""
        setup, shares = self.setup, self.setup.metered_loads.get(spec.name)
        loads = setup.grid.loads if shares is None else [setup.grid.loads[at] for at in shares]
        most_va = max(setup.load_scale, 2.0) * sum(math.hypot(x.p_w, x.q_var) for x in loads)
        if shares is None:
            most_va += sum(1e3 * inverter.rating_kva for inverter in setup.inverters)
            most_va += sum(abs(generator.p_w) for generator in setup.grid.generators)
        info = simulated("meter", spec.name, Ratings(max(_METER_RANGE * most_va, 10e3)))
        return Meter(spec.name, info, nominal_voltage_v, 1 if spec.phase else 3, self.ambient)
