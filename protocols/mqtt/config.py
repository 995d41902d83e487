"""How to reach a broker: address, TLS and credentials."""

import os
import ssl
from collections.abc import Callable
from pathlib import Path
from urllib.parse import urlsplit

from msgspec import structs

from protocols.errors import FieldError, InputError
from protocols.files.document import Positive
from protocols.files.text import read_text
from protocols.files.typed import Section

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FILE_KEYS = ("password_file", "ca_file", "cert_file", "key_file")


class MqttConfig(Section, frozen=True):
    """It says where a password is and never holds one, so it is safe to log and to record."""

    url: str
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None
    ca_file: str | None = None  # default: the system's authorities
    cert_file: str | None = None
    key_file: str | None = None
    keepalive_s: Positive = 15.0

    def __post_init__(self) -> None:
        if "@" in self.url:
            raise FieldError(
                "keep credentials out of the URL; use username, and password_file or password_env",
                "url",
            )
        self.address()
        if self.password_file and self.password_env:
            raise FieldError("give password_file or password_env, not both", "password_env")
        if (self.password_file or self.password_env) and not self.username:
            raise FieldError("a password needs a username; add it")
        if self.key_file and not self.cert_file:
            raise FieldError("key_file needs cert_file; add it", "key_file")
        if (self.ca_file or self.cert_file) and not self.uses_tls:
            raise FieldError("certificates are given but the URL is plain; use mqtts://", "url")

    @property
    def uses_tls(self) -> bool:
        return self.url.lower().startswith("mqtts:")

    def address(self) -> tuple[str, int]:
        try:
            parts = urlsplit(self.url)
            if parts.hostname and parts.path in ("", "/") and not parts.query and parts.port != 0:
                default_port = _DEFAULT_PORTS[parts.scheme]
                return parts.hostname, parts.port or default_port
        except (ValueError, KeyError):
            pass
        raise FieldError(
            f"'{self.url}' is not a broker's URL; write mqtt://HOST:PORT or mqtts://HOST:PORT",
            "url",
        )

    def with_paths(self, resolve: Callable[[str], Path]) -> "MqttConfig":
        named = {key: getattr(self, key) for key in _FILE_KEYS if getattr(self, key)}
        return structs.replace(self, **{key: str(resolve(path)) for key, path in named.items()})

    def password(self) -> str | None:
        if self.password_file:
            try:
                return read_text(Path(self.password_file), 2**16).strip("\n")
            except InputError as error:
                raise FieldError(str(error), "password_file") from None
        if self.password_env and self.password_env not in os.environ:
            # The name is not repeated: people paste the password itself here.
            raise FieldError("names a variable that is not set; set it", "password_env")
        return os.environ[self.password_env] if self.password_env else None

    def tls_context(self) -> ssl.SSLContext | None:
        """Always verifies the broker's certificate and host name."""
        if not self.uses_tls:
            return None
        key = "ca_file"
        try:
            context = ssl.create_default_context(cafile=self.ca_file)
            if self.cert_file:
                key = "cert_file"
                # An empty passphrase makes an encrypted key fail instead of prompting.
                context.load_cert_chain(self.cert_file, self.key_file, password="")
        except OSError as error:
            message = f"cannot load it: {error.strerror}; give readable, unencrypted PEM files"
            raise FieldError(message, key) from None
        return context
