"""A grid as people type it, in a scenario or in CSV tables."""

import re
from typing import Annotated, get_args

from msgspec import Meta, field

from protocols.errors import FieldError
from protocols.files.document import NonNegative, Positive, Signed
from protocols.files.typed import Section
from simulator.grid.model import Phase, Windings

Name = Annotated[str, Meta(min_length=1, max_length=200)]
PerUnit = Annotated[float, Meta(ge=0.5, le=1.5)]
Degrees = Annotated[float, Meta(ge=-360, le=360)]
Kilovolts = Annotated[float, Meta(ge=0.001, le=1200)]
Volts = Annotated[float, Meta(ge=1, le=1.2e6)]
Amperes = Annotated[float, Meta(ge=0.001, le=1e9)]
DeadBand = Annotated[float, Meta(gt=0, le=0.5)]
TapDelay = Annotated[float, Meta(ge=0, le=86_400)]


def given_volts(section: "InlineBus | InlineGrid") -> float | None:
    if section.nominal_voltage_kv is None:
        return section.nominal_voltage_v
    if section.nominal_voltage_v is not None:
        raise FieldError("give the voltage once, in kV or in V", "nominal_voltage_v")
    return section.nominal_voltage_kv * 1e3


class InlineBus(Section, frozen=True):
    name: Name
    nominal_voltage_kv: Kilovolts | None = None
    nominal_voltage_v: Volts | None = None

    def __post_init__(self) -> None:
        given_volts(self)


class InlineLine(Section, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    r_ohm: NonNegative | None = None
    x_ohm: Signed | None = None
    c_nf: NonNegative | None = None
    r0_ohm: NonNegative | None = None
    x0_ohm: Signed | None = None
    length_km: NonNegative | None = None
    r_ohm_per_km: NonNegative | None = None
    x_ohm_per_km: Signed | None = None
    c_nf_per_km: NonNegative | None = None
    r0_ohm_per_km: NonNegative | None = None
    x0_ohm_per_km: Signed | None = None
    parallel: Annotated[int, Meta(ge=1, le=100)] = 1
    name: Name | None = None
    in_service: bool = True
    max_current_a: Amperes | None = None  # of one of the `parallel` lines

    def __post_init__(self) -> None:
        for key in ("r_ohm", "x_ohm", "c_nf", "r0_ohm", "x0_ohm"):
            if self.total(key) is None and key in ("r_ohm", "x_ohm"):
                raise FieldError(f"'{key}' is missing; add it, or {key}_per_km with length_km")

    def total(self, key: str) -> float | None:
        """A value for the whole line, whether it was given so or for each kilometre."""
        whole: float | None = getattr(self, key)
        per_km: float | None = getattr(self, f"{key}_per_km")
        if per_km is None:
            return whole
        if whole is not None:
            raise FieldError(f"give {key} or {key}_per_km, not both", key)
        if self.length_km is None:
            raise FieldError("needs length_km; add it", f"{key}_per_km")
        return per_km * self.length_km


class InlineSwitch(Section, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    closed: bool = True
    name: Name | None = None
    max_current_a: Amperes | None = None


class InlineTransformer(Section, frozen=True):
    from_bus: Name = field(name="from")
    to_bus: Name = field(name="to")
    rating_kva: Positive
    from_kv: Kilovolts
    to_kv: Kilovolts
    uk_pct: Annotated[float, Meta(gt=0, le=100)]
    ur_pct: NonNegative = 0.0
    tap_pct: Annotated[float, Meta(ge=-50, le=50)] = 0.0  # extra turns on the `from` side
    vector_group: Name = "Dyn11"
    shift_deg: Degrees | None = None  # by which `to` lags; replaces the group's clock number
    name: Name | None = None
    in_service: bool = True
    # With a setpoint, the tap changer holds the voltage of `regulated_bus`, or else of `to`.
    setpoint_pu: PerUnit | None = None
    deadband_pu: DeadBand | None = None
    delay_s: TapDelay | None = None
    regulated_bus: Name | None = None
    tap_step_pct: Annotated[float, Meta(ge=0.01, le=10)] = 1.25
    tap_min: Annotated[int, Meta(ge=-50, le=50)] = -8
    tap_max: Annotated[int, Meta(ge=-50, le=50)] = 8

    def __post_init__(self) -> None:
        for key in ("deadband_pu", "delay_s", "regulated_bus"):
            if getattr(self, key) is not None and self.setpoint_pu is None:
                raise FieldError("needs setpoint_pu; add it", key)
        if self.tap_step_pct * max(-self.tap_min, self.tap_max) > 50 and self.setpoint_pu:
            raise FieldError("the last tap changes the voltage by over 50%", "tap_step_pct")
        if self.ur_pct > self.uk_pct:
            raise FieldError("is the resistive part of uk_pct, so it must be smaller", "ur_pct")
        if split_vector_group(self.vector_group) is None:
            known = ", ".join(get_args(Windings))
            raise FieldError(f"write one of {known} and a clock number, as Dyn5", "vector_group")


class InlineLoad(Section, frozen=True):
    bus: Name
    p_kw: Signed
    q_kvar: Signed = 0.0
    scaling: NonNegative = 1.0
    phase: Phase | None = None
    name: Name | None = None
    in_service: bool = True
    profile: Name | None = None

    @property
    def power(self) -> complex:
        """In W and var."""
        return complex(self.p_kw, self.q_kvar) * 1e3 * self.scaling


class InlineGenerator(InlineLoad, frozen=True):
    rating_kva: Positive | None = None
    type: Name | None = None  # what drives it, such as PV, wind or CHP


class InlineShunt(Section, frozen=True):
    bus: Name
    q_kvar: Signed  # injected at nominal voltage: a capacitor is positive
    name: Name | None = None
    in_service: bool = True


class InlineSource(Section, frozen=True):
    bus: Name
    voltage_pu: PerUnit = 1.0
    angle_deg: Degrees = 0.0


class InlineGrid(Section, frozen=True):
    """Voltages are line to line. Without `buses`, the lines and transformers name them."""

    nominal_voltage_kv: Kilovolts | None = None
    nominal_voltage_v: Volts | None = None
    frequency_hz: Annotated[float, Meta(ge=1, le=1000)] = 50.0
    source: Name | InlineSource | None = None
    sources: tuple[InlineSource, ...] = ()
    buses: tuple[Name | InlineBus, ...] = ()
    lines: tuple[InlineLine, ...] = ()
    switches: tuple[InlineSwitch, ...] = ()
    transformers: tuple[InlineTransformer, ...] = ()
    loads: tuple[InlineLoad, ...] = ()
    generators: tuple[InlineGenerator, ...] = ()
    shunts: tuple[InlineShunt, ...] = ()

    def __post_init__(self) -> None:
        given_volts(self)
        if self.source is not None and self.sources:
            raise FieldError("give 'source' or 'sources', not both", "sources")


def split_vector_group(text: str) -> tuple[Windings, int] | None:
    """`Dyn5` as its windings and clock number; None if it is not a known group."""
    match = re.fullmatch(r"([a-z]+)(\d|1[01])?", text.strip().lower())
    for windings in get_args(Windings):
        if match and match[1] == windings.lower():
            return windings, int(match[2] or 0)
    return None
