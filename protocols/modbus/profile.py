"""A device profile: which registers mean what. docs/reference/profiles.md describes the format."""

from functools import cache
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Meta
from msgspec.structs import asdict, replace

from firmware_configs import FOLDER
from protocols.device import Control, DeviceKind
from protocols.errors import FieldError, suggest
from protocols.files.document import Document, Positive
from protocols.files.typed import Section
from protocols.modbus.codec import Address, Register, Table, WordOrder
from protocols.modbus.control_spec import ControlSpec as ControlSpec
from protocols.modbus.control_spec import PercentBase as PercentBase
from protocols.modbus.registers import Condition, Settings
from protocols.modbus.registers import Fixed as Fixed
from protocols.modbus.registers import State as State
from protocols.modbus.registers import Switch as Switch
from protocols.modbus.registers import Text as Text
from protocols.modbus.registers import Writes as Writes
from protocols.modbus.sunspec.layout import layout

FORMAT = 1
DEFAULT_PROFILE = "sunspec"
_BUILT_IN = FOLDER / "devices"

Pause = Annotated[float, Meta(ge=0, le=60)]
Phases = Annotated[tuple[Register, ...], Meta(max_length=3)]
Rating = Literal[
    "rating_va", "p_max_w", "q_inject_max_var", "q_absorb_max_var", "charge_max_w", "capacity_wh"
]
BatteryLimit = Literal["discharge_max_w", "soc_min_pct", "soc_max_pct"]
UnitId = Annotated[int, Meta(ge=0, le=255)]
R = TypeVar("R", bound=Register)


class Measurements(Section, frozen=True):
    phase_voltages_v: Phases = ()
    line_voltages_v: Phases = ()  # used when the device gives no phase voltages
    line_to_line_when: Fixed | None = None  # then the "phase" registers hold line voltages
    p_w: Register | None = None
    q_var: Register | None = None
    frequency_hz: Register | None = None
    soc_pct: Register | None = None
    state: State | None = None
    # Each of these three is the sum of its registers.
    phase_p_w: Phases = ()  # in the place of `p_w`
    battery_w: Phases = ()  # discharging is positive
    grid_w: Phases = ()  # export is positive
    charging_when: Fixed | None = None  # for a `battery_w` that has no sign
    frequency_may_be_tenfold: bool = False

    def __post_init__(self) -> None:
        if self.p_w and self.phase_p_w:
            raise FieldError("give either 'p_w' or 'phase_p_w'", "phase_p_w")


class Variant(Section, frozen=True):
    """Readings and controls that replace the profile's own, on the models that match."""

    when: Annotated[tuple[Condition, ...], Meta(min_length=1, max_length=8)]
    measurements: Measurements = Measurements()
    controls: dict[Control, ControlSpec] = {}  # noqa: RUF012


class OtherUnit(Section, frozen=True):
    """A range of addresses that the device serves under another unit id."""

    unit: UnitId
    first: Address
    last: Address

    def __post_init__(self) -> None:
        if self.first > self.last:
            raise FieldError("must not be below 'first'", "last")


class Pacing(Section, frozen=True):
    timeout_s: Annotated[float, Meta(gt=0, le=60)] = 2.0
    request_gap_s: Pause = 0.0
    after_connect_s: Pause = 0.0
    after_write_s: Pause = 0.0
    max_read: Annotated[int, Meta(ge=4, le=125)] = 125
    max_skip: Annotated[int, Meta(ge=0, le=123)] = 0  # unused registers that a read may cross
    one_word_function: Literal[6, 16] = 6


class SunSpecVariant(Section, frozen=True):
    base: Address | None = None
    meter_counts_export: bool = False
    flash: tuple[str, ...] = ()  # point names
    relatch: tuple[Control, ...] = ()  # a new value counts only when the switch goes off and on

    def __post_init__(self) -> None:
        for index, name in enumerate(self.flash):
            known = [point for model in (123, 124, 704) for point in layout(model)]
            if name not in known:
                message = f"'{name}' is not a control point; {suggest(name, known)}"
                raise FieldError(message, "flash", index)


