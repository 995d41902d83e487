"""Which built-in profile a device speaks, and under which unit id. Nothing here writes.

A vendor map has no marker. It is recognised when its voltage, frequency and state of charge all
read as such values should.
"""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from protocols.device import DeviceError, Measurement
from protocols.modbus.channel import Channel
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import Discovery
from protocols.modbus.link import Link, LinkPool, MalformedError, RefusedError, UnreachableError
from protocols.modbus.profile import (
    DEFAULT_PROFILE,
    Pacing,
    Profile,
    built_in_profiles,
    load_profile,
)
from protocols.modbus.reading import Tables, interpret, plan_reads
from protocols.modbus.sunspec.layout import BASES, MARKER
from protocols.modbus.url import parse_url
from voltmesh.commissioning.survey import Survey, survey

_VOLTAGE_V = (80.0, 530.0)
_FREQUENCY_HZ = (45.0, 65.0)
_MOST_POWER_W = 5e6
_TIMEOUT_S = {"tcp": 1.0, "rtu+tcp": 0.5, "rtu": 0.25}  # a serial line adds its own time


class Candidate(NamedTuple):
    profile: str
    unit: int
    reading: Measurement


async def survey_unknown(
    config: DeviceConfig, unit: int | None, save_to: Path | None, tell: Callable[[str], None]
) -> Survey:
    """Try SunSpec as `config` says, and then the vendor maps. `unit` is the user's choice."""
    try:
        return await survey(config, save_to)
    except DeviceError as error:
        failure = error
    if isinstance(failure, UnreachableError | MalformedError):
        raise failure
    tell(f"No SunSpec device at unit {config.unit}. Trying the known register maps ...")
    try:
        found = await candidates(config.url, unit, config.timeout_s)
    except DeviceError:
        raise failure from None
    if not found:
        raise DeviceError(
            f"{failure}\nNo built-in register map fits either. An inverter that is asleep cannot "
            "be recognised, and a slow one needs --timeout. Otherwise give --unit and --profile."
        )
    if len(found) > 1:
        lines = "".join(f"\n  {_describe(candidate)}" for candidate in found)
        raise DeviceError(f"several profiles fit; compare with the display, and give one:{lines}")
    return await survey(replace(config, unit=found[0].unit, profile=found[0].profile), save_to)


def _describe(candidate: Candidate) -> str:
    reading = candidate.reading
    return (
        f"--profile {candidate.profile} --unit {candidate.unit}    "
        f"reads {max(reading.phase_voltages_v):.1f} V and {reading.p_w or 0:,.0f} W"
    )


async def candidates(
    url: str, unit: int | None = None, timeout_s: float | None = None
) -> list[Candidate]:
    """The profiles that fit, at the first unit id at which any does. Without a `unit`, each
    profile's usual ids are tried."""
    pool = LinkPool()
    pacing = Pacing(timeout_s=timeout_s or _TIMEOUT_S[parse_url(url).scheme])
    try:
        link = pool.get(url)
        by_unit = _profiles_by_unit(url, unit)
        for id_, names in by_unit.items():
            if found := await _try_unit(link, DeviceConfig(url, id_), names, pacing):
                return _best(found)
        if unit is None and not link.is_silent(1):  # installers often set the id to 1
            others = [name for name in _profiles_by_unit(url, 1)[1] if name not in by_unit[1]]
            return _best(await _try_unit(link, DeviceConfig(url, 1), others, pacing))
    finally:
        pool.close()
    return []


def _profiles_by_unit(url: str, unit: int | None) -> dict[int, list[str]]:
    """SunSpec is tried at every id. On a serial line, 0 is a broadcast and is left out."""
    by_unit: dict[int, list[str]] = {1 if unit is None else unit: []}
    for name in built_in_profiles():
        profile = load_profile(name)
        for id_ in profile.usual_units if unit is None else (unit,):
            if id_ or parse_url(url).scheme == "tcp":
                names = by_unit.setdefault(id_, [])
                names += [name] if profile.manufacturer and profile.measurements else []
    return by_unit


async def _try_unit(
    link: Link, config: DeviceConfig, names: list[str], pacing: Pacing
) -> list[Candidate]:
    channel = Channel(link, config.unit, pacing)
    link.units.clear()  # nobody else is waiting for the line
    await channel.open()
    try:
        for base in BASES:
            if await channel.read_if_there("holding", base, 2, once=True) == MARKER:
                return [Candidate(DEFAULT_PROFILE, config.unit, Measurement())]
    except DeviceError as error:  # some devices meet a wrong address with silence
        if isinstance(error, RefusedError) and error.is_unreachable:
            return []
    found = []
    for name in names:
        with suppress(DeviceError):
            reading = await _read_as(link, replace(config, profile=name), pacing)
            found += [Candidate(name, config.unit, reading)] if _is_plausible(reading) else []
    return found


async def _read_as(link: Link, config: DeviceConfig, pacing: Pacing) -> Measurement:
    discovery = Discovery(config, meter=False)
    profile: Profile = discovery.profile
    pacing = replace(pacing, max_read=profile.pacing.max_read, max_skip=profile.pacing.max_skip)
    channel = Channel(link, profile.main_unit(config.unit), pacing, profile.other_units)
    link.units.clear()
    await channel.open()
    device = await discovery.readings(channel)
    tables: Tables = {"holding": {}, "input": {}}
    for table, address, size in plan_reads(
        device.sensors.registers(), pacing.max_read, device.max_skip
    ):
        tables[table].update(enumerate(await channel.read(table, address, size), address))
    return interpret(device.sensors, tables, standby_is_sleep=True)


def _is_plausible(reading: Measurement) -> bool:
    volts, frequency_hz, soc_pct = reading.phase_voltages_v, reading.frequency_hz, reading.soc_pct
    live_v = [phase_v for phase_v in volts if abs(phase_v) > 0.1 * max(volts)]
    if not live_v or not all(_VOLTAGE_V[0] <= phase_v <= _VOLTAGE_V[1] for phase_v in live_v):
        return False
    if reading.p_w is None or abs(reading.p_w) > _MOST_POWER_W or (soc_pct or 0) > 100:
        return False
    if frequency_hz is None:  # old firmware may lack it; then a battery on three phases has to do
        return bool(soc_pct) and len(live_v) == 3
    return _FREQUENCY_HZ[0] <= frequency_hz <= _FREQUENCY_HZ[1]


def _best(found: list[Candidate]) -> list[Candidate]:
    """A maker's maps overlap. Of those, the one is kept that has the most and lacks the least."""

    def fit(candidate: Candidate) -> tuple[int, int]:
        reading, wanted = candidate.reading, load_profile(candidate.profile).measurements
        has = len(reading.phase_voltages_v) + bool(reading.soc_pct)
        return has, has - (len(wanted.phase_voltages_v) + bool(wanted.soc_pct) if wanted else 0)

    def maker(candidate: Candidate) -> str | None:
        return load_profile(candidate.profile).manufacturer

    return [
        candidate
        for candidate in found
        if fit(candidate) == max(fit(other) for other in found if maker(other) == maker(candidate))
    ]
