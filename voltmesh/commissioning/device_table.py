"""The manual's table of devices, made from the built-in profiles.

`python -m voltmesh.commissioning.device_table docs/reference/devices.md` updates the page.
"""

import re
import sys
from pathlib import Path

from protocols.device import Control
from protocols.modbus.profile import ControlSpec, Profile, built_in_profiles, load_profile

_HEADINGS = ("device", "profile", "usual unit", "readings", "controls", "timer", "verified by")
_NAMES: dict[Control, str] = {"p_limit": "P limit", "p_set": "P", "q": "Q", "voltage": "voltage"}
_PLACES = {"terminal": "", "battery": " at the battery", "grid": " at the grid connection"}
_OLD_TABLE = re.compile(r"^\| device \| profile \|.*\n(?:\|.*\n)*", re.MULTILINE)


def device_table() -> str:
    rows: list[tuple[str, ...]] = [_HEADINGS, ("---",) * len(_HEADINGS)]
    rows += [_row(name, load_profile(name)) for name in built_in_profiles()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)


def _row(name: str, profile: Profile) -> tuple[str, ...]:
    unnamed = "any SunSpec device" if profile.sunspec else f"DC {name.removeprefix('dc-')}"
    controls = [_control(control, spec) for control, spec in profile.controls.items()]
    timed = [_NAMES[c] for c, spec in profile.controls.items() if spec.timer or spec.lapses_after_s]
    timer = ", ".join(timed) or ("none" if controls else "")
    if profile.sunspec is not None and not controls:
        controls, timer = ["discovered"], "if it has one"
    return (
        " ".join(filter(None, (profile.manufacturer, profile.model))) or unnamed,
        f"`{name}`",
        ", ".join(map(str, profile.usual_units)) or "1",
        _readings(profile),
        ", ".join(controls) or "none",
        timer,
        profile.verified or "",
    )


def _readings(profile: Profile) -> str:
    if (given := profile.measurements) is None:
        return "discovered"
    readings = {
        "V": True,
        "P": given.p_w or given.phase_p_w,
        "Q": given.q_var,
        "f": given.frequency_hz,
        "charge": given.soc_pct,
        "battery P": given.battery_w,
        "grid P": given.grid_w,
        "state": given.state,
    }
    return ", ".join(name for name, is_read in readings.items() if is_read)


def _control(control: Control, spec: ControlSpec) -> str:
    name = "power factor" if spec.lowest_power_factor else _NAMES[control]
    extras = (" with Q" if spec.q_value else "") + (" (flash)" if spec.value.flash else "")
    return name + _PLACES[spec.acts_on] + extras


if __name__ == "__main__":
    page = Path(sys.argv[1])
    page.write_text(_OLD_TABLE.sub(lambda _: device_table(), page.read_text(), count=1))
