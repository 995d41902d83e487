"""One simulated device: its registers on one side, its machine on the other."""

import math
from collections.abc import Collection
from typing import Protocol

from msgspec.structs import replace

from protocols.device import Control, Machine, Measurement
from protocols.modbus import setpoints
from protocols.modbus.codec import Register, Table
from protocols.modbus.maps import ROOT_3, ControlMap, neutral
from protocols.modbus.profile import Profile, load_profile
from protocols.modbus.serving.unit import (
    DEVICE_FAILURE,
    ILLEGAL_ADDRESS,
    ILLEGAL_FUNCTION,
    ILLEGAL_VALUE,
    RequestError,
    ServedUnit,
)
from simulator.devices.bank import Bank, add_controls, add_measurements
from simulator.devices.faults import Faults
from simulator.devices.sunspec import Family, add_chain

__all__ = [
    "DEVICE_FAILURE",
    "ILLEGAL_ADDRESS",
    "ILLEGAL_FUNCTION",
    "ILLEGAL_VALUE",
    "NO_FAULTS",
    "RequestError",
    "Served",
    "Unit",
    "is_nth",
]

NO_FAULTS = Faults()


class Served(ServedUnit, Protocol):
    """What a server needs of a device."""

    unit: int
    faults: Faults
    profile: Profile

    def is_asleep(self) -> bool: ...


