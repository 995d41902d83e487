"""The child process in which OpenDSS first runs a script. See load.py.

It reads the commands from standard input and writes the circuit, or a message, to standard
output. It writes the number of each command to standard error, so that a crash can be placed.
"""

import os
import re
import sys
from contextlib import suppress

import msgspec

MAX_MEMORY_BYTES = 2 * 2**30


def _confine() -> None:
    if sys.platform == "win32":
        return
    import resource

    limits = {
        resource.RLIMIT_CPU: int(sys.argv[1]),
        resource.RLIMIT_AS: MAX_MEMORY_BYTES,
        resource.RLIMIT_FSIZE: 0,
        resource.RLIMIT_CORE: 0,
    }
    for kind, most in limits.items():
        with suppress(ValueError, OSError):  # it is lower already, or this system lacks it
            resource.setrlimit(kind, (most, most))


def _begins(index: int) -> None:
    os.write(2, b"\n#%d" % index)


def main() -> None:
    _confine()
    sys.modules["pandas"] = None  # type: ignore[assignment]  # it would double the time to start
    from simulator.opendss import engine
    from simulator.opendss.library import DSSException
    from simulator.opendss.survey import survey

    commands, shapes = msgspec.msgpack.decode(sys.stdin.buffer.read())
    dss = engine.borrow(main)
    answer: object
    try:
        engine.run(dss, commands, _begins)
        _begins(len(commands))
        answer = survey(dss, tuple(commands), shapes)
    except DSSException as error:
        lines = re.split(r"Error Description:|Probable Cause:", str(error.args[1]))
        answer = lines[min(1, len(lines) - 1)].strip().partition("\n")[0].strip()[:300]
    sys.stdout.buffer.write(msgspec.msgpack.encode(answer))


if __name__ == "__main__":
    main()
