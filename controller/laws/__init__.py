"""The control laws. A module or package here whose name is a law's kind exports it as `LAW`.

A user's own law needs only the names that this package exports.
"""

from controller.laws.base import Derived, Heard, Law, NodeContext, Proposal, View
from controller.laws.coordination import (
    CoordinatorContext,
    CoordinatorLaw,
    CoordinatorView,
    Orders,
    Store,
)
from controller.laws.feeder import Feeder
from protocols.device import RELEASED, Setpoint
from protocols.files.typed import Section

__all__ = [
    "RELEASED",
    "CoordinatorContext",
    "CoordinatorLaw",
    "CoordinatorView",
    "Derived",
    "Feeder",
    "Heard",
    "Law",
    "NodeContext",
    "Orders",
    "Proposal",
    "Section",
    "Setpoint",
    "Store",
    "View",
]
