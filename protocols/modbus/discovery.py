"""Ask a device what it is, and work out its map. Nothing here writes."""

from math import inf
from pathlib import Path

from msgspec.structs import replace

from protocols.device import Control, DeviceError, DeviceInfo, Ratings
from protocols.hybrid import DEFAULT_SOC_MIN_PCT, Hybrid
from protocols.modbus import maps, vendor
from protocols.modbus.channel import Channel
from protocols.modbus.codec import decode_text
from protocols.modbus.config import DeviceConfig
from protocols.modbus.maps import ControlMap, DeviceMap, Sensors
from protocols.modbus.profile import (
    DEFAULT_PROFILE,
    Measurements,
    Pacing,
    Profile,
    SunSpecVariant,
    load_profile,
    variant_for,
)
from protocols.modbus.read_back import read_control
from protocols.modbus.read_back import read_register as read_register
from protocols.modbus.reading import Request
from protocols.modbus.sunspec import chain, meaning
from protocols.modbus.sunspec.controls import control_ways
from protocols.modbus.sunspec.layout import BASES, COMMON, METER_MODELS, Model
from protocols.modbus.sunspec.wiring import line_ratio
from protocols.modbus.vendor import NotOfferedError, OptionalReader

_DESCRIBING_MODELS = (120, 121, 123, 124, 701, 702, 704, 713, 802)
_ORDER: tuple[Control, ...] = ("p_limit", "p_set", "q", "voltage")


def pacing_for(config: DeviceConfig, profile: Profile) -> Pacing:
    given = {"timeout_s": config.timeout_s, "request_gap_s": config.request_gap_s}
    return replace(profile.pacing, **{key: s for key, s in given.items() if s is not None})


