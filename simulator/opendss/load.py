"""From a .dss file to a circuit that OpenDSS is known to build.

Even allowed commands can crash OpenDSS or keep it busy for ever. So they first run in a child
process with limits on time and memory. Only a script that passes there runs in this process.
"""

import importlib.util
import math
import os
import re
import subprocess
import sys
import time
from functools import lru_cache
from pathlib import Path

import msgspec
from msgspec.structs import replace

from protocols.errors import InputError
from simulator.opendss import trial
from simulator.opendss.circuit import Circuit, ShapeKind
from simulator.opendss.reader import Script, read_script

# The limit grows with the script. The IEEE 8500-node feeder needs about a twentieth of its own.
LEAST_CPU_S = 8
_MOST_CPU_S = 60
_BYTES_PER_CPU_S = 100_000
_MAX_WAIT = 6  # times the limit on CPU time, for a machine that is busy


def load_circuit(path: Path, shapes: ShapeKind | None = None) -> Circuit:
    """`shapes` says which of the file's load shapes to read. Raises InputError."""
    if importlib.util.find_spec("opendssdirect") is None:
        raise ModuleNotFoundError("No module named 'opendssdirect'", name="opendssdirect")
    return _try(path, read_script(path), shapes)


@lru_cache(maxsize=2)  # a sweep loads the same feeder for each run
def _try(path: Path, script: Script, shapes: ShapeKind | None) -> Circuit:
    size = sum(map(len, script.commands))
    most_s = min(LEAST_CPU_S + size // _BYTES_PER_CPU_S, _MOST_CPU_S)
    began_s = time.monotonic()
    try:
        done = subprocess.run(
            # -P keeps the working folder, which may be the feeder's, off the child's import path.
            [sys.executable, "-P", "-B", "-m", trial.__name__, str(most_s)],
            input=msgspec.msgpack.encode((script.commands, shapes)),
            capture_output=True,
            timeout=_MAX_WAIT * most_s,
            env=_environment(),
            check=False,
        )
        output, progress = done.stdout if done.returncode == 0 else b"", done.stderr
    except subprocess.TimeoutExpired as error:
        output, progress = b"", error.stderr or b""
    begun = re.findall(rb"\n#(\d+)", progress)
    if not begun:
        reason = progress.decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(
            f"{path}: OpenDSS did not start ({reason}); install voltmesh[opendss] anew"
        )
    place = (*script.places, str(path))[int(begun[-1])]
    if not output:
        is_slow = time.monotonic() - began_s >= most_s
        what = f"took more than {most_s} s" if is_slow else "failed"
        doing = "to solve the circuit" if place == str(path) else "here"
        raise InputError(f"{place}: OpenDSS {what} {doing}; check the counts and values")
    answer: Circuit | str = msgspec.msgpack.decode(output, type=Circuit | str)
    if isinstance(answer, str):
        named = re.search(r'(\w+)(?: "|\.)([^\s":]+)', answer)
        if named and place == str(path):
            place = _definition(script, f"{named[1]}.{named[2]}") or place
        raise InputError(f"{place}: OpenDSS says: {answer}")
    _check_values(path, script, answer)
    grid = replace(answer.grid, notes=(*script.notes, *answer.grid.notes))
    return replace(answer, commands=script.commands + answer.commands, grid=grid)


def _environment() -> dict[str, str]:
    packages = str(Path(__file__).parents[2])
    paths = os.pathsep.join(filter(None, [packages, os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}


def _definition(script: Script, element: str) -> str | None:
    """Where that element is defined."""
    pattern = re.compile(rf"new \W?{re.escape(element)}(?:\W? |\W?$)", re.IGNORECASE)
    places = zip(script.commands, script.places, strict=True)
    return next((place for command, place in places if pattern.match(command)), None)


def _check_values(path: Path, script: Script, circuit: Circuit) -> None:
    """OpenDSS takes `nan` and `inf` for numbers, and a battery may have no size."""
    grid = circuit.grid
    draws = [*circuit.loads, *circuit.generators.values()]
    powers = zip(draws, (*grid.loads, *grid.generators), strict=True)
    values = [(draw.element, item.p_w + item.q_var) for draw, item in powers]
    values += [(circuit.branches[item.name], item.r_ohm + item.x_ohm) for item in grid.branches]
    wrong = [(name, "a value that is no number") for name, x in values if not math.isfinite(x)]
    wrong += [
        (draw.element, "no kWhRated or no kWRated")
        for draw in draws
        if draw.battery and not min(draw.battery["capacity_kwh"], draw.battery["power_kw"]) > 0
    ]
    if wrong:
        element, what = wrong[0]
        raise InputError(
            f"{_definition(script, element) or path}: {element} has {what}; correct it"
        )
