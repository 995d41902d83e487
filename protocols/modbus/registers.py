"""Registers of a profile that mean more than a number: settings, switches, states and texts."""

from typing import Annotated

from msgspec import Meta

from protocols.errors import FieldError
from protocols.files.typed import Section
from protocols.modbus.codec import Address, Register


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


class Setting(Fixed, frozen=True, kw_only=True):
    """A value that prepares a control."""

    fallback: float | None = None  # for models that do not take `value`

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fallback is not None and not self.holds(self.fallback):
            raise FieldError(f"{self.fallback:g} does not fit a {self.type}", "fallback")


class Direction(Register, frozen=True, kw_only=True):
    """It carries the sign of a setpoint whose own register holds only the size."""

    positive: int
    negative: int
    zero: int | None = None  # default: `negative`

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.positive == self.negative or not all(map(self.holds, self.codes)):
            raise FieldError(f"'positive' and 'negative' must differ and fit a {self.type}")

    @property
    def codes(self) -> tuple[int, int, int]:
        """For a setpoint above, below and at zero."""
        return self.positive, self.negative, self.negative if self.zero is None else self.zero


class Condition(Register, frozen=True):
    """A test of one register, made when the device is discovered."""

    one_of: tuple[float, ...] = ()
    none_of: tuple[float, ...] = ()
    between: tuple[float, float] | None = None
    otherwise: str | None = None  # what to tell the user when it fails

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (self.one_of or self.none_of or self.between):
            raise FieldError("give 'one_of', 'none_of' or 'between'")
        if self.between and self.between[0] > self.between[1]:
            raise FieldError("the lower bound comes first", "between")

    def is_met_by(self, value: float) -> bool:
        low, high = self.between or (value, value)
        return (
            low <= value <= high
            and value in (self.one_of or (value,))
            and value not in self.none_of
        )


class State(Register, frozen=True):
    running: int = 0  # what the plant serves; any value not listed below reads as running
    asleep: tuple[int, ...] = ()
    standby: tuple[int, ...] = ()  # asleep, unless a setpoint of ours may be the cause
    tripped: tuple[int, ...] = ()


class Text(Section, frozen=True):
    address: Address
    size: Annotated[int, Meta(ge=1, le=64)]


Writes = Annotated[tuple[Fixed, ...], Meta(max_length=32)]
Settings = Annotated[tuple[Setting, ...], Meta(max_length=32)]
Conditions = Annotated[tuple[Condition, ...], Meta(max_length=8)]