class Discovery:
    def __init__(self, config: DeviceConfig, meter: bool, fallback: Ratings | None = None) -> None:
        self.profile = load_profile(config.profile)
        self._name = Path(config.profile).stem
        self._config = config
        self._meter = meter
        self._fallback = fallback or Ratings()
        base = config.sunspec_base
        if base is None and self.profile.sunspec:
            base = self.profile.sunspec.base
        self._bases = list(BASES) if base is None else [base]

    async def run(self, channel: Channel) -> DeviceMap:
        battery: dict[str, float] = {}
        if self.profile.sunspec is not None:
            found, battery = await self._sunspec(channel)
            reader = OptionalReader(channel, Request("holding", self._bases[0], 2))
            profile = self.profile
        else:
            reader = await vendor.first_contact(channel, self.profile)
            profile = await vendor.with_variants(reader, self.profile)
            found = await self._mapped(channel, reader, profile)
        if found.info.kind != "meter":
            found = await self._add_vendor_registers(reader, profile, found)
            battery |= await vendor.stated_values(reader, profile, profile.battery)
            found = self._as_hybrid(found, battery)
        return self._finish(found)

    async def readings(self, channel: Channel) -> DeviceMap:
        """A vendor map's readings alone, without its ratings and controls."""
        reader = await vendor.first_contact(channel, self.profile)
        return await self._mapped(channel, reader, await vendor.with_variants(reader, self.profile))

    async def _sunspec(self, channel: Channel) -> tuple[DeviceMap, dict[str, float]]:
        """The map, and the limits that the device states for its battery."""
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
        if sensors.line_ratio == 2:
            sensors = await self._with_line_ratio(channel, sensors, device, words)
        controls = {control: options[0] for control, options in ways.items()}
        # Reads stay inside a model or its neighbour: others may hold points that cannot be read.
        found = DeviceMap(
            info, sensors, controls, max_skip=16, models=device, sunspec_base=self._bases[0]
        )
        return found, meaning.battery_limits(device, words)

    async def _with_line_ratio(
        self, channel: Channel, sensors: Sensors, models: dict[int, Model], words: dict[int, int]
    ) -> Sensors:
        """For a split-phase model that gives no voltage to neutral."""
        to_neutral = filter(None, (*sensors.phase_voltages_v, sensors.mean_voltage_v))
        if any([await read_register(channel, register) for register in to_neutral]):
            return sensors
        lines_v = [await read_register(channel, each) or 0 for each in sensors.line_voltages_v]
        if not any(lines_v):
            return sensors
        stated = (
            models[id_].value(name, words) for id_, name in meaning.VOLTAGE_POINTS if id_ in models
        )
        ratio = line_ratio(
            max(lines_v), self._config.nominal_voltage_v, next(filter(None, stated), None)
        )
        return replace(sensors, line_ratio=ratio)

    async def _mapped(
        self, channel: Channel, reader: OptionalReader, profile: Profile
    ) -> DeviceMap:
        pacing = channel.pacing
        sensors = maps.profile_sensors(profile, profile.measurements or Measurements())
        sensors, max_skip = await vendor.readable(reader, sensors, pacing.max_read, pacing.max_skip)
        wanted = profile.measurements or Measurements()
        if (wanted.p_w or wanted.phase_p_w) and not (sensors.p_w or sensors.phase_p_w):
            raise DeviceError(f"{channel} does not have the register for P: check the profile")
        texts: dict[str, str] = {}
        for name, text in profile.identity.items():
            words = await reader.words(profile.table, text.address, text.size)
            if value := decode_text(words or ()):
                texts[name] = value
        info = replace(DeviceInfo(profile.kind, profile.manufacturer, profile.model), **texts)
        return DeviceMap(info, sensors, {}, max_skip)

    async def _add_vendor_registers(
        self, reader: OptionalReader, profile: Profile, found: DeviceMap
    ) -> DeviceMap:
        stated = await vendor.stated_values(reader, profile, profile.ratings)
        ratings = maps.fill_ratings(Ratings(**stated), found.info.ratings)
        bases = maps.fill_ratings(ratings, self._fallback)
        controls, notes = dict(found.controls), []
        for control, spec in profile.controls.items():
            if control in controls:
                continue
            try:
                controls[control] = await vendor.usable_control(
                    reader, profile, control, spec, bases
                )
            except NotOfferedError as reason:
                notes.append(f"No '{control}' control: {reason}.")
        if "p_set" in profile.controls.keys() - controls.keys():
            found = await _without_absent_battery(reader, found)
        info = replace(found.info, ratings=ratings)
        return replace(found, info=info, controls=maps.with_q_part(controls), notes=tuple(notes))

    def _as_hybrid(self, found: DeviceMap, stated: dict[str, float]) -> DeviceMap:
        """`stated` holds the device's own limits for its battery."""
        config, ratings = self._config, maps.fill_ratings(found.info.ratings, self._fallback)
        target, limit = found.controls.get("p_set"), found.controls.get("p_limit")
        is_indirect = any(
            way and (way.acts_on != "terminal" or way.q_value) for way in (target, limit)
        )
        has_limits = config.soc_min_pct is not None or config.soc_max_pct is not None
        is_hybrid = is_indirect or (target and (found.sensors.battery_w or has_limits))
        if not is_hybrid or not (rating_va := ratings.rating_va or ratings.p_max_w):
            return found
        soc_mins_pct = [
            pct for pct in (config.soc_min_pct, stated.get("soc_min_pct")) if pct is not None
        ]
        charge_max_w = ratings.charge_max_w or rating_va
        hybrid = Hybrid(
            rating_va,
            target.acts_on if target else None,
            limit.acts_on if limit else None,
            min(
                charge_max_w,
                inf if self._fallback.charge_max_w is None else self._fallback.charge_max_w,
            ),
            stated.get("discharge_max_w", rating_va),
            max(soc_mins_pct, default=DEFAULT_SOC_MIN_PCT),
            min(config.soc_max_pct or 100.0, stated.get("soc_max_pct", 100.0)),
            q_needs_target=bool(target and target.q_value),
        )
        if target is not None:
            info = replace(
                found.info, ratings=replace(found.info.ratings, charge_max_w=charge_max_w)
            )
            found = replace(found, info=info)
        return replace(found, hybrid=hybrid)

    def _finish(self, found: DeviceMap) -> DeviceMap:
        config, sensors = self._config, found.sensors
        controls = {name: found.controls[name] for name in _ORDER if name in found.controls}
        if config.invert_q_setpoint and "q" in controls:
            controls["q"] = _inverted(controls["q"])
        p_sign = -1 if config.invert_p_reading else 1
        sensors = replace(
            sensors,
            p_w=meaning.signed(sensors.p_w, p_sign),
            phase_p_w=tuple(replace(p, scale=p_sign * p.scale) for p in sensors.phase_p_w),
            q_var=meaning.signed(sensors.q_var, -1 if config.invert_q_reading else 1),
        )
        offered = _offered(controls, found.hybrid)
        info = replace(
            found.info,
            profile=self._name,
            controls=tuple(offered),
            timed_controls=tuple(name for name, way in offered.items() if way.timed),
            q_per_w=controls["q"].q_per_w if "q" in controls else None,
            reads_q=sensors.q_var is not None,
        )
        return replace(found, info=info, sensors=sensors, controls=controls)


async def _without_absent_battery(reader: OptionalReader, found: DeviceMap) -> DeviceMap:
    """A model that is sold with or without a battery reads a charge of 0 when it has none."""
    sensors = found.sensors
    if sensors.soc_pct is None or await reader.value(sensors.soc_pct):
        return found
    return replace(found, sensors=replace(sensors, soc_pct=None, battery_w=()))


def _inverted(way: ControlMap) -> ControlMap:
    if (sign := way.direction) is None:
        return replace(way, value=replace(way.value, scale=-way.value.scale))
    way = replace(way, direction=replace(sign, positive=sign.negative, negative=sign.positive))
    other = way.negative_value
    return replace(way, value=other, negative_value=way.value) if other else way


def _offered(ways: dict[Control, ControlMap], hybrid: Hybrid | None) -> dict[Control, ControlMap]:
    """The controls that a law gets. A hybrid's target can stand in for a limit."""
    if hybrid is not None and (target := ways.get("p_set")):
        ways = {"p_limit": target, **ways}
    return {name: ways[name] for name in _ORDER if name in ways}


async def is_in_force(channel: Channel, control: Control, way: ControlMap) -> bool:
    """Whether somebody has set this control, as far as the registers tell."""
    device = DeviceMap(DeviceInfo(), Sensors(), {control: way}, 0)
    found = await read_control(channel, device, control)
    return found is not None and found.value is not None and not found.is_neutral