class Profile(Section, frozen=True):
    format: Annotated[int, Meta(ge=1)]
    kind: DeviceKind
    manufacturer: str | None = None
    model: str | None = None
    source: str | None = None
    unconfirmed: tuple[str, ...] = ()
    usual_units: tuple[UnitId, ...] = ()
    sunspec: SunSpecVariant | None = None
    pacing: Pacing = Pacing()
    table: Table = "holding"  # for the registers that are only read
    word_order: WordOrder = "high-first"
    identity: dict[Literal["model", "serial", "version"], Text] = {}  # noqa: RUF012
    measurements: Measurements | None = None
    ratings: dict[Rating, Register | Positive] = {}  # noqa: RUF012
    startup: Settings = ()
    controls: dict[Control, ControlSpec] = {}  # noqa: RUF012
    battery: dict[BatteryLimit, Register | Positive] = {}  # noqa: RUF012
    variants: Annotated[tuple[Variant, ...], Meta(max_length=16)] = ()
    other_units: Annotated[tuple[OtherUnit, ...], Meta(max_length=8)] = ()
    verified: str | None = None  # how, for the manual's table

    def __post_init__(self) -> None:
        measured = self.measurements
        if (self.sunspec is None) == (measured is None):
            raise FieldError("give either 'measurements', or 'sunspec: {}' to discover them")
        if measured and not (measured.phase_voltages_v or measured.line_voltages_v):
            raise FieldError("give 'phase_voltages_v' or 'line_voltages_v'", "measurements")
        if self.kind == "meter" and self.controls:
            raise FieldError("a meter has no controls; change 'kind'", "controls")
        if self.variants and not measured:
            raise FieldError("a SunSpec profile has none; remove them", "variants")
        self._check_controls(self.controls, "controls")
        for index, variant in enumerate(self.variants):
            self._check_controls(variant.controls, "variants", index, "controls")

    def _check_controls(self, controls: dict[Control, ControlSpec], *at: str | int) -> None:
        for name, control in controls.items():
            control.check_as(name, *at, name)
            if control.acts_on == "grid" and not (self.measurements and self.measurements.grid_w):
                raise FieldError("needs the reading 'grid_w'; add it", *at, name, "acts_on")
            if control.q_value and "q" in controls:
                raise FieldError("'q' is a control already; remove one", *at, name, "q_value")

    def main_unit(self, named: int) -> int:
        """The unit id for most registers. Naming one of the others stands for the usual one."""
        is_other = any(other.unit == named for other in self.other_units)
        return self.usual_units[0] if is_other and self.usual_units else named

    def with_variant(self, variant: Variant) -> "Profile":
        given = {key: value for key, value in asdict(variant.measurements).items() if value}
        if given.keys() & {"p_w", "phase_p_w"}:
            given = {"p_w": None, "phase_p_w": ()} | given
        measurements = replace(self.measurements or Measurements(), **given)
        return replace(self, measurements=measurements, controls=self.controls | variant.controls)

    def for_reading(self, register: R) -> R:
        """`register` with the profile's defaults filled in."""
        return replace(self.for_writing(register), table=register.table or self.table)

    def for_writing(self, register: R) -> R:
        return replace(register, word_order=register.word_order or self.word_order)


def built_in_profiles() -> list[str]:
    return sorted(path.stem for path in _BUILT_IN.glob("*.yaml"))


def is_path(name: str) -> bool:
    return "/" in name or "\\" in name or name.lower().endswith((".yaml", ".yml"))


def looks_like_profile(data: dict[str, Any]) -> bool:
    own_keys = {"kind", "measurements", "sunspec", "controls"}
    return bool(own_keys & data.keys()) and not {"device", "node", "grid"} & data.keys()


def read_profile(document: Document) -> Profile:
    document.require_format(FORMAT)
    return document.convert(Profile)


def load_profile(name_or_path: str) -> Profile:
    if is_path(name_or_path):
        return read_profile(Document.read(Path(name_or_path)))
    return _load_built_in(name_or_path)


def variant_for(manufacturer: str | None) -> str:
    """The built-in SunSpec profile that is named after the maker's first word, or the default."""
    words = (manufacturer or "").lower().replace("-", " ").split()
    if words and words[0] in built_in_profiles() and _load_built_in(words[0]).sunspec:
        return words[0]
    return DEFAULT_PROFILE


@cache
def _load_built_in(name: str) -> Profile:
    names = built_in_profiles()
    if name not in names:
        raise FieldError(f"unknown profile '{name}'; {suggest(name, names)}")
    return read_profile(Document.read(_BUILT_IN / f"{name}.yaml"))
