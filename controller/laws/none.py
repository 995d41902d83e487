"""No control: the node measures and reports, and leaves the device to itself."""

from controller.laws import RELEASED, Law, Proposal, Section, View
from controller.saved_state import saved_as

_LEAVE_ALONE = Proposal(RELEASED)


@saved_as("none")
class NoControl(Law[Section]):
    def step(self, view: View) -> Proposal:
        return _LEAVE_ALONE


LAW = NoControl
