"""What `voltmesh probe` finds out. Nothing here writes."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path

from msgspec import Struct
from msgspec.structs import asdict, replace

from protocols.device import RELEASED, Control, DeviceError, DeviceKind, Measurement, Setpoint
from protocols.errors import InputError
from protocols.modbus import image
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import read_register
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool, RefusedError, SilenceError
from protocols.modbus.maps import DeviceMap
from protocols.modbus.memory import default_state_dir
from protocols.modbus.profile import DEFAULT_PROFILE, built_in_profiles, is_path, load_profile
from protocols.modbus.reading import Tables
from protocols.modbus.sunspec.layout import METER_MODELS
from protocols.modbus.sunspec.meaning import VOLTAGE_POINTS
from voltmesh.commissioning.capture import capture
from voltmesh.commissioning.contact import identify, measure
from voltmesh.commissioning.nominal import nominal_candidates_v

FORMAT = 1
_CONTROL_NAMES = {"p_limit": "P limit", "p_set": "P target", "q": "Q", "voltage": "voltage"}
_UNITS = {"p_limit": "W", "p_set": "W", "q": "var", "voltage": "V"}
_PLACES = {"battery": "battery", "grid": "grid connection"}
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
    battery_w: float | None = None
    grid_w: float | None = None
    nominal_voltages_v: list[float] = []  # more than one: the user has to choose


async def survey(config: DeviceConfig, save_to: Path | None = None) -> Survey:
    """With `save_to`, the device's register image goes into that file."""
    pool = LinkPool()
    driver = Driver(config, pool, period_s=1.0, read_only=True, state_dir=default_state_dir())
    driver.channel.seen = {"holding": {}, "input": {}}
    try:
        device = await identify(driver)
        found = await _survey(driver, config, device)
        if save_to is not None:
            profile = load_profile(config.profile)
            _save(
                found, await capture(driver.channel, profile, device, device.sunspec_base), save_to
            )
        return found
    except (SilenceError, RefusedError) as error:
        if isinstance(error, RefusedError) and not error.is_unreachable:
            raise
        raise DeviceError(f"{error}\nUsual ids for --unit: {_usual_units()}") from None
    finally:
        driver.close()
        pool.close()


def pinned(found: Survey) -> image.Expected:
    """The part of a survey that its register image must give again."""
    keys = {key: getattr(found, key) for key in image.Expected.__struct_fields__}
    keys["phase_voltages_v"] = tuple(found.phase_voltages_v)
    return image.Expected(**keys)


def _save(found: Survey, tables: Tables, path: Path) -> None:
    saved = image.Image(
        format=image.FORMAT,
        kind="register-image",
        profile=found.profile or DEFAULT_PROFILE,
        unit=found.unit,
        expected=pinned(found),
        blocks=image.blocks_of(tables),
    )
    try:
        image.write_image(saved, path)
    except OSError as error:
        raise InputError(f"--save: cannot write {path}: {error.strerror}") from None


async def _survey(driver: Driver, config: DeviceConfig, device: DeviceMap) -> Survey:
    notes = []
    try:
        now = await measure(driver)
        state = "asleep" if now.asleep else "tripped" if now.tripped else "running"
    except DeviceError as error:  # what it is, is still worth showing
        now, state = Measurement(), "unknown"
        notes.append(f"No reading: {error}.")
    volts = driver.voltages_by_phase()
    info = asdict(replace(device.info, standing=driver.standing))
    info |= asdict(info.pop("ratings"))
    info["s_max_va"] = info["rating_va"]
    for model_id, name in ((120, "VARtg"), (702, "VAMaxRtg")):
        info["rating_va"] = await _point(driver, device, model_id, name) or info["rating_va"]
    profile = config.profile if is_path(config.profile) else device.info.profile or config.profile
    if driver.info is not None:
        info["timed_controls"] = driver.info.timed_controls
    nominals_v = await _nominals_v(driver, device, now)
    if len(nominals_v) > 1 and device.info.kind != "meter":
        notes.append(
            f"The nominal voltage may be {' or '.join(f'{v:g}' for v in nominals_v)} V. "
            "Choose it in the node file, and ask the grid operator if you are unsure: "
            "too high a value hides an overvoltage."
        )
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
        node_file=_node_file(config, device, nominals_v, driver.channel.learned_gap_s),
        battery_w=now.battery_w,
        grid_w=now.grid_w,
        nominal_voltages_v=nominals_v,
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
    if info.kind != "meter" and not (info.controls or device.notes):
        notes.append("It offers no control. That may need switching on in the device.")
    if untimed := [name for name in info.controls if name not in info.timed_controls]:
        notes.append(
            f"No revert timer for {', '.join(untimed)}: if the daemon is killed or cut off, "
            "the last setpoint stays in force."
        )
    if info.q_per_w is not None:
        notes.append(f"It takes Q as a power factor: at most {info.q_per_w:.2f} var for each W.")
    return [*_standing_notes(driver, device), *device.notes, *notes]


