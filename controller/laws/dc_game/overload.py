"""Whether a converter keeps to its power limits by itself."""

from controller.laws import View
from controller.saved_state import saved_as

_MARGIN = 0.02  # of the rating


@saved_as("dc-game.overload", was_overloaded="_was_overloaded")
class OverloadWatch:
    """A converter that limits its own power does so faster than any setpoint could.

    One that is seen past its limits does not, or the node file is tighter than its nameplate. From
    then on the voltage setpoint has to keep them.
    """

    def __init__(self) -> None:
        self._was_overloaded = False

    def needs_capping(self, view: View) -> bool:
        envelope = view.envelope
        excess_w = max(view.p_w - envelope.p_max_w, envelope.p_min_w - view.p_w)
        self._was_overloaded |= excess_w > _MARGIN * envelope.rating_va
        return self._was_overloaded
