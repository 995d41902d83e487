"""Mosquitto's files, for a site's main broker and for those that are bridged to it."""

import base64
import getpass
import hashlib
import ipaddress
import re
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.resources import files
from string import Template

from protocols.mqtt.config import MqttConfig
from voltmesh.provision.accounts import Rights, username
from voltmesh.provision.folder import Folder

INSTALLED_AT = "/etc/mosquitto/voltmesh"
MAIN_FOLDER = "mosquitto"

_HASH_ROUNDS = 101  # Mosquitto's own. The passwords are random, so guessing is hopeless anyway.


@dataclass(frozen=True)
class Bridge:
    """A further broker, and the nodes that use it."""

    mqtt: MqttConfig
    nodes: tuple[str, ...]

    @property
    def name(self) -> str:
        """Of its folder, and of its account on the main broker."""
        host, port = self.mqtt.address()
        return re.sub(r"[^\w.-]", "-", f"bridge-{host}-{port}")


@dataclass(frozen=True)
class Accounts:
    """Every account of a site, by name. With `certified`, each also needs a certificate."""

    site: str
    rights: Mapping[str, Rights]
    passwords: Mapping[str, str]
    certified: bool


def write_broker(
    folder: Folder,
    name: str,
    mqtt: MqttConfig,
    accounts: Accounts,
    admitted: list[str],
    uplink: MqttConfig | None = None,
) -> None:
    """Fill the folder `name`. A bridged broker connects to `uplink` as the account `name`."""
    acl = "\n".join(
        f"user {username(account, accounts.site)}\n"
        + "".join(f"topic write {topic}\n" for topic in accounts.rights[account].writes)
        + "".join(f"topic read {topic}\n" for topic in accounts.rights[account].reads)
        for account in admitted
    )
    folder.write_editable(f"{name}/acl", acl, secret=True)
    _write_passwords(folder, f"{name}/passwords", accounts, admitted)
    here = str(folder.root.absolute() / name)
    # Started as root, Mosquitto would become a user that cannot read the secrets here.
    for file, at, purpose, user in (
        ("mosquitto.conf", here, "Run it in place with mosquitto -c.", f"user {_user_name()}"),
        ("installed.conf", INSTALLED_AT, f"For this folder installed as {INSTALLED_AT}.", ""),
    ):
        tls = [f"certfile {at}/broker.crt", f"keyfile {at}/broker.key"] if mqtt.uses_tls else []
        if accounts.certified:
            tls += [f"cafile {at}/ca.crt", "require_certificate true"]
        text = _template("mosquitto.conf.in").substitute(
            purpose=purpose, listener=_listener(mqtt), tls="\n".join(tls), folder=at, user=user
        )
        if uplink is not None:
            text += _connection(name, at, uplink, accounts)
        folder.write_editable(f"{name}/{file}", text, secret=uplink is not None)


def _connection(account: str, at: str, uplink: MqttConfig, accounts: Accounts) -> str:
    tls = ["bridge_capath /etc/ssl/certs"] if uplink.uses_tls else []
    if accounts.certified:
        tls = [f"bridge_cafile {at}/ca.crt"]
        tls += [f"bridge_certfile {at}/bridge.crt", f"bridge_keyfile {at}/bridge.key"]
    rights, password = accounts.rights[account], accounts.passwords[account]
    crossing = [f"topic {topic} out 0" for topic in rights.writes]
    crossing += [f"topic {topic} in 0" for topic in rights.reads]
    return _template("bridge.conf.in").substitute(
        address="{}:{}".format(*uplink.address()),
        # Whoever knows a client's id can evict it.
        client_id=f"{account}.{hashlib.sha256(password.encode()).hexdigest()[:12]}",
        username=username(account, accounts.site),
        password=password,
        tls="\n".join(tls),
        topics="\n".join(crossing),
    )


def _write_passwords(folder: Folder, name: str, accounts: Accounts, admitted: list[str]) -> None:
    """Accounts that were added with mosquitto_passwd stay, unless they are named like ours."""
    path, ours = folder.root / name, username("", accounts.site).encode() + b":"
    present = path.read_bytes().splitlines() if path.exists() else []
    lines = [line + b"\n" for line in present if ours not in line]
    lines += [
        _password_line(username(account, accounts.site), accounts.passwords[account]).encode()
        for account in admitted
    ]
    folder.write(name, b"".join(lines), secret=True)


def _template(name: str) -> Template:
    return Template(files("firmware_configs").joinpath(f"mosquitto/{name}").read_text())


def _user_name() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # a container's user may have no name; it is not root, then
        return "mosquitto"


def _listener(mqtt: MqttConfig) -> str:
    """On loopback if the nodes reach it there, and otherwise on every interface."""
    host, port = mqtt.address()
    try:
        is_local = ipaddress.ip_address(host).is_loopback
    except ValueError:
        is_local = host == "localhost"
    return f"{port} {host}" if is_local else str(port)


def _password_line(user: str, password: str) -> str:
    """As mosquitto_passwd writes it. The salt is derived, so a second run gives the same file."""
    salt = hashlib.sha256(f"{user}:{password}".encode()).digest()[:12]
    digest = hashlib.pbkdf2_hmac("sha512", password.encode(), salt, _HASH_ROUNDS)
    salt_text, digest_text = (base64.b64encode(part).decode() for part in (salt, digest))
    return f"{user}:$7${_HASH_ROUNDS}${salt_text}${digest_text}\n"
