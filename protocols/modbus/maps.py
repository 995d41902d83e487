"""What a device's registers mean, whether a profile says so or SunSpec discovery did."""

import math

from msgspec import Struct
from msgspec.structs import asdict, replace

from protocols.device import Control, DeviceInfo, Ratings
from protocols.hybrid import ActsOn, Hybrid
from protocols.modbus.codec import Register
from protocols.modbus.profile import ControlSpec, Fixed, Measurements, PercentBase, Profile, Switch
from protocols.modbus.registers import Direction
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
        sums = (*self.phase_p_w, *self.battery_w, *self.grid_w)
        voltages = (*self.phase_voltages_v, *self.line_voltages_v)
        return [*voltages, *sums, *filter(None, (*rest, self.charging_when))]

    def without(self, absent: list[Register]) -> "Sensors":
        """The readings that are left on a device which lacks these registers."""
        fields: dict[str, object] = {}
        for name, value in asdict(self).items():
            if isinstance(value, tuple):
                fields[name] = tuple(register for register in value if register not in absent)
            elif value in absent:
                fields[name] = None
        if self.charging_when in absent:
            fields["battery_w"] = ()
        return replace(self, **fields)


class ControlMap(Struct, frozen=True):
    """One way to work one control."""

    value: Register
    # The W, var or V in one unit of `value`, above and below zero. For a power factor, the
    # output at which its Q is stated.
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
    acts_on: ActsOn = "terminal"
    repeats_enable: bool = False  # a new value counts only once the switch is written again
    direction: Direction | None = None
    negative_value: Register | None = None
    q_per_w: float | None = None  # the most var for each W, if `value` is a power factor
    one_write: bool = False
    q_value: Register | None = None

    def registers(self) -> list[Register]:
        """All that are written."""
        values = (self.value, self.negative_value, self.q_value, self.direction)
        singles = (*values, self.enable, self.mode, self.timer)
        return [*filter(None, singles), *self.setup, *self.release]

    @property
    def timed(self) -> bool:
        return self.timer is not None or self.lapses_after_s is not None


class DeviceMap(Struct, frozen=True):
    info: DeviceInfo
    sensors: Sensors
    controls: dict[Control, ControlMap]
    max_skip: int
    found_enabled: tuple[Control, ...] = ()  # always empty; `DeviceInfo.standing` says more
    models: dict[int, Model] = {}  # the device's part of a SunSpec chain
    hybrid: Hybrid | None = None
    notes: tuple[str, ...] = ()  # why a control is missing
    sunspec_base: int = 0

    @property
    def q_base_w(self) -> float | None:
        way = self.controls.get("q")
        return way.unit[0] if way and way.q_per_w else None


def fixed(register: Register, value: float) -> Fixed:
    fields = {name: getattr(register, name) for name in Register.__struct_fields__}
    return Fixed(**fields, value=value)


def neutral(control: Control) -> float:
    """The percentage at which a control asks for nothing."""
    return 100.0 if control == "p_limit" else 0.0


def q_per_w(power_factor: float) -> float:
    """The var that go with each W at this power factor."""
    return math.tan(math.acos(min(abs(power_factor), 1.0)))


def fill_ratings(ratings: Ratings, fallback: Ratings) -> Ratings:
    return replace(fallback, **{k: v for k, v in asdict(ratings).items() if v is not None})


def percent_unit(base: PercentBase, ratings: Ratings) -> tuple[float, float] | None:
    """What 1 % is above and below zero, or None if the rating is not known."""
    if base == "q_max_var":
        inject, absorb = ratings.q_inject_max_var, ratings.q_absorb_max_var
        above, below = inject or absorb, absorb or inject
    else:
        above = below = getattr(ratings, base)
        if base != "charge_max_w" and not above:
            above = below = ratings.rating_va or ratings.p_max_w
    return (above / 100, below / 100) if above and below else None


def power_factor_unit(ratings: Ratings) -> tuple[float, float] | None:
    rating_va = ratings.rating_va or ratings.p_max_w
    return (rating_va, rating_va) if rating_va else None


def unity(power_factor: Register) -> float:
    """The value that gives the register a positive 1."""
    return math.copysign(1.0, power_factor.scale)


def with_q_part(controls: dict[Control, ControlMap]) -> dict[Control, ControlMap]:
    """A Q that shares its request with the P target is a control too."""
    target = controls.get("p_set")
    if target is None or target.q_value is None:
        return controls
    q_part = replace(target, value=target.q_value, unit=(1.0, 1.0), is_percent=False)
    return controls | {"q": replace(q_part, direction=None, acts_on="terminal", release=())}


def profile_sensors(profile: Profile, measurements: Measurements) -> Sensors:
    fields: dict[str, object] = {}
    for name, value in asdict(measurements).items():
        if isinstance(value, tuple):
            fields[name] = tuple(map(profile.for_reading, value))
        else:
            fields[name] = profile.for_reading(value) if isinstance(value, Register) else value
    return Sensors(**fields)  # type: ignore[arg-type]


def profile_control(
    profile: Profile, name: Control, spec: ControlSpec, ratings: Ratings
) -> ControlMap | None:
    """None if the control needs a rating that is not known."""
    unit = percent_unit(spec.percent_of, ratings) if spec.percent_of else (1.0, 1.0)
    value, idle = profile.for_writing(spec.value), neutral(name)
    if spec.lowest_power_factor:
        unit, idle = power_factor_unit(ratings), unity(value)
    elif name == "p_limit" and spec.acts_on == "grid" and not spec.percent_of:
        idle = ratings.rating_va or ratings.p_max_w or 0.0
        unit = unit if idle else None
    if unit is None:
        return None
    release = tuple(map(profile.for_writing, spec.release))
    enable = spec.enable and profile.for_writing(spec.enable)
    if name == "p_set" and enable is not None and enable.flash:
        release += (fixed(enable, enable.disabled),)  # no target asks for nothing
    elif not release and (enable is None or enable.flash):
        release = (fixed(value, idle),)
    return ControlMap(
        value,
        unit,
        is_percent=spec.percent_of is not None,
        timer=spec.timer and profile.for_writing(spec.timer),
        lapses_after_s=spec.lapses_after_s,
        setup=tuple(map(profile.for_writing, profile.startup + spec.setup)),
        enable=enable,
        release=release,
        write_only=spec.write_only,
        acts_on=spec.acts_on,
        direction=spec.direction and profile.for_writing(spec.direction),
        negative_value=spec.negative_value and profile.for_writing(spec.negative_value),
        q_per_w=spec.lowest_power_factor and q_per_w(spec.lowest_power_factor),
        one_write=spec.one_write,
        q_value=spec.q_value and profile.for_writing(spec.q_value),
    )
