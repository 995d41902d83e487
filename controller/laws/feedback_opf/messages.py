"""What a node and the coordinator tell each other, each cycle."""

from typing import Annotated

from msgspec import Meta, Struct

from controller.saved_state import saved_as
from protocols.files.document import NonNegative, Signed

RISE = 0.1  # of the rating: how far unplanned sun may lift an inverter before it is planned for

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


class Report(Struct, frozen=True, gc=False, omit_defaults=True):
    """A meter's P and Q are consumption. A node that would not follow an order offers nothing."""

    voltages_pu: Annotated[tuple[_Voltage, ...], Meta(min_length=1, max_length=3)]
    p_w: Signed
    q_var: Signed
    offer: Offer | None = None


@saved_as("feedback-opf.order")
class Order(Struct, frozen=True, gc=False, omit_defaults=True):
    """Where to go, not how far: one that is lost, late or repeated adds up to nothing."""

    q_var: Signed
    p_w: Signed | None = None  # a ceiling; below zero, a battery's target; None sets P free
