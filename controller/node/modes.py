"""The node's modes, as one transition table.

Each cycle the core names its situation: the first of `Situation` that holds. The table gives
the next mode. Two entries depend on the present mode: an inverter that vanishes while asleep is
still asleep, and a law that has just recovered has to prove itself before it gets control back.
"""

from enum import StrEnum

from protocols.mqtt.messages import Mode


class Situation(StrEnum):
    DEVICE_SILENT = "device silent"
    DEVICE_ASLEEP = "device asleep"
    BAD_READINGS = "bad readings"
    PAUSE_ORDERED = "pause ordered"
    SETPOINT_ORDERED = "setpoint ordered"
    LAW_UNABLE = "law unable"
    LAW_RECOVERING = "law recovering"
    LAW_ABLE = "law able"


INITIAL: Mode = "no-device"

# Situation: the next mode, and the present modes that lead elsewhere.
TRANSITIONS: dict[Situation, tuple[Mode, dict[Mode, Mode]]] = {
    Situation.DEVICE_SILENT: ("no-device", {"asleep": "asleep"}),
    Situation.DEVICE_ASLEEP: ("asleep", {}),
    Situation.BAD_READINGS: ("no-device", {}),
    Situation.PAUSE_ORDERED: ("paused", {}),
    Situation.SETPOINT_ORDERED: ("manual", {}),
    Situation.LAW_UNABLE: ("fallback", {}),
    Situation.LAW_RECOVERING: ("active", {"fallback": "fallback"}),
    Situation.LAW_ABLE: ("active", {}),
}


def next_mode(mode: Mode, situation: Situation) -> Mode:
    usual, exceptions = TRANSITIONS[situation]
    return exceptions.get(mode, usual)
