"""The one place that imports OpenDSSDirect.py."""

import ctypes
import itertools
import sys


def _pin_environment() -> None:
    """Give the process a copy of its environment that is never freed.

    The engine keeps the address that the environment has while it loads, and reads it again in
    each new thread. The C library frees that memory when a variable is added, and the engine then
    crashes. It never frees an array that is not its own.
    """
    libc = ctypes.CDLL(None)
    environ = ctypes.c_void_p.in_dll(libc, "environ")
    entries = ctypes.cast(environ, ctypes.POINTER(ctypes.c_void_p))
    count = next(at for at in itertools.count() if not entries[at]) + 1
    libc.calloc.restype = ctypes.c_void_p
    copy = libc.calloc(count, ctypes.sizeof(ctypes.c_void_p))
    ctypes.memmove(copy, entries, count * ctypes.sizeof(ctypes.c_void_p))
    environ.value = copy


if sys.platform == "linux":
    _pin_environment()

from opendssdirect import DSSException  # noqa: E402
from opendssdirect.OpenDSSDirect import OpenDSSDirect  # noqa: E402

__all__ = ["DSSException", "OpenDSSDirect"]
