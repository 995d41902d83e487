"""Values with no parts to walk, as JSON and back. numpy's are known without importing numpy."""

import base64
import datetime
import sys
from array import array
from collections.abc import Callable
from typing import Any

_NUMERIC_KINDS = "biufc"  # an array of objects would be raw pointers


def _text(raw: bytes | bytearray) -> str:
    return base64.b64encode(raw).decode()


_CODECS: dict[type, tuple[Callable[[Any], Any], Callable[[Any], Any]]] = {
    float: (repr, float),  # only those that JSON lacks come here
    complex: (repr, complex),
    bytes: (_text, base64.b64decode),
    bytearray: (_text, lambda text: bytearray(base64.b64decode(text))),
    range: (lambda span: [span.start, span.stop, span.step], lambda ends: range(*ends)),
    array: (
        lambda items: [items.typecode, _text(items.tobytes())],
        lambda saved: array(saved[0], base64.b64decode(saved[1])),
    ),
    datetime.timedelta: (
        lambda span: [span.days, span.seconds, span.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
}
_LOADERS = {cls.__name__: load for cls, (_, load) in _CODECS.items()}


def dump(value: Any) -> list[Any] | None:
    """None for a value of another kind."""
    if codec := _CODECS.get(type(value)):
        return [type(value).__name__, codec[0](value)]
    numpy = sys.modules.get("numpy")
    if numpy is None:
        return None
    is_scalar = isinstance(value, numpy.generic)
    if (is_scalar or type(value) is numpy.ndarray) and value.dtype.kind in _NUMERIC_KINDS:
        # The layout decides the order of a sum, and so its last digit.
        order = "F" if value.flags.f_contiguous else "C"
        shape = None if is_scalar else value.shape
        return ["numpy", [value.dtype.str, shape, order, _text(value.tobytes(order))]]
    return None


def load(kind: str, saved: Any) -> Any:
    if kind != "numpy":
        return _LOADERS[kind](saved)
    numpy = sys.modules["numpy"]  # the law has imported it
    dtype, shape, order, text = saved
    if numpy.dtype(dtype).kind not in _NUMERIC_KINDS:
        raise ValueError(f"an array of {dtype}")
    flat = numpy.frombuffer(base64.b64decode(text), dtype)
    return flat[0] if shape is None else flat.reshape(shape, order=order).copy(order)


def generator_state(value: Any) -> Any:
    """Of one of numpy's random generators, or None."""
    numpy_random = sys.modules.get("numpy.random")
    if numpy_random is not None and isinstance(value, numpy_random.Generator):
        return value.bit_generator.state
    return None
