"""Free loopback ports."""

import random
import socket
from contextlib import ExitStack

from protocols.errors import VoltmeshError

# Below the range that the kernel gives to outgoing connections, which could take a port between
# this check and its use.
_FIRST, _LAST = 10_000, 32_000


def free_ports(count: int) -> int:
    """The first of `count` free ports in a row."""
    for _ in range(100):
        first = random.SystemRandom().randrange(_FIRST, _LAST - count)
        try:
            with ExitStack() as held:
                for port in range(first, first + count):
                    held.enter_context(socket.socket()).bind(("127.0.0.1", port))
        except OSError:
            continue
        return first
    raise VoltmeshError(f"found no {count} free ports in a row on 127.0.0.1")
