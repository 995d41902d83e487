"""What a control's registers say is in force, whoever set it."""

import math

from protocols.controls import UNREADABLE, Found
from protocols.device import Control
from protocols.modbus import setpoints
from protocols.modbus.channel import Channel
from protocols.modbus.codec import Register
from protocols.modbus.maps import ControlMap, DeviceMap, neutral
from protocols.modbus.reading import plan_reads

_PRODUCING_PCT = 5.0


async def read_register(channel: Channel, register: Register) -> float | None:
    """One value, or None if the device does not have it."""
    return register.decode(await _read_words(channel, register))


async def _read_words(channel: Channel, register: Register) -> dict[int, int]:
    words: dict[int, int] = {}
    for table, address, size in plan_reads([register], channel.pacing.max_read, 0):
        words.update(enumerate(await channel.read_if_there(table, address, size) or (), address))
    return words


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
    code = None
    if (
        way.direction
        and (code := await read_register(channel, way.direction)) not in way.direction.codes
    ):
        return UNREADABLE if code is None else None
    register = setpoints.register_at(way, code)
    words = await _read_words(channel, register)
    if (raw := register.decode(words)) is None:
        return UNREADABLE
    idle = [write.value for write in way.release if write.address == way.value.address]
    if control == "p_set" and way.acts_on == "grid":
        idle.append(0.0)  # an override that was never set
    if raw in idle and way.direction is None and (way.enable is None or way.enable.flash):
        return None  # there is no switch that we work, so this value is how it is released
    value = setpoints.decode(way, raw, code)
    if way.live_base is not None:
        value *= abs(await read_register(channel, way.live_base) or 0.0) / 100
    timer_s = await read_register(channel, way.timer) if way.timer else way.lapses_after_s
    if control == "p_limit":
        step_w = abs(register.scale * 10.0 ** (register.exponent(words) or 0) * way.unit[0])
        is_neutral = await _limits_nothing(channel, device, way, raw)
        return Found(value, timer_s or 0.0, is_neutral, 0.0 if register.type[0] == "f" else step_w)
    return Found(value, timer_s or 0.0, is_neutral=value == 0 and control != "p_set")


async def _limits_nothing(channel: Channel, device: DeviceMap, way: ControlMap, raw: float) -> bool:
    if way.acts_on == "grid":
        return False  # an export limit is the site's own setting, whatever its value
    if raw == 0 and way.enable and way.enable.flash and device.models and device.sensors.p_w:
        # An idle SMA reads 0 for its limit. Only its output shows that this is no limit of zero.
        output_w = await read_register(channel, device.sensors.p_w) or 0.0
        return output_w > _PRODUCING_PCT * way.unit[0]
    return raw >= (
        neutral("p_limit") if way.is_percent else device.info.ratings.p_max_w or math.inf
    )
