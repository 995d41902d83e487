"""Converters and meters on a DC grid."""

import math
from typing import Any

import numpy as np
from msgspec import structs

from protocols.device import Measurement, Ratings
from simulator.dc.flow import DcFlow, Former
from simulator.grid.flow import Floats, FlowResult
from simulator.plant.base import Plant
from simulator.plant.events import Event, LineSwitch
from simulator.plant.spec import InverterSpec, Setup, simulated
from simulator.plant.terminal import Ambient, Converter, Meter, Terminal

CONVERTER_PROFILE, METER_PROFILE = "dc-converter", "dc-meter"

# A real reading never stands still, which is how a node tells frozen readings from a converter
# that ignores it. On AC the frequency does this.
_RIPPLE = 1e-5  # of the rating
_RIPPLE_PERIOD_S = 13.0


def _measured(device: Terminal, p_w: float, ambient: Ambient) -> Measurement:
    """As the profiles' 32-bit floats hold it."""
    voltage_pu = device.voltages_pu[0]
    if deviation_pu := ambient.noise.voltage_pu:
        voltage_pu = max(voltage_pu + ambient.random.gauss(0, deviation_pu), 0.0)
    voltage_v = float(np.float32(voltage_pu * device.nominal_voltage_v))
    return Measurement((voltage_v,), float(np.float32(p_w)))


class DcConverter(Converter):
    """It forms its setpoint after a lag, and the nominal voltage while it has none."""

    profile = CONVERTER_PROFILE

    def __init__(
        self, spec: InverterSpec, nominal_voltage_v: float, lag_s: float, ambient: Ambient
    ) -> None:
        super().__init__(spec.name, spec.device_info(), nominal_voltage_v, 1, ambient)
        absorb_w = self.info.ratings.charge_max_w
        self.former = Former(spec.bus, -absorb_w if absorb_w else 0.0, self.rating_va)
        self._lag_s = lag_s if spec.lag_s is None else spec.lag_s
        self._aim_pu = 1.0

    def advance(self, dt_s: float) -> float:
        """The voltage that it now aims for, in per unit."""
        wanted_pu = (self.held("voltage") or self.nominal_voltage_v) / self.nominal_voltage_v
        share = 1 - math.exp(-dt_s / self._lag_s) if self._lag_s else 1.0
        self._aim_pu += share * (wanted_pu - self._aim_pu)
        return self._aim_pu

    def _read(self) -> Measurement:
        ambient = self._ambient
        error = _RIPPLE * math.sin(math.tau * ambient.time_s / _RIPPLE_PERIOD_S)
        if deviation_pct := ambient.noise.power_pct:
            error += ambient.random.gauss(0, deviation_pct / 100)
        return _measured(self, self.p_w + error * self.rating_va, ambient)


class DcMeter(Meter):
    profile = METER_PROFILE

    def _read(self) -> Measurement:
        return _measured(self, self.p_w, self._ambient)


class DcPlant(Plant):
    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        nominal_v, index = setup.grid.buses[0].nominal_voltage_v, setup.grid.bus_indices()
        self._units = [
            DcConverter(spec, nominal_v, setup.lag_s, self.ambient) for spec in setup.inverters
        ]
        self.converters = {unit.name: unit for unit in self._units}
        self.meters = {
            name: DcMeter(name, simulated("meter", name, Ratings()), nominal_v, 1, self.ambient)
            for name in setup.metered_loads
        }
        place = {spec.name: index[spec.bus] for spec in (*setup.inverters, *setup.meters)}
        self._places = [
            (device, place[device.name]) for device in (*self._units, *self.meters.values())
        ]
        self.flow = DcFlow(setup.grid, [unit.former for unit in self._units])
        self._current_a = np.zeros(len(setup.grid.lines))

    def apply(self, event: Event, begins: bool = True) -> None:
        if isinstance(event, LineSwitch):
            lines = tuple(
                structs.replace(line, in_service=event.closed) if line.name == event.line else line
                for line in self.flow.grid.lines
            )
            grid = structs.replace(self.flow.grid, lines=lines)
            self.flow = DcFlow(grid, [unit.former for unit in self._units])
        else:
            super().apply(event, begins)

    def details(self) -> dict[str, Any]:
        names = [line.name for line in self.setup.grid.lines]
        return {"line_current_a": dict(zip(names, self._current_a.tolist(), strict=True))}

    def _solve(self, dt_s: float, p_scale: float | Floats, q_scale: float | Floats) -> FlowResult:
        aims_pu = np.array([unit.advance(dt_s) for unit in self._units])
        state = self.flow.solve(aims_pu, self._demand.drawn(p_scale, q_scale, None)[0])
        self._current_a = state.current_a
        for unit, p_w in zip(self._units, state.power_w.tolist(), strict=True):
            unit.p_w = p_w
        voltages_pu = [0.0 if math.isnan(pu) else pu for pu in state.voltage_pu.tolist()]
        for device, place in self._places:
            device.voltages_pu = (voltages_pu[place],)
        return FlowResult(
            bus_voltage_pu=state.voltage_pu,
            phase_voltages_pu=None,
            connection_voltages_pu=[device.voltages_pu for device, _ in self._places],
            voltage_min_pu=min(filter(None, voltages_pu)),
            voltage_max_pu=max(voltages_pu),
            loss_w=state.loss_w,
            source_p_w=0.0,
            source_q_var=0.0,
        )
