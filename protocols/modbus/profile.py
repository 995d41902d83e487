"""A device profile: which registers mean what. docs/reference/profiles.md describes the format."""

from functools import cache
from itertools import combinations
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from msgspec import Meta
from msgspec.structs import replace

from firmware_configs import FOLDER
from protocols.device import Control, DeviceKind
from protocols.errors import FieldError, suggest
from protocols.files.document import Document, Positive
from protocols.files.typed import Section
from protocols.modbus.codec import Address, Register, Table, WordOrder
from protocols.modbus.sunspec.layout import layout

FORMAT = 1
DEFAULT_PROFILE = "sunspec"
_BUILT_IN = FOLDER / "devices"

Pause = Annotated[float, Meta(ge=0, le=60)]
Phases = Annotated[tuple[Register, ...], Meta(max_length=3)]
Rating = Literal[
    "rating_va", "p_max_w", "q_inject_max_var", "q_absorb_max_var", "charge_max_w", "capacity_wh"
]
PercentBase = Literal["rating_va", "p_max_w", "q_max_var", "charge_max_w"]
R = TypeVar("R", bound=Register)


class Fixed(Register, frozen=True, kw_only=True):
    """A register and a value for it."""

    value: float

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scale_factor_at is None and not self.holds(self.value):
            raise FieldError(f"{self.value:g} does not fit a {self.type}", "value")


class Switch(Register, frozen=True):
    enabled: int = 1
    disabled: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.enabled == self.disabled or not all(map(self.holds, (self.enabled, self.disabled))):
            raise FieldError(f"'enabled' and 'disabled' must differ and fit a {self.type}")


class State(Register, frozen=True):
    running: int = 0  # what the plant serves; any value not listed below reads as running
    asleep: tuple[int, ...] = ()
    standby: tuple[int, ...] = ()  # asleep, unless a setpoint of ours may be the cause
    tripped: tuple[int, ...] = ()


class Text(Section, frozen=True):
    address: Address
    size: Annotated[int, Meta(ge=1, le=64)]


Writes = Annotated[tuple[Fixed, ...], Meta(max_length=32)]


class Measurements(Section, frozen=True):
    phase_voltages_v: Phases = ()
    line_voltages_v: Phases = ()  # used when the device gives no phase voltages
    line_to_line_when: Fixed | None = None  # then the "phase" registers hold line voltages
    p_w: Register | None = None
    q_var: Register | None = None
    frequency_hz: Register | None = None
    soc_pct: Register | None = None
    state: State | None = None


class ControlSpec(Section, frozen=True):
    value: Register
    percent_of: PercentBase | None = None
    timer: Register | None = None
    lapses_after_s: Positive | None = None  # a timer that cannot be set
    setup: Writes = ()
    enable: Switch | None = None
    release: Writes = ()
    write_only: bool = False

    def __post_init__(self) -> None:
        if self.value.flash and (self.timer or self.lapses_after_s):
            raise FieldError("a timer needs refreshing, which would wear this flash out", "value")
        written = (self.value, self.timer, self.enable, *self.setup, *self.release)
        if any(register and register.table == "input" for register in written):
            raise FieldError("an input register cannot be written; remove 'table'")
        if any(register and register.scale_factor_at is not None for register in written[1:]):
            raise FieldError("of a control's registers, only 'value' takes 'scale_factor_at'")
        for one, other in combinations(filter(None, (self.value, self.timer, self.enable)), 2):
            if set(one.span) & set(other.span):
                raise FieldError(
                    f"the {one.type} at {one.address} overlaps the {other.type} at {other.address}"
                )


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
    usual_units: tuple[Annotated[int, Meta(ge=0, le=255)], ...] = ()
    sunspec: SunSpecVariant | None = None
    pacing: Pacing = Pacing()
    table: Table = "holding"  # for the registers that are only read
    word_order: WordOrder = "high-first"
    identity: dict[Literal["model", "serial", "version"], Text] = {}  # noqa: RUF012
    measurements: Measurements | None = None
    ratings: dict[Rating, Register | Positive] = {}  # noqa: RUF012
    startup: Writes = ()
    controls: dict[Control, ControlSpec] = {}  # noqa: RUF012

    def __post_init__(self) -> None:
        measured = self.measurements
        if (self.sunspec is None) == (measured is None):
            raise FieldError("give either 'measurements', or 'sunspec: {}' to discover them")
        if measured and not (measured.phase_voltages_v or measured.line_voltages_v):
            raise FieldError("give 'phase_voltages_v' or 'line_voltages_v'", "measurements")
        if self.kind == "meter" and self.controls:
            raise FieldError("a meter has no controls; change 'kind'", "controls")
        for name, control in self.controls.items():
            if name == "voltage" and control.percent_of:
                raise FieldError("a voltage is set in volts", "controls", name, "percent_of")
            switch = control.enable is not None and not control.enable.flash
            if not (switch or control.release) and name != "q" and not control.percent_of:
                message = "nothing lets go of this control; add 'enable' or 'release'"
                raise FieldError(message, "controls", name)
            if name != "p_limit" and name != "voltage" and control.value.type[0] == "u":
                message = f"'{name}' is signed; use an i16, i32 or f32"
                raise FieldError(message, "controls", name, "value")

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
