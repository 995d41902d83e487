"""What a replay found: as a JSON document, as text, and cycle by cycle as CSV."""

import json
import math
from collections import Counter
from datetime import UTC, datetime
from typing import Any

from msgspec import structs

from controller.node.cycle import Decision
from controller.recording.replay import Replay, Step
from protocols.device import Setpoint

FORMAT = 1
_SETPOINTS = Setpoint.__struct_fields__
_MEASURED = ("seq", "time", "voltage_pu", "p_w", "q_var")
_SIDES = ("recorded", "replayed")
CSV_COLUMNS = (*_MEASURED, *(f"{side}_{name}" for side in _SIDES for name in ("mode", *_SETPOINTS)))


def csv_row(step: Step) -> list[Any]:
    row = [getattr(step.recorded.telemetry, name) for name in _MEASURED]
    for decision in (step.recorded, step.replayed):
        row += [decision.telemetry.mode, *structs.astuple(decision.setpoint)]
    return row


class _Decisions:
    """One side's cycles in each mode, and the range of each setpoint while it was set."""

    def __init__(self) -> None:
        self._modes: Counter[str] = Counter()
        self._setpoints: dict[str, dict[str, float]] = {}

    def add(self, decision: Decision) -> None:
        self._modes[decision.telemetry.mode] += 1
        for name, value in structs.asdict(decision.setpoint).items():
            if value is not None:
                empty = {"cycles": 0, "min": math.inf, "mean": 0.0, "max": -math.inf}
                seen, value = self._setpoints.setdefault(name, empty), float(value)
                seen["cycles"] += 1
                seen["mean"] += (value - seen["mean"]) / seen["cycles"]
                seen["min"], seen["max"] = min(seen["min"], value), max(seen["max"], value)

    def document(self, law: str) -> dict[str, Any]:
        return {"law": law, "modes": dict(self._modes), "setpoints": self._setpoints}


class Tally:
    def __init__(self) -> None:
        self.cycles = self.differing = 0
        self._first: Step | None = None
        self._recorded, self._replayed = _Decisions(), _Decisions()

    def add(self, step: Step) -> None:
        self.cycles += 1
        self._recorded.add(step.recorded)
        self._replayed.add(step.replayed)
        if step.differences:
            self.differing += 1
            self._first = self._first or step

    def document(self, replay: Replay) -> dict[str, Any]:
        doubts = replay.doubts if self.differing and not replay.is_other else []
        return {
            "format": FORMAT,
            "node": replay.node,
            "cycles": self.cycles,
            "identical": not self.differing,
            "differing_cycles": self.differing,
            "first_difference": _difference(self._first) if self._first else None,
            "recorded": self._recorded.document(replay.recorded_law),
            "replayed": self._replayed.document(replay.replayed_law),
            "notes": replay.notes + doubts,
        }


def _difference(step: Step) -> dict[str, Any]:
    return {
        "file": str(step.path),
        "line": step.line,
        "seq": step.recorded.telemetry.seq,
        "time": step.snapshot.time_s,
        "fields": {
            name: dict(zip(_SIDES, pair, strict=True)) for name, pair in step.differences.items()
        },
    }


def as_text(report: dict[str, Any], is_other: bool) -> str:
    out = [f"{report['node']}, law {report['recorded']['law']}: {report['cycles']:,} cycles"]
    if first := report["first_difference"]:
        out[0] += f", of which {report['differing_cycles']:,} differ"
        when = _calendar(first["time"])
        out += ["", f"The first is cycle {first['seq']}, {when} ({first['file']}:{first['line']})"]
        out += [
            f"  {name}: recorded {json.dumps(pair['recorded'])}, now {json.dumps(pair['replayed'])}"
            for name, pair in first["fields"].items()
        ]
    else:
        out[0] += ", all replayed exactly"
    if is_other:
        for side, verb in zip(_SIDES, ("decided", "would have decided"), strict=True):
            out += ["", f"{report[side]['law']} {verb}", *_decided(report[side])]
        out += ["", "The readings are the recorded ones: they do not answer to the other law."]
    out += [f"Note: {note}" for note in report["notes"]]
    # The names are a file's, and must not send the terminal control codes.
    return "\n".join("".join(filter(str.isprintable, line)) for line in out)


def _decided(side: dict[str, Any]) -> list[str]:
    modes = ", ".join(f"{mode} for {count:,}" for mode, count in side["modes"].items())
    return [f"  mode: {modes} cycles"] + [
        f"  {name}: {seen['min']:.1f} to {seen['max']:.1f}, mean {seen['mean']:.1f}, "
        f"set in {seen['cycles']:,} cycles"
        for name, seen in side["setpoints"].items()
    ]


def _calendar(time_s: float) -> str:
    try:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (ValueError, OverflowError, OSError):
        return "at an unknown time"
