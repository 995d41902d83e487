"""The part of discovery that a maker's own registers need. Nothing here writes."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from msgspec.structs import replace

from protocols.device import Control, Ratings
from protocols.modbus import maps
from protocols.modbus.channel import Channel
from protocols.modbus.codec import Register, Table
from protocols.modbus.link import SilenceError
from protocols.modbus.maps import ControlMap, Sensors
from protocols.modbus.profile import ControlSpec, Profile
from protocols.modbus.reading import Request, plan_reads
from protocols.modbus.registers import Condition


class NotOfferedError(Exception):
    """Why a control of the profile cannot be used on this device."""


class OptionalReader:
    """Reads registers that some models lack. Those answer with a refusal, or with silence.

    `known` is a request that the device has answered. It tells such silence from an outage.
    """

    def __init__(self, channel: Channel, known: Request) -> None:
        self._channel = channel
        self._known = known
        self._seen: dict[tuple[Table, int, int], list[int] | None] = {}
        self._is_silent_on_gaps = False

    async def words(self, table: Table, address: int, size: int) -> list[int] | None:
        place = table, address, size
        if place not in self._seen:
            self._seen[place] = await self._read(*place)
        return self._seen[place]

    async def value(self, register: Register) -> float | None:
        words: dict[int, int] = {}
        for table, address, size in plan_reads([register], self._channel.pacing.max_read, 0):
            words.update(enumerate(await self.words(table, address, size) or (), address))
        return register.decode(words)

    async def has(self, register: Register) -> bool:
        table = register.table or "holding"
        return await self.words(table, register.address, register.size) is not None

    async def _read(self, table: Table, address: int, size: int) -> list[int] | None:
        channel = self._channel
        with suppress(SilenceError):
            return await channel.read_if_there(table, address, size, once=self._is_silent_on_gaps)
        # Two answers in a row also show the channel that it need not slow down.
        for _ in range(2):
            await channel.read(*self._known)
        self._is_silent_on_gaps = True
        return None


async def first_contact(channel: Channel, profile: Profile) -> OptionalReader:
    """A map has no marker, so its first voltage has to show that somebody is there."""
    requests = []
    for each in (profile.measurements, *(variant.measurements for variant in profile.variants)):
        if each and (voltages := (*each.phase_voltages_v, *each.line_voltages_v)):
            first = voltages[0]
            requests.append(Request(first.table or profile.table, first.address, first.size))
    *others, last = requests
    for request in others:
        if await channel.read_if_there(*request) is not None:
            return OptionalReader(channel, request)
    await channel.read(*last)
    return OptionalReader(channel, last)


async def with_variants(reader: OptionalReader, profile: Profile) -> Profile:
    """Each variant that matches is laid over the profile. A missing register reads as 0."""
    for variant in profile.variants:
        values = [await reader.value(profile.for_reading(test)) or 0.0 for test in variant.when]
        if all(map(Condition.is_met_by, variant.when, values)):
            profile = profile.with_variant(variant)
    return profile


async def readable(
    reader: OptionalReader, sensors: Sensors, max_read: int, max_skip: int
) -> tuple[Sensors, int]:
    """The readings that this device has, and how many unused registers a read may cross."""
    registers = sensors.registers()
    absent: list[Register] = []
    for table, address, size in plan_reads(registers, max_read, max_skip):
        if await reader.words(table, address, size) is None:
            span = range(address, address + size)
            inside = [each for each in registers if each.table == table and each.address in span]
            missing = [each for each in inside if not await reader.has(each)]
            absent += missing
            max_skip = max_skip if missing == inside else 0
    return sensors.without(absent), max_skip


async def stated_values(
    reader: OptionalReader, profile: Profile, sources: Mapping[Any, Register | float]
) -> dict[str, float]:
    """Ratings or limits, each from a register or from the profile itself. Zero is no value."""
    stated = {}
    for name, source in sources.items():
        if isinstance(source, Register):
            value = await reader.value(profile.for_reading(source))
        else:
            value = source
        if value:
            stated[name] = abs(value)
    return stated


async def usable_control(
    reader: OptionalReader, profile: Profile, name: Control, spec: ControlSpec, bases: Ratings
) -> ControlMap:
    """Raises NotOfferedError."""
    way = maps.profile_control(profile, name, spec, bases)
    if way is None:
        key = "charge_max_kw" if spec.percent_of == "charge_max_w" else "rating_kva"
        raise NotOfferedError(f"it needs a rating that the device does not give; add limits.{key}")
    if not (spec.write_only or await reader.has(way.value)):
        raise NotOfferedError(f"the device does not have register {way.value.address}")
    # Some firmware reads all ones where it lacks a register. A stored switch could not be put back.
    switch = way.enable
    if switch and switch.flash and await reader.has(switch) and await reader.value(switch) is None:
        raise NotOfferedError(f"the device gives no value for the switch at {switch.address}")
    for test in spec.only_when:
        value = await reader.value(profile.for_reading(test))
        if value is not None and not test.is_met_by(value):
            raise NotOfferedError(test.otherwise or f"register {test.address} holds {value:g}")
    if spec.idle_value_at is not None:
        idle = await reader.value(profile.for_writing(spec.idle_value_at))
        if idle is not None and way.value.holds(idle):
            way = replace(way, release=(maps.fixed(way.value, idle),))
    if spec.lapse_time_at and (
        lapse_s := await reader.value(profile.for_writing(spec.lapse_time_at))
    ):
        # A site that sets this timer has chosen to have its setpoints written cyclically.
        way = replace(way, lapses_after_s=lapse_s, value=replace(way.value, flash=False))
    return way
