"""The file format: JSON lines. A header that lets the file stand alone, then the cycles."""

from math import isfinite
from typing import Any

import msgspec
from msgspec import UNSET, Raw, Struct, UnsetType, structs

from controller.node.cycle import Decision, Snapshot
from protocols.device import DeviceInfo, Measurement

FORMAT = 2
SUFFIX = ".jsonl"

encode = msgspec.json.Encoder().encode


class Header(Struct, frozen=True, kw_only=True):
    recording: str = "voltmesh"
    format: int = FORMAT
    versions: dict[str, str]
    boot: str
    after_seq: int  # how many cycles of this boot came before the file
    config: dict[str, Any]
    checkpoint: Any = None  # the core after those cycles; None where there were none
    checkpoint_error: str | None = None


class Cycle(Struct, frozen=True, gc=False):
    """The device is in `device`, where it differs from the line before, and not in `snapshot`."""

    snapshot: Snapshot
    decision: Raw
    device: DeviceInfo | UnsetType | None = UNSET


# Not strict, so that it reads the numbers that `_spelled` wrote as text.
decode_cycle = msgspec.json.Decoder(Cycle, strict=False).decode


def cycle_line(snapshot: Snapshot, decision: Decision, with_device: bool) -> bytes:
    line = {"snapshot": structs.replace(snapshot, device=None), "decision": decision}
    if not (_is_finite(snapshot.measurement) and _is_finite(snapshot.meter)):
        line["snapshot"] = _spelled(msgspec.to_builtins(line["snapshot"]))
    if with_device:
        line["device"] = _spelled(msgspec.to_builtins(snapshot.device))
    return encode(line) + b"\n"


def _is_finite(measured: Measurement | None) -> bool:
    if measured is None:
        return True
    numbers = [value for value in structs.astuple(measured) if isinstance(value, float)]
    return isfinite(sum(numbers, sum(measured.phase_voltages_v)))


def _spelled(value: Any) -> Any:
    """JSON would turn NaN and infinity into null, which the core takes differently."""
    if isinstance(value, dict):
        return {key: _spelled(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_spelled(item) for item in value]
    return repr(value) if isinstance(value, float) and not isfinite(value) else value
