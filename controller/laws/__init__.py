"""The control laws. A module or package here whose name is a law's kind exports it as `LAW`.

A user's own law needs only the names that this package exports.
"""

from controller.laws.base import (
    CoordinatorContext,
    CoordinatorLaw,
    CoordinatorView,
    Derived,
    Heard,
    Law,
    NodeContext,
    Orders,
    Proposal,
    SiteLimits,
    Store,
    View,
)
from controller.laws.feeder import Feeder
from protocols.device import RELEASED, Setpoint
from protocols.errors import FieldError
from protocols.files.typed import Section

__all__ = [
    "RELEASED",
    "CoordinatorContext",
    "CoordinatorLaw",
    "CoordinatorView",
    "Derived",
    "Feeder",
    "FieldError",
    "Heard",
    "Law",
    "NodeContext",
    "Orders",
    "Proposal",
    "Section",
    "Setpoint",
    "SiteLimits",
    "Store",
    "View",
]
