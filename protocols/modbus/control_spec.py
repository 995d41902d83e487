"""One entry under a profile's `controls:`, and the rules that keep it safe to write."""

from itertools import combinations, pairwise
from typing import Annotated, Literal

from msgspec import Meta

from protocols.device import Control
from protocols.errors import FieldError
from protocols.files.document import Positive
from protocols.files.typed import Section
from protocols.hybrid import ActsOn
from protocols.modbus.codec import Register
from protocols.modbus.registers import Conditions, Direction, Settings, Switch, Writes

PercentBase = Literal["rating_va", "p_max_w", "q_max_var", "charge_max_w"]


class ControlSpec(Section, frozen=True):
    value: Register
    percent_of: PercentBase | None = None
    timer: Register | None = None
    lapses_after_s: Positive | None = None  # a timer that cannot be set
    setup: Settings = ()
    enable: Switch | None = None
    release: Writes = ()
    write_only: bool = False
    acts_on: ActsOn = "terminal"
    direction: Direction | None = None
    negative_value: Register | None = None  # takes the size of a negative setpoint
    lowest_power_factor: Annotated[float, Meta(ge=0.1, lt=1)] | None = None  # `value` is one
    one_write: bool = False  # `enable`, `setup`, the values and `timer` go in one request
    q_value: Register | None = None  # Q in var, as a part of that request
    idle_value_at: Register | None = None  # holds what `value` goes back to on release
    lapse_time_at: Register | None = None  # a timer that the site sets, and that is only read
    only_when: Conditions = ()

    def __post_init__(self) -> None:
        # A battery's timer is restarted by its command, so its power need not be written again.
        command = self.direction or (self.enable if self.acts_on == "battery" else None)
        refreshed = command or self.value
        if refreshed.flash and (self.timer or self.lapses_after_s):
            raise FieldError("a timer needs refreshing, which would wear this flash out", "value")
        own = (
            self.value,
            self.timer,
            self.enable,
            self.direction,
            self.negative_value,
            self.q_value,
        )
        written = (*own, *self.setup, *self.release)
        if any(register and register.table == "input" for register in written):
            raise FieldError("an input register cannot be written; remove 'table'")
        if any(register and register.scale_factor_at is not None for register in written[1:]):
            raise FieldError("of a control's registers, only 'value' takes 'scale_factor_at'")
        for one, other in combinations(filter(None, own), 2):
            if set(one.span) & set(other.span):
                raise FieldError(
                    f"the {one.type} at {one.address} overlaps the {other.type} at {other.address}"
                )
        if self.negative_value and not self.direction:
            raise FieldError("add 'direction', to say which of the two counts", "negative_value")
        if self.lowest_power_factor and self.percent_of:
            raise FieldError("a power factor is no percentage; remove it", "percent_of")
        if self.q_value and not self.one_write:
            raise FieldError("needs 'one_write: true'; or make 'q' a control of its own", "q_value")
        if self.one_write:
            self._check_one_write([*filter(None, own), *self.setup])

    def _check_one_write(self, fields: list[Register]) -> None:
        if self.enable is None or self.negative_value or any(field.flash for field in fields):
            message = "needs 'enable', and takes neither 'negative_value' nor a flash register"
            raise FieldError(message, "one_write")
        for one, other in pairwise(sorted(fields, key=lambda field: field.address)):
            if one.span.stop != other.address:
                message = f"register {other.address} does not follow {one.address} directly"
                raise FieldError(f"{message}; fill a gap with 'setup'", "one_write")

    def check_as(self, name: Control, *at: str | int) -> None:
        """The rules that depend on which control this is."""
        if name == "voltage" and self.percent_of:
            raise FieldError("a voltage is set in volts", *at, "percent_of")
        for key, is_given, allowed in (
            ("acts_on", self.acts_on == "battery", ("p_set",)),
            ("acts_on", self.acts_on == "grid", ("p_set", "p_limit")),
            ("direction", self.direction, ("p_set", "q")),
            ("lowest_power_factor", self.lowest_power_factor, ("q",)),
            ("q_value", self.q_value, ("p_set",)),
        ):
            if is_given and name not in allowed:
                raise FieldError(f"this is only for {' or '.join(allowed)}", *at, key)
        has_switch = self.enable is not None and (not self.enable.flash or name == "p_set")
        has_neutral = name == "q" or (self.percent_of and self.acts_on == "terminal")
        has_neutral = has_neutral or (name == "p_limit" and self.acts_on == "grid")
        if not (has_switch or has_neutral or self.release or self.idle_value_at):
            raise FieldError("nothing releases this control; add 'enable' or 'release'", *at)
        if name in ("p_set", "q") and self.value.type[0] == "u" and not self.direction:
            message = f"'{name}' is signed; use an i16, i32 or f32, or add 'direction'"
            raise FieldError(message, *at, "value")
