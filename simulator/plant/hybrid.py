"""Inverters that do not take P and Q at their terminal: hybrids, and those with a power factor."""

from collections.abc import Iterable

import numpy as np
from msgspec.structs import replace

from protocols.adapter import TerminalAdapter
from protocols.device import Control, Measurement
from protocols.hybrid import Hybrid
from simulator.grid.flow import Floats
from simulator.plant.inverter import Inverter
from simulator.plant.spec import InverterSpec, Setup
from simulator.plant.terminal import Ambient, Terminal


class PartialInverter(Inverter):
    """It may lack a Q reading, or take Q only as a power factor.

    A power factor is commanded as the Q that it would give at the rated output.
    """

    def held(self, control: Control) -> float | None:
        value = super().held(control)
        if control == "q" and value and (most := self.info.q_per_w) is not None:
            return min(max(value / self.rating_va, -most), most) * max(self.p_w, 0.0)
        return value

    def _read(self) -> Measurement:
        reading = super()._read()
        return reading if self.info.reads_q else replace(reading, q_var=None)


class HybridInverter(PartialInverter):
    """Its panels and its battery are apart, and meet at the terminal.

    Left alone, the battery serves the site's own load: it takes the surplus, and covers the lack.
    """

    def __init__(
        self, spec: InverterSpec, nominal_voltage_v: float, setup: Setup, ambient: Ambient
    ) -> None:
        super().__init__(spec, nominal_voltage_v, setup, ambient)
        self.abilities = spec.abilities()
        self.site_load_w = 0.0
        self.own_battery_w = 0.0  # what the battery would do by itself; discharging is positive
        self.battery_w = 0.0
        self.adapter: TerminalAdapter | None = None  # in virtual time, where no register tells
        self._without_battery_w = 0.0

    def held(self, control: Control) -> float | None:
        """The setpoint at the terminal, wherever its command acts."""
        value, abilities = super().held(control), self.abilities
        acts_on = abilities.target_acts_on if control == "p_set" else abilities.limit_acts_on
        if control == "p_set" and value is None:
            return self._without_battery_w + self.own_battery_w
        if (
            control == "p_set"
            and value is not None
            and self.adapter
            and self.adapter.may_charge_more
        ):
            value = min(value, self.own_battery_w)  # model 124's window is open below
        if value is None or control not in ("p_set", "p_limit") or acts_on == "terminal":
            return value
        return value + (self.site_load_w if acts_on == "grid" else self._without_battery_w)

    def _follow(self, supply_w: float, dt_s: float) -> None:
        charge_w, discharge_w = super()._battery_room_w(dt_s)
        is_fuelled = self.spec.energy == "fuel"
        self._without_battery_w = 1e3 * self.spec.idle_kw if is_fuelled else supply_w
        lack_w = self.site_load_w - self._without_battery_w
        self.own_battery_w = min(max(lack_w, -charge_w), discharge_w)
        super()._follow(supply_w, dt_s)

    def _battery_room_w(self, dt_s: float) -> tuple[float, float]:
        """A forced battery does not take up the sun that a limit holds back."""
        charge_w, discharge_w = super()._battery_room_w(dt_s)
        forced_w = super().held("p_set")
        limit_w = self.held("p_limit")
        is_battery_forced = forced_w is not None and self.abilities.target_acts_on == "battery"
        if is_battery_forced and limit_w is not None and limit_w < (self.held("p_set") or 0.0):
            charge_w = min(charge_w, max(-(forced_w or 0.0), -self.p_w, 0.0))
        return charge_w, discharge_w

    def _store(self, power_w: float, dt_s: float) -> None:
        self.battery_w = -power_w
        super()._store(power_w, dt_s)

    def _read(self) -> Measurement:
        reading = super()._read()
        if reading.p_w is None:
            return reading
        battery_w = round(self.battery_w) if self.abilities.reads_battery else None
        return replace(reading, battery_w=battery_w, grid_w=round(self.p_w - self.site_load_w))


def build_inverter(
    spec: InverterSpec, nominal_voltage_v: float, setup: Setup, ambient: Ambient
) -> Inverter:
    abilities = spec.abilities()
    is_partial = abilities.lowest_power_factor or not abilities.reads_q
    kind = HybridInverter if abilities.is_hybrid else PartialInverter if is_partial else Inverter
    return kind(spec, nominal_voltage_v, setup, ambient)


class SiteLoads:
    """Tells each hybrid the present size of its own `load_kw`."""

    def __init__(self, setup: Setup, inverters: Iterable[Inverter]) -> None:
        places = {(load.name, load.bus): at for at, load in enumerate(setup.grid.loads)}
        self._sites = [
            (inverter, places[inverter.name, inverter.spec.bus], 1e3 * inverter.spec.load_kw)
            for inverter in inverters
            if isinstance(inverter, HybridInverter) and inverter.spec.load_kw
        ]

    def update(self, scale: float | Floats) -> None:
        for inverter, at, load_w in self._sites:
            inverter.site_load_w = load_w * float(
                scale[at] if isinstance(scale, np.ndarray) else scale
            )


def adapter_for(device: Terminal) -> tuple[TerminalAdapter, tuple[Control, ...]]:
    """What the Modbus driver would set up for this device, and the controls that it really has."""
    info, hybrid = device.info, None
    rating_va, controls = info.ratings.rating_va or 0.0, info.controls
    if isinstance(device, HybridInverter):
        abilities = device.abilities
        battery_w = info.ratings.charge_max_w or rating_va
        hybrid = Hybrid(
            rating_va,
            abilities.target_acts_on,
            abilities.limit_acts_on,
            battery_w,
            battery_w if device.spec.battery else rating_va,
            q_needs_target=abilities.q_needs_target,
        )
        controls = tuple(c for c in controls if c != "p_limit" or abilities.limit_acts_on)
    adapter = TerminalAdapter(hybrid, rating_va if info.q_per_w else None)
    if isinstance(device, HybridInverter) and not device.abilities.reads_battery:
        device.adapter = adapter
    return adapter, controls
