"""How to reach a broker: address, TLS and credentials."""

import os
import re
import ssl
from collections.abc import Callable
from pathlib import Path
from typing import Annotated
from urllib.parse import urlsplit

from msgspec import Meta, structs

from protocols.errors import FieldError, InputError
from protocols.files.text import read_text
from protocols.files.typed import Section

_DEFAULT_PORTS = {"mqtt": 1883, "mqtts": 8883}
_FILE_KEYS = ("password_file", "ca_file", "cert_file", "key_file")
# The host goes into certificates and a broker's configuration, so it is held to a plain name.
_URL = re.compile(r"mqtts?://(\w[\w.-]{0,252}|\[[0-9a-f:.]+(%\w+)?\])(:\d+)?/?", re.IGNORECASE)
_MAX_CREDENTIAL = 1024  # characters


class MqttConfig(Section, frozen=True):
    """It says where a password is and never holds one, so it is safe to log and to record."""

    url: str
    username: str | None = None
    password_file: str | None = None
    password_env: str | None = None
    ca_file: str | None = None  # default: the system's authorities
    cert_file: str | None = None
    key_file: str | None = None
    keepalive_s: Annotated[float, Meta(ge=1, le=3600)] = 15.0

    def __post_init__(self) -> None:
        if "@" in self.url or "?" in self.url:
            raise FieldError(
                "keep credentials out of the URL; use username, and password_file or password_env",
                "url",
            )
        self.address()
        if self.password_file and self.password_env:
            raise FieldError("give password_file or password_env, not both", "password_env")
        if (self.password_file or self.password_env) and not self.username:
            raise FieldError("a password needs a username; add it")
        if self.username and not _is_one_line(self.username):
            raise FieldError(f"must be one line of up to {_MAX_CREDENTIAL} characters", "username")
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
            if _URL.fullmatch(self.url) and parts.hostname and parts.port != 0:
                parts.hostname.encode("idna")  # refuses an empty or overlong label
                return parts.hostname, parts.port or _DEFAULT_PORTS[parts.scheme]
        except ValueError:
            pass
        raise FieldError(
            f"{self.url!r} is not a broker's URL; write mqtt://HOST:PORT or mqtts://HOST:PORT",
            "url",
        )

    def with_paths(self, resolve: Callable[[str], Path]) -> "MqttConfig":
        named = {key: getattr(self, key) for key in _FILE_KEYS if getattr(self, key)}
        return structs.replace(self, **{key: str(resolve(path)) for key, path in named.items()})

    def password(self) -> str | None:
        if self.password_file:
            try:
                return read_password(Path(self.password_file))
            except InputError as error:
                raise FieldError(str(error), "password_file") from None
        if not self.password_env:
            return None
        # The name is not repeated: people paste the password itself here.
        if not _is_one_line(password := os.environ.get(self.password_env, "")):
            message = "names a variable that is not set, or not one line of text; set it"
            raise FieldError(message, "password_env")
        return password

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


def read_password(path: Path) -> str:
    """Without the spaces and empty lines that an editor may leave around it."""
    if not _is_one_line(password := read_text(path, 2**20).strip()):
        raise InputError(f"{path}: must hold the password alone, on one line")
    return password


def _is_one_line(text: str) -> bool:
    return 0 < len(text) <= _MAX_CREDENTIAL and text.isprintable()