class Unit:
    def __init__(
        self,
        machine: Machine,
        profile: str = "sunspec",
        family: Family = "1xx",
        faults: Faults = NO_FAULTS,
        unit: int = 1,
        phases: int = 3,
    ) -> None:
        self.machine = machine
        self.faults = faults
        self.unit = unit
        self.writes = 0
        self.flash_writes = 0
        self.profile = loaded = load_profile(profile)
        self.bank = bank = Bank()
        self._phases = phases
        self._frames = 0
        self._held: dict[Control, tuple[ControlMap, float]] = {}
        info = machine.info
        self._rating_va = info.ratings.rating_va or 1000.0
        if loaded.sunspec is not None:
            add_chain(bank, info, machine.nominal_voltage_v, loaded, family, faults, unit, phases)
        texts = {"model": info.model, "serial": info.serial, "version": info.version}
        add_measurements(bank, loaded, texts)
        add_controls(bank, loaded, info.ratings, info.controls)
        self._live: dict[Table, set[int]] = {"holding": set(), "input": set()}
        for register in bank.sensors.registers():
            self._live[register.table or "holding"].update(register.span)
        self._triggers = {control: _triggers(ways) for control, ways in bank.ways.items()}
        self._flash = {
            register.address
            for ways in bank.ways.values()
            for way in ways
            for register in way.registers()
            if register.flash
        }
        self._settings = {
            s.address: s for ways in bank.ways.values() for w in ways for s in w.setup
        }
        bank.tables["holding"].update(faults.preset_registers)
        self._act_on(faults.preset_registers.keys())

    def is_asleep(self) -> bool:
        return self.machine.measure().asleep

    def read(self, table: Table, address: int, count: int) -> list[int]:
        """Raises RequestError, or the machine's DeviceError."""
        words, span = self.bank.tables[table], range(address, address + count)
        if count > self.profile.pacing.max_read:
            raise RequestError(ILLEGAL_VALUE)
        if any(place in span for place in self.faults.missing_registers):
            raise RequestError(ILLEGAL_ADDRESS)
        if self._live[table].isdisjoint(span):
            self._follow_timers()
        else:
            self._frames += 1
            self._store(self.machine.measure())
            if is_nth(self._frames, self.faults.zero_frame_every):
                return self._zero_frame(span)
            if not self.bank.writable.keys().isdisjoint(span):
                self._follow_timers()
        try:
            return [words[place] for place in span]
        except KeyError:
            raise RequestError(ILLEGAL_ADDRESS) from None

    def write(self, address: int, words: list[int]) -> None:
        writable, span = self.bank.writable, range(address, address + len(words))
        if any(place not in writable for place in span):
            raise RequestError(ILLEGAL_ADDRESS)
        whole = writable[span[0]].start == span.start and writable[span[-1]].stop == span.stop
        if self.faults.refuses_partial_writes and not whole:
            raise RequestError(ILLEGAL_ADDRESS)
        setting = self._settings.get(address) if self.faults.refuses_negative_settings else None
        if setting and (setting.decode(dict(enumerate(words, address))) or 0) < 0:
            raise RequestError(ILLEGAL_VALUE)
        if not self._flash.isdisjoint(span):
            self.flash_writes += 1
            if 0 < self.faults.flash_life_writes < self.flash_writes:
                raise RequestError(DEVICE_FAILURE)
        self.writes += 1
        self._follow_timers()
        self.bank.tables["holding"].update(enumerate(words, address))
        self._act_on(span)

    def _act_on(self, written: Collection[int]) -> None:
        for control, triggers in self._triggers.items():
            if self.faults.needs_enable_repeated:
                triggers = {way.enable.address for way in self.bank.ways[control] if way.enable}
            if not triggers.isdisjoint(written):
                self._command(control)

    def _command(self, control: Control) -> None:
        faults, bank = self.faults, self.bank
        if control == "q" and faults.ignores_q:
            return
        way = next((way for way in bank.ways[control] if self._is_selected(way)), None)
        value = None if way is None else self._setpoint(way)
        if way is None or value is None:
            if self._held.pop(control, None):
                self.machine.command(control, None, None)
            return
        if control == "p_limit" and faults.limit_latches_on_enable and control in self._held:
            value = self._held[control][1]
        self._held[control] = way, value
        timers = (bank.get(way.timer), way.lapses_after_s, faults.drops_setpoint_after_s)
        sign = -1 if control == "q" and faults.inverted_q_setpoint else 1
        self.machine.command(control, sign * value, min(filter(None, timers), default=None))

    def _is_selected(self, way: ControlMap) -> bool:
        if way.mode is not None and self.bank.get(way.mode) != way.mode.value:
            return False
        if way.enable is None:
            return True
        switch = self.bank.get(way.enable)
        return bool(switch) if way.mirrored else switch == way.enable.enabled

    def _setpoint(self, way: ControlMap) -> float | None:
        bank = self.bank
        code = bank.get(way.direction)
        value = bank.get(setpoints.register_at(way, code))
        if value is None or (way.direction and code not in way.direction.codes):
            return None
        if way.mirrored:
            # The rates bound a window, and the battery moves just enough to be inside it.
            own_pct = getattr(self.machine, "own_battery_w", 0.0) / way.unit[0]
            limits = int(bank.get(way.enable) or 0)
            lowest = -(bank.get(way.release[1]) or 0) if limits & 1 else -math.inf
            value = min(max(own_pct, lowest), value if limits & 2 else math.inf)
        elif not way.direction and _is_released(bank, way):
            return None
        return setpoints.decode(way, value, code)

    def _follow_timers(self) -> None:
        """The machine runs the timers; the registers show what they did."""
        for control, (way, _) in list(self._held.items()):
            if self.machine.remaining_s(control) is not None:
                continue
            del self._held[control]
            if way.enable is not None and not way.enable.flash:
                self.bank.put(way.enable, way.enable.disabled)
            elif way.is_percent:
                self.bank.put(way.value, neutral(control))
            else:
                for write in way.release:
                    self.bank.put(write, write.value)
        for control, register in self.bank.countdowns.items():
            left_s = self.machine.remaining_s(control) or 0
            self.bank.put(register, math.ceil(left_s) if math.isfinite(left_s) else 0)

    def _store(self, now: Measurement) -> None:
        bank, sensors, faults = self.bank, self.bank.sensors, self.faults
        coarser = self._frames % 2 if faults.moving_scale_factors else 0
        volts = self._voltages(now)
        bank.put_scaled(volts, 1.15 * self.machine.nominal_voltage_v, coarser)
        q_var = -now.q_var if now.q_var and faults.inverted_q_reading else now.q_var
        s_va = None if now.p_w is None else math.hypot(now.p_w, q_var or 0)
        total_v = sum(now.phase_voltages_v) * self._phases / (len(now.phase_voltages_v) or 1)
        amperes = self._phases * s_va / total_v if s_va is not None and total_v else None
        frequency_hz = now.frequency_hz and now.frequency_hz * (
            10 if faults.tenfold_frequency else 1
        )
        for register, value, least in (
            (sensors.p_w, now.p_w, self._rating_va),
            (sensors.q_var, q_var, self._rating_va),
            (bank.apparent_power, s_va, self._rating_va),
            (bank.current, amperes, 1.2 * self._rating_va / self.machine.nominal_voltage_v),
            (sensors.frequency_hz, frequency_hz, 70),
            (sensors.soc_pct, now.soc_pct, 100),
        ):
            if register is not None:
                bank.put_scaled([(register, value)], least, coarser)
        bank.put_sum(sensors.phase_p_w, now.p_w, self._phases)
        bank.put_sum(sensors.grid_w, now.grid_w, self._phases)
        battery_w = now.battery_w
        if (charging := sensors.charging_when) is not None:
            bank.put(charging, charging.value if (battery_w or 0) < 0 else not charging.value)
            battery_w = battery_w and abs(battery_w)
        bank.put_sum(sensors.battery_w, battery_w)
        if bank.swapped is not None:
            for register, (_, phase_v) in zip(bank.swapped.phase_voltages_v, volts, strict=False):
                bank.put(replace(register, word_order="low-first"), phase_v)
        if (state := sensors.state) is not None:
            special = state.asleep if now.asleep else state.tripped if now.tripped else ()
            bank.put(state, special[0] if special else state.running)
        if sensors.connected is not None:
            bank.put(sensors.connected, not (now.asleep or now.tripped))

    def _voltages(self, now: Measurement) -> list[tuple[Register, float | None]]:
        sensors, given = self.bank.sensors, now.phase_voltages_v
        wired = 1 if self.faults.absent_phases else self._phases
        # A balanced plant gives one voltage for all phases.
        volts = [given[i % len(given)] if given and i < wired else None for i in range(3)]
        lines = [v and v * (sensors.line_ratio or ROOT_3) if wired > 1 else None for v in volts]
        if sensors.line_to_line_when is not None:
            volts = [v and v * ROOT_3 for v in volts]
        elif self.faults.only_line_voltage:
            lines = [v and v * ROOT_3 for v in volts]
        elif wired == 1 and not sensors.phase_voltages_v:
            lines = volts
        pairs = [*zip(sensors.phase_voltages_v, volts, strict=False)]
        if sensors.mean_voltage_v is not None:
            pairs.append((sensors.mean_voltage_v, sum(given) / len(given) if given else None))
        # An integer meter's line voltages would cost its phase voltages a decimal place.
        if not (pairs and pairs[0][0].type == "i16" and pairs[0][0].scale_factor_at):
            pairs += zip(sensors.line_voltages_v, lines, strict=False)
        return pairs

    def _zero_frame(self, span: range) -> list[int]:
        state = self.bank.sensors.state
        fault = {state.address: state.tripped[0]} if state and state.tripped else {}
        return [fault.get(place, 0) for place in span]


def _is_released(bank: Bank, way: ControlMap) -> bool:
    return bool(way.release) and all(bank.get(write) == write.value for write in way.release)


def is_nth(count: int, every: int) -> bool:
    return every > 0 and count % every == 0


def _triggers(ways: list[ControlMap]) -> set[int]:
    """The addresses at which a write makes the device act on a control."""
    places: set[int] = set()
    for way in ways:
        values = (way.value, way.negative_value, way.direction)
        for register in filter(None, (*values, way.enable, way.mode, *way.release)):
            places.update(register.span)
        if way.timer is not None and way.enable is not None:
            places.update(way.timer.span)
    return places