def _standing_notes(driver: Driver, device: DeviceMap) -> list[str]:
    notes = []
    for control, value in driver.standing.by_control().items():
        if value is None:
            continue
        way, ratings = device.controls[control], device.info.ratings
        place = "" if way.acts_on == "terminal" else f" at the {_PLACES[way.acts_on]}"
        what = f"{_CONTROL_NAMES[control]} of {value:,.0f} {_UNITS[control]}{place}"
        if way.q_per_w:
            what = f"power factor of {math.cos(math.atan(value / way.unit[0])):.3f}"
        elif control == "p_limit" and (full_w := ratings.p_max_w or ratings.rating_va):
            what += f" ({100 * value / full_w:.0f}%)"
        duty = "stays below it, and puts it back" if control == "p_limit" else "puts it back"
        notes.append(
            f"A standing {what} is in force. Somebody else has set it, perhaps the grid operator "
            f"or a daemon run by another user. A node {duty} on release."
        )
    if driver.taken:
        notes.append(f"voltmesh holds, or has left behind: {', '.join(sorted(driver.taken))}.")
    return notes


async def _nominals_v(driver: Driver, device: DeviceMap, now: Measurement) -> list[float]:
    if device.info.kind == "dc-converter":
        return []
    stated_v = None
    for model_id, name in VOLTAGE_POINTS:
        stated_v = stated_v or await _point(driver, device, model_id, name)
    return nominal_candidates_v(max(now.phase_voltages_v, default=None), now.frequency_hz, stated_v)


def _node_file(
    config: DeviceConfig, device: DeviceMap, nominals_v: list[float], gap_s: float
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
    if len(nominals_v) > 1:
        own.append("# Choose one, and remove its '#':")
        own += [f"# nominal_voltage_v: {volts:g}" for volts in nominals_v]
    elif nominals_v:
        own.append(f"nominal_voltage_v: {nominals_v[0]:g}    # line to neutral")
    else:
        own.append("nominal_voltage_v: 230    # a guess: check it")
    name = re.sub(r"[^a-z0-9]+", "-", (info.manufacturer or "").lower()).strip("-")[:24]
    text = f"format: 1\nsite: my-site\nnode: {name or 'node'}-1\n" + _section("device", place + own)
    if set(info.models) & set(METER_MODELS):
        text += _section("meter", place)
    if (info.controls or device.notes) and not (info.ratings.rating_va or info.ratings.p_max_w):
        text += "# limits: {rating_kva: 5}    # the device gives no rating: put in its nameplate\n"
    text += f"law: {{kind: {'volt-var' if 'q' in info.controls else 'none'}}}\n"
    return text + "read_only: true    # to take control, remove this and run voltmesh commission\n"


def _section(name: str, lines: list[str]) -> str:
    return f"{name}:\n" + "".join(f"  {line}\n" for line in lines)


def _usual_units() -> str:
    by_maker: dict[str, dict[str, None]] = {}
    for profile in map(load_profile, built_in_profiles()):
        if profile.manufacturer and profile.usual_units not in ((), (1,)):
            ids = by_maker.setdefault(profile.manufacturer, {})
            ids.update(dict.fromkeys(map(str, profile.usual_units)))
    makers = [f"{maker} {' or '.join(ids)}" for maker, ids in by_maker.items()]
    return ", ".join([*makers, "most others 1"])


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
        "Profile": f"{found.profile}, unit {found.unit}",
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
            ("from the battery", found.battery_w, "W"),
            ("to the grid", found.grid_w, "W"),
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
