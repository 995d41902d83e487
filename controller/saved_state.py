"""The names under which a recording's checkpoint stores a node's classes and attributes.

These names are a file format. A class may move and an attribute may be renamed, but its stored
name must stay. An attribute that is not declared is configuration: `__init__` builds it again, so
a replay shows the effect of a changed constant. A class that derives an attribute from its state
rebuilds it in a method `after_restore`.
"""

from collections.abc import Callable
from typing import TypeVar

from protocols.device import DeviceInfo, Measurement, Ratings, Setpoint
from protocols.mqtt.messages import CommandResult

T = TypeVar("T", bound=type)

CLASS_BY_NAME: dict[str, type] = {}
NAME_BY_CLASS: dict[type, str] = {}
_ATTRIBUTES: dict[type, dict[str, str]] = {}


def saved_as(name: str, /, **attributes: str) -> Callable[[T], T]:
    """Each keyword is the stored name of the attribute that it gives. A struct needs none."""

    def declare(cls: T) -> T:
        CLASS_BY_NAME[name], NAME_BY_CLASS[cls], _ATTRIBUTES[cls] = cls, name, attributes
        return cls

    return declare


def state_attributes(cls: type) -> dict[str, str]:
    """Each stored name with its attribute, those of the base classes included."""
    return {
        stored: attribute
        for base in reversed(cls.__mro__)
        for stored, attribute in _ATTRIBUTES.get(base, {}).items()
    }


saved_as("command-result")(CommandResult)
saved_as("device")(DeviceInfo)
saved_as("measurement")(Measurement)
saved_as("ratings")(Ratings)
saved_as("setpoint")(Setpoint)
