"""What a node and a coordinator both do with a command: read it, act once, and answer."""

import json
from collections.abc import Callable
from typing import TypeVar

import msgspec

from protocols.mqtt.limits import LimitCommand
from protocols.mqtt.messages import Command, CommandResult, Delivery

_MAX_PAYLOAD_BYTES = 4096
_REMEMBERED_IDS = 1024

C = TypeVar("C", Command, LimitCommand)


def answer_command(
    delivery: Delivery,
    command_type: type[C],
    refusal: str | None,
    answered: dict[str, CommandResult],
    obey: Callable[[C], tuple[bool, str]],
) -> CommandResult | None:
    """`refusal` is why this daemon takes no commands at all. `answered` is kept up to date."""
    payload = delivery.payload
    if not payload:
        return None  # how a retained message is cleared
    if len(payload) > _MAX_PAYLOAD_BYTES:
        return CommandResult(None, False, f"longer than {_MAX_PAYLOAD_BYTES} bytes")
    try:
        command = msgspec.json.decode(payload, type=command_type)
    except (ValueError, RecursionError) as error:
        return CommandResult(_id_of(payload), False, refusal or f"not valid: {error}")
    if refusal or delivery.retained:
        reason = refusal or "a retained command is never obeyed; send it without retain"
        return CommandResult(command.id, False, reason)
    if command.id not in answered:
        answered[command.id] = CommandResult(command.id, *obey(command))
        if len(answered) > _REMEMBERED_IDS:
            del answered[next(iter(answered))]
    return answered[command.id]


def _id_of(payload: bytes) -> str | None:
    """Read leniently: whoever sent NaN is waiting for an answer under their id, too."""
    try:
        found = json.loads(payload)["id"]
    except (ValueError, RecursionError, TypeError, KeyError):
        return None
    return found[:128] if isinstance(found, str) and found.isprintable() else None
