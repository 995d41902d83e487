"""What `voltmesh probe` finds out. Nothing here writes."""

import json
import re
from contextlib import suppress
from pathlib import Path

from msgspec import Struct
from msgspec.structs import asdict

from protocols.device import RELEASED, Control, DeviceError, DeviceKind, Measurement, Setpoint
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import read_register
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool, RefusedError, SilenceError
from protocols.modbus.maps import ROOT_3, DeviceMap
from protocols.modbus.profile import DEFAULT_PROFILE, built_in_profiles, is_path, load_profile
from protocols.modbus.sunspec.layout import METER_MODELS
from voltmesh.commissioning.contact import identify, measure

FORMAT = 1
# Line to neutral; the last two belong to 690 V and 800 V strings.
_NOMINALS_V = {50: (100, 127, 230, 277, 400, 462), 60: (100, 120, 240, 277, 347, 400, 462)}
_OWN_Q_FUNCTIONS = (
    (123, "OutPFSet_Ena", "fixed power factor"),
    (704, "PFWInjEna", "fixed power factor"),
    (126, "ModEna", "volt-var curve"),
    (705, "Ena", "volt-var curve"),
)


class Survey(Struct, frozen=True, kw_only=True):
    format: int = FORMAT
    url: str
    unit: int
    kind: DeviceKind
    manufacturer: str | None
    model: str | None
    serial: str | None
    version: str | None
    profile: str | None
    models: tuple[int, ...]
    state: str
    p_w: float | None
    q_var: float | None
    frequency_hz: float | None
    phase_voltages_v: list[float | None]
    soc_pct: float | None
    rating_va: float | None  # the nameplate
    s_max_va: float | None  # what the device is set to, and control keeps to
    p_max_w: float | None
    q_inject_max_var: float | None
    q_absorb_max_var: float | None
    charge_max_w: float | None
    capacity_wh: float | None
    controls: tuple[Control, ...]
    timed_controls: tuple[Control, ...]
    notes: list[str]
    unconfirmed: tuple[str, ...]
    node_file: str
    q_per_w: float | None = None
    reads_q: bool = True
    standing: Setpoint = RELEASED


async def survey(config: DeviceConfig) -> Survey:
    pool = LinkPool()
    driver = Driver(config, pool, period_s=1.0, read_only=True)
    try:
        return await _survey(driver, config)
    except (SilenceError, RefusedError) as error:
        if isinstance(error, RefusedError) and not error.is_unreachable:
            raise
        raise DeviceError(f"{error}\nUsual ids for --unit: {_usual_units()}") from None
    finally:
        driver.close()
        pool.close()


async def _survey(driver: Driver, config: DeviceConfig) -> Survey:
    device = await identify(driver)
    notes = []
    try:
        now = await measure(driver)
        state = "asleep" if now.asleep else "tripped" if now.tripped else "running"
    except DeviceError as error:  # what it is, is still worth showing
        now, state = Measurement(), "unknown"
        notes.append(f"No reading: {error}.")
    volts = driver.voltages_by_phase()
    info = asdict(device.info)
    info |= asdict(info.pop("ratings"))
    info["s_max_va"] = info["rating_va"]
    for model_id, name in ((120, "VARtg"), (702, "VAMaxRtg")):
        info["rating_va"] = await _point(driver, device, model_id, name) or info["rating_va"]
    profile = config.profile if is_path(config.profile) else device.info.profile or config.profile
    nominal_v = await _nominal_voltage_v(driver, device, now)
    return Survey(
        url=config.url,
        unit=config.unit,
        **info,
        state=state,
        p_w=now.p_w,
        q_var=now.q_var,
        frequency_hz=now.frequency_hz,
        phase_voltages_v=[v and round(v, 6) for v in volts],
        soc_pct=now.soc_pct,
        notes=notes + await _notes(driver, device, now),
        unconfirmed=load_profile(profile).unconfirmed,
        node_file=_node_file(config, device, nominal_v, driver.channel.learned_gap_s),
    )


async def _point(driver: Driver, device: DeviceMap, model_id: int, name: str) -> float | None:
    if model_id in device.models and (register := device.models[model_id].register(name)):
        with suppress(DeviceError):
            return await read_register(driver.channel, register)
    return None


async def _notes(driver: Driver, device: DeviceMap, now: Measurement) -> list[str]:
    info = device.info
    notes = [
        f"Its own {function} is on, and may override a Q setpoint."
        for model_id, name, function in _OWN_Q_FUNCTIONS
        if await _point(driver, device, model_id, name) == 1
    ]
    if now.asleep:
        notes.append("It is asleep, so ratings and controls may be missing. Probe again by day.")
    if info.kind != "meter" and not info.controls:
        notes.append("It offers no control. That may need switching on in the device.")
    if untimed := [name for name in info.controls if name not in info.timed_controls]:
        notes.append(
            f"No revert timer for {', '.join(untimed)}: if the daemon is killed or cut off, "
            "the last setpoint stays in force."
        )
    if device.found_enabled:
        notes.append(f"Already in force, with no timer: {', '.join(device.found_enabled)}.")
    return notes


