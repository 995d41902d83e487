"""From registers to a measurement, in as few requests as the device allows."""

from collections.abc import Iterable
from typing import NamedTuple

from protocols.device import Measurement
from protocols.modbus.codec import Register, Table
from protocols.modbus.maps import ROOT_3, Sensors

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


def voltages_by_phase(sensors: Sensors, tables: Tables) -> list[float | None]:
    """Line to neutral. A phase that is not wired reads 0 on some devices, and None here."""
    phases = [value_of(register, tables) or None for register in sensors.phase_voltages_v]
    wiring = sensors.line_to_line_when
    if wiring is not None and value_of(wiring, tables) == wiring.value:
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
    asleep = tripped = False
    if (states := sensors.state) is not None:
        state = value_of(states, tables)
        asleep = state in states.asleep or (standby_is_sleep and state in states.standby)
        tripped = state in states.tripped
    return Measurement(
        phase_voltages_v=tuple(filter(None, voltages_by_phase(sensors, tables))),
        p_w=value_of(sensors.p_w, tables),
        q_var=value_of(sensors.q_var, tables),
        frequency_hz=value_of(sensors.frequency_hz, tables),
        soc_pct=value_of(sensors.soc_pct, tables),
        asleep=asleep,
        tripped=not asleep and (tripped or value_of(sensors.connected, tables) == 0),
    )
