"""What goes over the wire. Times are lengths, so no two clocks have to agree."""

from typing import Annotated

from msgspec import Meta, Struct

from controller.saved_state import saved_as
from protocols.files.document import Signed


class Output(Struct, frozen=True, gc=False):
    """From a node."""

    p_w: Signed
    q_var: Signed | None
    voltage_pu: Annotated[float, Meta(ge=0, le=2)]
    follows: bool  # false in fallback, manual and paused: the others must work round it


@saved_as("schedule.leg")
class Leg(Struct, frozen=True, gc=False):
    """One period of a unit's plan. It ends `ends_in_s` after the message arrives."""

    ends_in_s: Annotated[float, Meta(ge=0, le=2 * 86_400)]
    base_w: Signed | None = None  # None for a unit that is not dispatched


@saved_as("schedule.order")
class Order(Struct, frozen=True, gc=False):
    """From the coordinator: this period and the next, and the setpoints after redispatch."""

    legs: Annotated[tuple[Leg, ...], Meta(max_length=2)] = ()  # none outside the plan's time
    p_w: Signed | None = None
    q_var: Signed | None = None
