"""The part of the safety gate that keeps a control from being taken past a hard voltage limit.

A control that is taken starts from the reading. These are the cases in which that first setpoint
would itself push the voltage further out.
"""

from collections.abc import Collection

from msgspec.structs import replace

from controller.limits import Envelope
from protocols.device import Control, Measurement, Setpoint

NEAR = 0.01  # of the rating: what a reading may be off by


def not_taken_upward(
    request: Setpoint, previous: Setpoint, measured: Measurement, envelope: Envelope
) -> Setpoint:
    """A device that absorbs more by itself than we may ask for would be raised to our limit."""
    near = NEAR * envelope.rating_va
    if previous.q_var is None and (measured.q_var or 0.0) < envelope.q_min_var - near:
        request = replace(request, q_var=None)
    if previous.p_set_w is None and (measured.p_w or 0.0) < envelope.p_min_w - near:
        request = replace(request, p_set_w=None)
    return request


def not_taken_back(
    request: Setpoint,
    just_released: Collection[Control],
    measured: Measurement,
    standing: Setpoint,
    envelope: Envelope,
    push: tuple[bool, bool],
) -> Setpoint:
    """A late device may still show our old setpoint. Starting from there would bring it back.

    `push` says whether the voltage may be pushed down, and up.
    """

    def is_outward(reading: float | None, released_at: float | None) -> bool:
        gap = 0.0 if reading is None else reading - (released_at or 0.0)
        return abs(gap) > NEAR * envelope.rating_va and not push[gap > 0]

    if "q" in just_released and is_outward(measured.q_var, standing.q_var):
        request = replace(request, q_var=None)
    is_in_doubt = "p_set" in just_released and is_outward(measured.p_w, standing.p_set_w)
    if is_in_doubt and request.p_set_w is not None:
        # A ceiling can only lower the output, whatever the reading.
        limit_w = max(request.p_set_w, 0.0) if "p_limit" in envelope.controls else None
        request = replace(request, p_limit_w=limit_w, p_set_w=None)
    return request
