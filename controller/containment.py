"""Nothing that a law returns or raises may end a daemon. These make it safe to handle."""

from typing import Any

from msgspec import json

ANY_FAILURE = (Exception, SystemExit)  # a law may call sys.exit
_LONGEST_TEXT = 300


def _plain_value(value: Any) -> Any:
    """numpy's numbers and arrays, without importing numpy."""
    if not hasattr(value, "tolist"):
        raise TypeError(f"a message cannot hold a {type(value).__name__}")
    return value.tolist()


encode_plainly = json.Encoder(enc_hook=_plain_value).encode


def plain_text(value: object) -> str:
    """A plain string of bounded length that encodes as UTF-8."""
    return str(value)[:_LONGEST_TEXT].encode(errors="replace").decode()


def described(error: BaseException) -> str:
    try:
        return plain_text(f"{type(error).__name__}: {error}")
    except ANY_FAILURE:
        return type(error).__name__
