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

_MAX_WAIT = 6  # times the limit on CPU time, for a machine that is busy


def load_circuit(path: Path, shapes: ShapeKind | None = None) -> Circuit:
    """`shapes` says which of the file's load shapes to read. Raises InputError."""
    if importlib.util.find_spec("opendssdirect") is None:
        raise ModuleNotFoundError("No module named 'opendssdirect'", name="opendssdirect")
    return _try(path, read_script(path), shapes)


@lru_cache(maxsize=2)  # a sweep loads the same feeder for each run
def _try(path: Path, script: Script, shapes: ShapeKind | None) -> Circuit:
    began_s = time.monotonic()
    try:
        done = subprocess.run(
            # -P keeps the working folder, which may be the feeder's, off the child's import path.
            [sys.executable, "-P", "-B", "-m", trial.__name__, str(trial.MAX_CPU_S)],
            input=msgspec.msgpack.encode((script.commands, shapes)),
            capture_output=True,
            timeout=_MAX_WAIT * trial.MAX_CPU_S,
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
        is_slow = time.monotonic() - began_s >= trial.MAX_CPU_S
        what = f"took more than {trial.MAX_CPU_S} s" if is_slow else "failed"
        doing = "to solve the circuit" if place == str(path) else "here"
        raise InputError(f"{place}: OpenDSS {what} {doing}; check the counts and values")
    answer: Circuit | str = msgspec.msgpack.decode(output, type=Circuit | str)
    if isinstance(answer, str):
        raise InputError(f"{place}: OpenDSS says: {answer}")
    _check_numbers(path, answer)
    grid = replace(answer.grid, notes=(*script.notes, *answer.grid.notes))
    return replace(answer, commands=script.commands + answer.commands, grid=grid)


def _environment() -> dict[str, str]:
    packages = str(Path(__file__).parents[2])
    paths = os.pathsep.join(filter(None, [packages, os.environ.get("PYTHONPATH")]))
    return {**os.environ, "PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"}


def _check_numbers(path: Path, circuit: Circuit) -> None:
    """OpenDSS takes `nan` and `inf` for numbers."""
    grid = circuit.grid
    values = [(item.name, item.p_w + item.q_var) for item in (*grid.loads, *grid.generators)]
    values += [(item.name, item.r_ohm + item.x_ohm) for item in grid.branches]
    for name, value in values:
        if not math.isfinite(value):
            raise InputError(f"{path}: '{name}' has a value that is no finite number; correct it")
