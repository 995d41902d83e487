"""What a device's registers mean, whether a profile says so or SunSpec discovery did."""

import math

from msgspec import Struct
from msgspec.structs import asdict, replace

from protocols.device import Control, DeviceInfo, Ratings
from protocols.modbus.codec import Register
from protocols.modbus.profile import ControlSpec, Fixed, Measurements, PercentBase, Profile, Switch
from protocols.modbus.sunspec.layout import Model

ROOT_3 = math.sqrt(3)


class Sensors(Measurements, frozen=True):
    mean_voltage_v: Register | None = None  # line to neutral, where no phase is given
    # Line over phase voltage. None: a lone line voltage is a single-phase unit's terminal.
    line_ratio: float | None = None
    connected: Register | None = None

    def registers(self) -> list[Register]:
        singles = (self.p_w, self.q_var, self.frequency_hz, self.soc_pct, self.state)
        rest = (*singles, self.mean_voltage_v, self.connected, self.line_to_line_when)
        return [*self.phase_voltages_v, *self.line_voltages_v, *filter(None, rest)]


class ControlMap(Struct, frozen=True):
    """One way to work one control."""

    value: Register
    # The W, var or V in one unit of `value`, above and below zero.
    unit: tuple[float, float] = (1.0, 1.0)
    is_percent: bool = False
    live_base: Register | None = None  # holds 100 %, where that moves
    mirrored: bool = False  # the next register takes the negative: a window of no width
    mode: Fixed | None = None  # selects this way among the device's others
    timer: Register | None = None
    lapses_after_s: float | None = None
    setup: tuple[Fixed, ...] = ()
    enable: Switch | None = None
    relatch: bool = False
    release: tuple[Fixed, ...] = ()
    write_only: bool = False

    @property
    def timed(self) -> bool:
        return self.timer is not None or self.lapses_after_s is not None


class DeviceMap(Struct, frozen=True):
    info: DeviceInfo
    sensors: Sensors
    controls: dict[Control, ControlMap]
    max_skip: int
    found_enabled: tuple[Control, ...] = ()  # switched on at discovery, with no timer to end it
    models: dict[int, Model] = {}  # the device's part of a SunSpec chain


def fixed(register: Register, value: float) -> Fixed:
    fields = {name: getattr(register, name) for name in Register.__struct_fields__}
    return Fixed(**fields, value=value)


def neutral(control: Control) -> float:
    """The percentage at which a control asks for nothing."""
    return 100.0 if control == "p_limit" else 0.0


def fill_ratings(ratings: Ratings, fallback: Ratings) -> Ratings:
    return replace(fallback, **{k: v for k, v in asdict(ratings).items() if v is not None})


def percent_unit(base: PercentBase, ratings: Ratings) -> tuple[float, float] | None:
    """What 1 % is above and below zero, or None if the rating is not known."""
    if base == "q_max_var":
        inject, absorb = ratings.q_inject_max_var, ratings.q_absorb_max_var
        above, below = inject or absorb, absorb or inject
    else:
        above = below = getattr(ratings, base)
        if base == "p_max_w" and not above:
            above = below = ratings.rating_va
    return (above / 100, below / 100) if above and below else None


def profile_sensors(profile: Profile, measurements: Measurements) -> Sensors:
    fields = {}
    for name, value in asdict(measurements).items():
        if isinstance(value, tuple):
            fields[name] = tuple(map(profile.for_reading, value))
        elif value is not None:
            fields[name] = profile.for_reading(value)
    return Sensors(**fields)  # type: ignore[arg-type]


def profile_control(
    profile: Profile, name: Control, spec: ControlSpec, ratings: Ratings
) -> ControlMap | None:
    """None if the control is a percentage of a rating that is not known."""
    unit = percent_unit(spec.percent_of, ratings) if spec.percent_of else (1.0, 1.0)
    if unit is None:
        return None
    value = profile.for_writing(spec.value)
    release = tuple(map(profile.for_writing, spec.release))
    if not release and (spec.enable is None or spec.enable.flash):
        release = (fixed(value, neutral(name)),)
    return ControlMap(
        value,
        unit,
        is_percent=spec.percent_of is not None,
        timer=spec.timer and profile.for_writing(spec.timer),
        lapses_after_s=spec.lapses_after_s,
        setup=tuple(map(profile.for_writing, profile.startup + spec.setup)),
        enable=spec.enable and profile.for_writing(spec.enable),
        release=release,
        write_only=spec.write_only,
    )
