"""What a node and the coordinator tell each other, each cycle."""

from typing import Annotated, Literal

from msgspec import Meta, Struct

from controller.laws.feedback_opf.rule import Probe, Rule
from controller.saved_state import saved_as
from protocols.files.document import NonNegative, Signed

RISE = 0.1  # of the rating: how far unplanned sun may lift an inverter before it is planned for
ROOM = 0.002  # of the rating: always offered, so that Q never fills the circle and hides more sun
STUCK_FROM = 0.04  # of the rating: a lasting error this large means that the device does not follow

_NAMES_SHOWN = 5
_NonPositive = Annotated[float, Meta(ge=-1e12, le=0)]
_Voltage = Annotated[float, Meta(ge=0.5, le=1.5)]


class Offer(Struct, frozen=True, gc=False, omit_defaults=True):
    """What an inverter can do from here."""

    rating_va: Annotated[float, Meta(gt=0, le=1e12)]
    available_w: Signed  # the P to plan for if it is not curtailed
    curtailable: bool = True
    held: bool = False  # it stands at its limit, so `available_w` is a guess
    charge_w: NonNegative = 0.0  # what its battery can take
    q_min_var: _NonPositive = 0.0
    q_max_var: NonNegative = 0.0
    # By how much the device keeps standing above its setpoints.
    p_error_w: Signed = 0.0
    q_error_var: Signed = 0.0
    # Where Q goes by a power factor: |Q| <= q_per_w x P. The range above is then that at the
    # present P, and this one is the widest.
    q_per_w: Annotated[float, Meta(ge=0, le=1e3)] | None = None
    widest_q_var: tuple[_NonPositive, NonNegative] | None = None
    discharge_w: NonNegative = 0.0  # what its battery can give
    soc_pct: Annotated[float, Meta(ge=0, le=100)] | None = None
    dead_cycles: Annotated[int, Meta(ge=0, le=10_000)] = 0  # how late the device acts
    # Its own reading stands past a hard limit, so the safety gate bars P and Q from going this way.
    blocked: Literal["up", "down"] | None = None

    def q_range_at_full_power_var(self) -> tuple[float, float]:
        return self.widest_q_var or (self.q_min_var, self.q_max_var)


class Report(Struct, frozen=True, gc=False, omit_defaults=True):
    """A meter's P and Q are consumption. A node that would not follow an order offers nothing."""

    voltages_pu: Annotated[tuple[_Voltage, ...], Meta(min_length=1, max_length=3)]
    p_w: Signed
    q_var: Signed
    offer: Offer | None = None
    # A node repeats its report until a slow device has a new reading. This counts those readings.
    reading: Annotated[int, Meta(ge=0, le=2**31)] | None = None
    expected: tuple[Signed, Signed] | None = None  # P and Q until the next of them

    def mark(self, received_s: float) -> float:
        """It changes whenever the report holds a new reading."""
        return received_s if self.reading is None else -1.0 - self.reading


@saved_as("feedback-opf.order")
class Order(Struct, frozen=True, gc=False, omit_defaults=True):
    """Orders are absolute targets, so lost, late or repeated ones cause no drift."""

    q_var: Signed
    p_w: Signed | None = None  # a ceiling; below zero, a battery's target; None sets P free
    p_target_w: NonNegative | None = (
        None  # in place of `p_w`: a battery makes up what the sun lacks
    )
    rule: Rule | None = None  # for when no further order comes
    probe: Probe | None = None  # in place of P and Q, while the coordinator learns the feeder
    stuck_low: bool = False  # the node's reading is stuck below the band, and its voltage is not


def some_names(names: list[str]) -> str:
    """A list short enough for an alarm."""
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")