async def _nominal_voltage_v(driver: Driver, device: DeviceMap, now: Measurement) -> float | None:
    """The device's own figure if it fits the reading, or else the nearest standard voltage."""
    stated_v = await _point(driver, device, 121, "VRef")
    stated_v = stated_v or await _point(driver, device, 702, "VNomRtg")
    if not now.phase_voltages_v:
        return stated_v
    measured_v = max(now.phase_voltages_v)
    if device.info.kind == "dc-converter":
        return None
    stated = [stated_v, round(stated_v / ROOT_3), stated_v / 2] if stated_v else []
    standard = _NOMINALS_V[60 if (now.frequency_hz or 0) > 55 else 50]
    for choices in (stated, standard):
        nearest_v = min(choices, key=lambda volts: abs(volts - measured_v), default=0)
        if abs(nearest_v - measured_v) <= 0.12 * nearest_v:
            return nearest_v
    return None


def _node_file(
    config: DeviceConfig, device: DeviceMap, nominal_v: float | None, gap_s: float
) -> str:
    info = device.info
    profile = str(Path(config.profile).absolute()) if is_path(config.profile) else config.profile
    place = [f"url: {json.dumps(config.url)}", f"unit: {config.unit}"]
    optional = {
        "profile": None if profile == DEFAULT_PROFILE else json.dumps(profile),
        "sunspec_base": config.sunspec_base,
        "timeout_s": config.timeout_s,
        "request_gap_s": gap_s or config.request_gap_s,
    }
    place += [f"{key}: {value}" for key, value in optional.items() if value is not None]
    own = [f"sunspec_device: {config.sunspec_device}"] if config.sunspec_device else []
    if info.kind == "meter":
        return _section("meter", place + own)
    guess = "a guess: check it" if nominal_v is None else "line to neutral"
    own.append(f"nominal_voltage_v: {nominal_v or 230:g}    # {guess}")
    name = re.sub(r"[^a-z0-9]+", "-", (info.manufacturer or "").lower()).strip("-")[:24]
    text = f"format: 1\nsite: my-site\nnode: {name or 'node'}-1\n" + _section("device", place + own)
    if set(info.models) & set(METER_MODELS):
        text += _section("meter", place)
    if info.controls and not (info.ratings.rating_va or info.ratings.p_max_w):
        text += "# limits: {rating_kva: 5}    # the device gives no rating: put in its nameplate\n"
    text += f"law: {{kind: {'volt-var' if 'q' in info.controls else 'none'}}}\n"
    return text + "read_only: true    # to take control, remove this and run voltmesh commission\n"


def _section(name: str, lines: list[str]) -> str:
    return f"{name}:\n" + "".join(f"  {line}\n" for line in lines)


def _usual_units() -> str:
    profiles = map(load_profile, built_in_profiles())
    return (
        ", ".join(
            f"{profile.manufacturer} {' or '.join(map(str, profile.usual_units))}"
            for profile in profiles
            if profile.manufacturer and profile.usual_units not in ((), (1,))
        )
        + ", most others 1"
    )


def _amounts(*parts: tuple[str, float | None, str]) -> str:
    known = [f"{name} {round(v, 2):,.10g} {unit}" for name, v, unit in parts if v is not None]
    return ", ".join(known) or "not given"


def describe(found: Survey) -> str:
    """The survey, for a terminal."""

    controls = [
        f"{name} ({'with' if name in found.timed_controls else 'no'} revert timer)"
        for name in found.controls
    ]
    rows = {
        "Device": f"{found.manufacturer or '?'} {found.model or '?'} ({found.kind})",
        "Serial": found.serial,
        "Firmware": found.version,
        "Profile": found.profile,
        "Models": " ".join(map(str, found.models)),
        "Ratings": _amounts(
            ("S", found.rating_va, "VA"),
            ("set to", None if found.s_max_va == found.rating_va else found.s_max_va, "VA"),
            ("P", found.p_max_w, "W"),
            ("Q injected", found.q_inject_max_var, "var"),
            ("Q absorbed", found.q_absorb_max_var, "var"),
            ("charge", found.charge_max_w, "W"),
            ("capacity", found.capacity_wh, "Wh"),
        ),
        "State": found.state,
        "Voltage": _amounts(*((f"L{n}", v, "V") for n, v in enumerate(found.phase_voltages_v, 1))),
        "Readings": _amounts(
            ("P", found.p_w, "W"),
            ("Q", found.q_var, "var"),
            ("f", found.frequency_hz, "Hz"),
            ("state of charge", found.soc_pct, "%"),
        ),
        "Controls": ", ".join(controls) or "none",
    }
    text = "".join(f"{label:<10}{value}\n" for label, value in rows.items() if value)
    for title, lines in (
        ("Notes", found.notes),
        ("Unconfirmed in this profile", found.unconfirmed),
    ):
        if lines:
            text += f"\n{title}:\n" + "".join(f"- {line}\n" for line in lines)
    title = "For a node file" if found.kind == "meter" else "A node file to start from"
    return f"{text}\n# {title}\n{found.node_file}"
