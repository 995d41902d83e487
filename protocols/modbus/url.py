"""Where a device is: tcp://, rtu:// and rtu+tcp://."""

from typing import Literal
from urllib.parse import SplitResult, parse_qsl, unquote, urlsplit

from msgspec import Struct

from protocols.address import join_host_port
from protocols.errors import FieldError, suggest

_FORMS = "tcp://HOST:502, rtu:///dev/ttyUSB0?baud=9600&parity=N or rtu+tcp://HOST:502"
_SERIAL_CHOICES = {"parity": ("N", "E", "O"), "stopbits": ("1", "2")}


class Endpoint(Struct, frozen=True):
    scheme: Literal["tcp", "rtu", "rtu+tcp"]
    host: str  # for a serial line, its path
    port: int = 0
    baud: int = 9600
    parity: str = "N"
    stopbits: int = 1

    def __str__(self) -> str:
        return self.host if self.scheme == "rtu" else join_host_port(self.host, self.port)


def parse_url(url: str, *at: str | int) -> Endpoint:
    try:
        parts = urlsplit(url.strip())
        if parts.scheme == "rtu":
            return _serial(parts, at)
        plain = parts.path in ("", "/") and not (parts.query or parts.fragment or parts.username)
        if parts.scheme in ("tcp", "rtu+tcp") and parts.hostname and plain and parts.port != 0:
            parts.hostname.encode("idna")
            if not any(letter.isspace() for letter in parts.hostname):
                scheme: Literal["tcp", "rtu+tcp"] = "tcp" if parts.scheme == "tcp" else "rtu+tcp"
                return Endpoint(scheme, parts.hostname, parts.port or 502)
    except FieldError:
        raise
    except ValueError:
        pass
    raise FieldError(f"{url[:80]!r} is not a device URL; write {_FORMS}", *at)


def _serial(parts: SplitResult, at: tuple[str | int, ...]) -> Endpoint:
    if bool(parts.netloc) == bool(parts.path) or "\0" in unquote(parts.path):
        raise FieldError("a serial path follows three slashes: rtu:///dev/ttyUSB0", *at)
    options = {"baud": "9600", "parity": "N", "stopbits": "1"}
    for key, value in parse_qsl(parts.query, keep_blank_values=True):
        if key not in options:
            raise FieldError(f"unknown serial option '{key}'; {suggest(key, options)}", *at)
        options[key] = value.upper()
    for key, choices in _SERIAL_CHOICES.items():
        if options[key] not in choices:
            raise FieldError(f"{key} must be one of {', '.join(choices)}", *at)
    if not options["baud"].isdecimal() or not 300 <= int(options["baud"]) <= 4_000_000:
        raise FieldError("baud must be a line speed, such as 9600", *at)
    path = parts.netloc or unquote(parts.path)
    return Endpoint(
        "rtu", path, 0, int(options["baud"]), options["parity"], int(options["stopbits"])
    )
