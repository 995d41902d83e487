"""The local rule: as the coordinator sends it with each order, and as a node's file holds it."""

from typing import Annotated

from msgspec import Meta, Struct

from controller.laws import Section
from controller.saved_state import saved_as
from protocols.files.document import NonNegative, Signed

# A rule aims this far inside the band: a bus between two inverters can stand a little above both.
INSIDE_PU = 0.0015
LARGEST_PROBE = 0.15  # of the rating

_Voltage = Annotated[float, Meta(ge=0.4, le=1.6)]


class FixedRule(Section, frozen=True):
    """For when there is no rule from the coordinator. The shares count on no load at all."""

    margin_pu: Annotated[float, Meta(ge=0, le=0.1)] = 0.0  # kept from both edges of the band
    share_kw: NonNegative | None = None  # of the export limit
    share_kva: NonNegative | None = None  # of the cables and transformers that it feeds
    q_reach: Annotated[float, Meta(ge=0, le=1)] = 0.44  # the most Q that it uses, over its rating


@saved_as("feedback-opf.rule")
class Rule(Struct, frozen=True, gc=False, omit_defaults=True):
    """For `for_s` seconds after its arrival, it replaces the fixed rule."""

    for_s: NonNegative
    high_pu: _Voltage  # P is cut to keep the highest phase below this
    point: tuple[_Voltage, Signed] | None = None  # the voltage and Q around which Q droops
    p_max_w: NonNegative | None = None
    s_max_va: NonNegative | None = None
    # Where the shares count on the present load: a voltage, and the P that is safe without that
    # load. A higher voltage suggests that the load has gone, so P is cut as far as this.
    guard: tuple[_Voltage, NonNegative] | None = None
    # Its share of the operators' caps, which outlast the rule: from how many seconds on, and the P.
    later: Annotated[tuple[tuple[NonNegative, NonNegative | None], ...], Meta(max_length=8)] = ()


@saved_as("feedback-opf.probe")
class Probe(Struct, frozen=True, gc=False):
    """While the coordinator learns: a step away from the local rule, in shares of the rating."""

    p: Annotated[float, Meta(ge=-LARGEST_PROBE, le=0)] = 0.0
    q: Annotated[float, Meta(ge=-LARGEST_PROBE, le=LARGEST_PROBE)] = 0.0


def telling_phase_pu(phases_pu: tuple[float, ...], band_pu: tuple[float, float]) -> float:
    """The voltage that Q answers to: the phase nearest to an edge of the band.

    Where the phases straddle the middle of the band, it passes smoothly from one to the other.
    """
    middle_pu = (band_pu[0] + band_pu[1]) / 2
    return max(*phases_pu, middle_pu) + min(*phases_pu, middle_pu) - middle_pu
