"""HOST:PORT, as people write it."""

from urllib.parse import urlsplit

from protocols.errors import FieldError


def parse_host_port(text: str, *at: str | int) -> tuple[str, int]:
    """A bare port means loopback."""
    try:
        parts = urlsplit(f"//:{text}" if text.isdigit() else f"//{text}")
        if parts.port is not None and not parts.path:
            return parts.hostname or "127.0.0.1", parts.port
    except ValueError:
        pass
    raise FieldError(f"'{text}' is not an address; write HOST:PORT, such as 127.0.0.1:9480", *at)


def join_host_port(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
