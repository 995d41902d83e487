"""Ask a device what it is, and work out its map. Nothing here writes."""

from pathlib import Path

from msgspec.structs import replace

from protocols.device import Control, DeviceInfo, Ratings
from protocols.modbus import maps
from protocols.modbus.channel import Channel
from protocols.modbus.codec import Register, decode_text
from protocols.modbus.config import DeviceConfig
from protocols.modbus.maps import ControlMap, DeviceMap
from protocols.modbus.profile import (
    DEFAULT_PROFILE,
    Measurements,
    Pacing,
    Profile,
    SunSpecVariant,
    load_profile,
    variant_for,
)
from protocols.modbus.reading import plan_reads
from protocols.modbus.sunspec import chain, meaning
from protocols.modbus.sunspec.controls import control_ways
from protocols.modbus.sunspec.layout import BASES, COMMON, METER_MODELS, Model

_DESCRIBING_MODELS = (120, 121, 123, 124, 701, 702, 704, 713)
_ORDER: tuple[Control, ...] = ("p_limit", "p_set", "q", "voltage")


def pacing_for(config: DeviceConfig, profile: Profile) -> Pacing:
    given = {"timeout_s": config.timeout_s, "request_gap_s": config.request_gap_s}
    return replace(profile.pacing, **{key: s for key, s in given.items() if s is not None})


async def read_register(channel: Channel, register: Register) -> float | None:
    """One value, or None if the device does not have it."""
    words: dict[int, int] = {}
    for table, address, size in plan_reads([register], channel.pacing.max_read, 0):
        words.update(enumerate(await channel.read_if_there(table, address, size) or (), address))
    return register.decode(words)


class Discovery:
    def __init__(self, config: DeviceConfig, meter: bool, fallback: Ratings) -> None:
        self.profile = load_profile(config.profile)
        self._name = Path(config.profile).stem
        self._config = config
        self._meter = meter
        self._fallback = fallback
        base = config.sunspec_base
        if base is None and self.profile.sunspec:
            base = self.profile.sunspec.base
        self._bases = list(BASES) if base is None else [base]

    async def run(self, channel: Channel) -> DeviceMap:
        if self.profile.sunspec is not None:
            found = await self._sunspec(channel)
        else:
            found = await self._mapped(channel)
        if found.info.kind != "meter":
            found = await self._add_vendor_registers(channel, found)
        return await self._finish(channel, found)

    async def _sunspec(self, channel: Channel) -> DeviceMap:
        models = await chain.walk(channel, await chain.find_base(channel, self._bases))
        device = chain.choose_device(models, self._config.sunspec_device, self._meter)
        common = device.get(COMMON, Model(COMMON, 0, 0))
        # The first device speaks for the others: a meter behind it follows its conventions.
        host = models[0] if models[0].id == COMMON else common
        words = await chain.read_models(channel, {host, common})
        if self._config.profile == DEFAULT_PROFILE:
            self._name = variant_for(host.text("Mn", words))
            self.profile = load_profile(self._name)
            channel.pacing = pacing_for(self._config, self.profile)
        variant = self.profile.sunspec or SunSpecVariant()
        wanted = [id_ for ids in chain.measuring_models(self._meter) for id_ in ids]
        measuring = next(device[id_] for id_ in wanted if id_ in device)
        if is_meter := measuring.id in METER_MODELS:
            device = {}
        words |= await chain.read_models(
            channel, [device[id_] for id_ in _DESCRIBING_MODELS if id_ in device]
        )
        ratings = meaning.ratings(device, words)
        ways = control_ways(device, words, maps.fill_ratings(ratings, self._fallback), variant)
        info = DeviceInfo(
            kind="meter" if is_meter else "inverter",
            manufacturer=common.text("Mn", words),
            model=common.text("Md", words),
            serial=common.text("SN", words),
            version=common.text("Vr", words),
            models=tuple(model.id for model in models),
            ratings=ratings,
        )
        sensors = meaning.sensors(measuring, device, words, variant.meter_counts_export)
        controls = {control: options[0] for control, options in ways.items()}
        # Reads stay inside a model or its neighbour: others may hold points that cannot be read.
        return DeviceMap(info, sensors, controls, max_skip=16, models=device)

    async def _mapped(self, channel: Channel) -> DeviceMap:
        profile = self.profile
        sensors = maps.profile_sensors(profile, profile.measurements or Measurements())
        first = plan_reads(sensors.registers(), channel.pacing.max_read, channel.pacing.max_skip)[0]
        await channel.read(*first)  # a map has no marker, so this shows that somebody is there
        texts: dict[str, str] = {}
        for name, text in profile.identity.items():
            words = await channel.read_if_there(profile.table, text.address, text.size)
            if value := decode_text(words or ()):
                texts[name] = value
        info = replace(DeviceInfo(profile.kind, profile.manufacturer, profile.model), **texts)
        return DeviceMap(info, sensors, {}, channel.pacing.max_skip)

    async def _add_vendor_registers(self, channel: Channel, found: DeviceMap) -> DeviceMap:
        profile = self.profile
        stated: dict[str, float] = {}
        for name, source in profile.ratings.items():
            if isinstance(source, Register):
                value = await read_register(channel, profile.for_reading(source))
            else:
                value = source
            if value:
                stated[name] = abs(value)
        ratings = maps.fill_ratings(Ratings(**stated), found.info.ratings)
        bases = maps.fill_ratings(ratings, self._fallback)
        controls = dict(found.controls)
        for control, spec in profile.controls.items():
            way = maps.profile_control(profile, control, spec, bases)
            if way is None or control in controls:
                continue
            place = way.value.address, way.value.size
            if spec.write_only or await channel.read_if_there("holding", *place) is not None:
                controls[control] = way
        return replace(found, info=replace(found.info, ratings=ratings), controls=controls)

    async def _finish(self, channel: Channel, found: DeviceMap) -> DeviceMap:
        config, sensors = self._config, found.sensors
        controls = {name: found.controls[name] for name in _ORDER if name in found.controls}
        if config.invert_q_setpoint and "q" in controls:
            value = controls["q"].value
            controls["q"] = replace(controls["q"], value=replace(value, scale=-value.scale))
        sensors = replace(
            sensors,
            p_w=meaning.signed(sensors.p_w, -1 if config.invert_p_reading else 1),
            q_var=meaning.signed(sensors.q_var, -1 if config.invert_q_reading else 1),
        )
        info = replace(
            found.info,
            profile=self._name,
            controls=tuple(controls),
            timed_controls=tuple(name for name, way in controls.items() if way.timed),
        )
        enabled = [
            name
            for name, way in controls.items()
            if not way.timed and await is_in_force(channel, name, way)
        ]
        return replace(
            found, info=info, sensors=sensors, controls=controls, found_enabled=tuple(enabled)
        )


async def is_in_force(channel: Channel, control: Control, way: ControlMap) -> bool:
    """Whether somebody has set this control, as far as the registers tell."""
    if way.write_only:
        return False
    if way.enable is not None:
        if await read_register(channel, way.enable) != way.enable.enabled:
            return False
        if not way.enable.flash:
            return True
    # Without a switch that we work, only the value tells. An idle SMA reads 0 for its limit.
    idle = [write.value for write in way.release if write.address == way.value.address]
    return await read_register(channel, way.value) not in (None, 0, maps.neutral(control), *idle)
