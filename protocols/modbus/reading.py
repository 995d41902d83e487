"""From registers to a measurement, in as few requests as the device allows."""

from collections.abc import Iterable
from typing import NamedTuple

from protocols.device import Measurement
from protocols.modbus.codec import Register, Table
from protocols.modbus.maps import ROOT_3, Sensors
from protocols.modbus.registers import Fixed

_TENFOLD_ABOVE_HZ = 200

Tables = dict[Table, dict[int, int]]


class Request(NamedTuple):
    table: Table
    address: int
    size: int


def plan_reads(registers: Iterable[Register], max_read: int, max_skip: int) -> list[Request]:
    """A value and its scale factor share a request if one can hold both, as factors move."""
    spans: list[tuple[Table, int, int]] = []
    for register in registers:
        table, span, factor = register.table or "holding", register.span, register.scale_factor_at
        if factor is None:
            spans.append((table, span.start, span.stop))
        elif max(span.stop, factor + 1) - min(span.start, factor) <= max_read:
            spans.append((table, min(span.start, factor), max(span.stop, factor + 1)))
        else:
            spans += [(table, span.start, span.stop), (table, factor, factor + 1)]
    plan: list[Request] = []
    for table, start, stop in sorted(spans):
        if plan and (last := plan[-1]).table == table:
            near = start <= last.address + last.size + max_skip
            if near and stop - last.address <= max_read:
                plan[-1] = Request(table, last.address, max(last.size, stop - last.address))
                continue
        plan.append(Request(table, start, stop - start))
    return plan


def value_of(register: Register | None, tables: Tables) -> float | None:
    return None if register is None else register.decode(tables[register.table or "holding"])


def _sum_of(registers: tuple[Register, ...], tables: Tables) -> float | None:
    """A phase that the device does not have adds nothing."""
    known = [value for each in registers if (value := value_of(each, tables)) is not None]
    return sum(known) if known else None


def _holds(setting: Fixed | None, tables: Tables) -> bool:
    return setting is not None and value_of(setting, tables) == setting.value


def voltages_by_phase(sensors: Sensors, tables: Tables) -> list[float | None]:
    """Line to neutral. A phase that is not wired reads 0 on some devices, and None here."""
    phases = [value_of(register, tables) or None for register in sensors.phase_voltages_v]
    if _holds(sensors.line_to_line_when, tables):
        return [volts and volts / ROOT_3 for volts in phases]
    if sensors.line_ratio is not None and any(phases):
        return phases
    lines = [value_of(register, tables) or None for register in sensors.line_voltages_v]
    if sensors.line_ratio is None and len(lines) > 1 and lines[0] and not any(lines[1:]):
        return lines
    if any(phases):
        return phases
    if mean := value_of(sensors.mean_voltage_v, tables):
        return [mean]
    if any(lines):
        return [volts and volts / (sensors.line_ratio or ROOT_3) for volts in lines]
    return phases


def interpret(sensors: Sensors, tables: Tables, standby_is_sleep: bool) -> Measurement:
    p_w = value_of(sensors.p_w, tables) if sensors.p_w else _sum_of(sensors.phase_p_w, tables)
    frequency_hz = value_of(sensors.frequency_hz, tables)
    if sensors.frequency_may_be_tenfold and frequency_hz and frequency_hz > _TENFOLD_ABOVE_HZ:
        frequency_hz /= 10
    battery_w = _sum_of(sensors.battery_w, tables)
    if battery_w and sensors.charging_when is not None:
        battery_w = -abs(battery_w) if _holds(sensors.charging_when, tables) else abs(battery_w)
    voltages_v = tuple(filter(None, voltages_by_phase(sensors, tables)))
    if voltages_v and not frequency_hz:  # some firmware leaves the register at 0
        frequency_hz = None
    asleep = tripped = False
    if (states := sensors.state) is not None:
        state = value_of(states, tables)
        is_standby = state in states.standby and (p_w or 0) <= 0
        asleep = state in states.asleep or (standby_is_sleep and is_standby)
        tripped = state in states.tripped
    return Measurement(
        phase_voltages_v=voltages_v,
        p_w=p_w,
        q_var=value_of(sensors.q_var, tables),
        frequency_hz=frequency_hz,
        soc_pct=value_of(sensors.soc_pct, tables),
        asleep=asleep,
        tripped=not asleep and (tripped or value_of(sensors.connected, tables) == 0),
        battery_w=battery_w,
        grid_w=_sum_of(sensors.grid_w, tables),
    )
