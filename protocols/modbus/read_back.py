"""What a control's registers say is in force, whoever set it."""

import math

from protocols.controls import UNREADABLE, Found
from protocols.device import Control
from protocols.modbus.channel import Channel
from protocols.modbus.discovery import read_register
from protocols.modbus.maps import ControlMap, DeviceMap, neutral

_PRODUCING_PCT = 5.0


async def read_control(channel: Channel, device: DeviceMap, control: Control) -> Found | None:
    """None if the control is switched off."""
    way = device.controls[control]
    if way.write_only:
        return UNREADABLE
    for switch, on in (
        (way.enable, way.enable and way.enable.enabled),
        (way.mode, way.mode and way.mode.value),
    ):
        if switch is not None and (position := await read_register(channel, switch)) != on:
            return UNREADABLE if position is None else None
    if (raw := await read_register(channel, way.value)) is None:
        return UNREADABLE
    idle = [write.value for write in way.release if write.address == way.value.address]
    if raw in idle and (way.enable is None or way.enable.flash):
        return None  # there is no switch that we work, so this value is how it is released
    unit = way.unit[raw < 0]
    if way.live_base is not None:
        unit = abs(await read_register(channel, way.live_base) or 0.0) / 100
    timer_s = await read_register(channel, way.timer) if way.timer else way.lapses_after_s
    is_neutral = await _is_neutral(channel, device, control, way, raw)
    return Found(raw * unit, timer_s or 0.0, is_neutral)


async def _is_neutral(
    channel: Channel, device: DeviceMap, control: Control, way: ControlMap, raw: float
) -> bool:
    if control != "p_limit":
        return raw == 0 and control != "p_set"
    if raw == 0 and way.enable and way.enable.flash and device.sensors.p_w:
        # An idle SMA reads 0 for its limit. Only its output shows that this is no limit of zero.
        output_w = await read_register(channel, device.sensors.p_w) or 0.0
        return output_w > _PRODUCING_PCT * way.unit[0]
    return raw >= (neutral(control) if way.is_percent else device.info.ratings.p_max_w or math.inf)
