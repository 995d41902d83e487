"""Mosquitto's configuration: an account for each party, and what each may do."""

import base64
import getpass
import hashlib
import ipaddress
from collections.abc import Mapping
from importlib.resources import files
from string import Template

from controller import home_assistant
from controller.config import NodeConfig
from protocols.errors import InputError
from protocols.mqtt import topics
from protocols.mqtt.config import MqttConfig
from voltmesh.provision.folder import Folder

OPERATOR, MONITOR, HOME_ASSISTANT = ROLES = ("operator", "monitor", "home-assistant")
INSTALLED_AT = "/etc/mosquitto/voltmesh"

_OWN_LEAVES = (topics.STATUS, topics.INFO, topics.TELEMETRY, topics.EVENT, topics.PEER)
_HASH_ROUNDS = 101  # Mosquitto's own. The passwords are random, so guessing is hopeless anyway.

Rights = tuple[list[str], list[str]]  # the topics that an account writes, and those that it reads


def username(account: str, site: str) -> str:
    return f"{account}@{site}"


def rights_of(
    site: str, nodes: Mapping[str, NodeConfig], has_coordinator: bool
) -> dict[str, Rights]:
    def under(node: str, *leaves: str) -> list[str]:
        return [topics.topic(site, node, leaf) for leaf in leaves]

    everything, boss = f"{topics.ROOT}/{site}/#", topics.COORDINATOR
    rights: dict[str, Rights] = {
        OPERATOR: (under("+", topics.COMMAND), [everything]),
        MONITOR: ([], [everything]),
    }
    for node, config in nodes.items():
        peers = config.law_choice.law.neighbours(config.law_choice.settings)
        writes = under(node, *_OWN_LEAVES, topics.COMMAND_RESULT)
        # It reads its own status and info to notice a second daemon under its name.
        reads = under(node, topics.STATUS, topics.INFO, topics.COMMAND)
        reads += [topics.topic(site, peer, topics.PEER) for peer in peers]
        if has_coordinator:
            reads += under(boss, topics.PEER, f"{topics.PEER}/{node}")
        if config.home_assistant:
            discovery, birth = home_assistant.acl_topics(site, node)
            writes, reads = [*writes, *discovery], [*reads, *birth]
            rights[HOME_ASSISTANT] = (list(birth), [everything, "homeassistant/#"])
        rights[node] = writes, reads
    if has_coordinator:
        rights[boss] = (
            under(boss, *_OWN_LEAVES, f"{topics.PEER}/+"),
            under(boss, topics.STATUS, topics.INFO) + under("+", topics.PEER),
        )
    return rights


def write_broker(
    folder: Folder,
    site: str,
    mqtt: MqttConfig,
    rights: Mapping[str, Rights],
    passwords: Mapping[str, str],
    wants_client_certificates: bool,
) -> None:
    acl = "\n".join(
        f"user {username(account, site)}\n"
        + "".join(f"topic write {topic}\n" for topic in writes)
        + "".join(f"topic read {topic}\n" for topic in reads)
        for account, (writes, reads) in rights.items()
    )
    folder.write("mosquitto/acl", acl, secret=True)
    hashes = [_password_line(username(name, site), secret) for name, secret in passwords.items()]
    folder.write("mosquitto/passwords", "".join(hashes), secret=True)
    here = str(folder.root.absolute() / "mosquitto")
    if not here.isprintable():
        raise InputError("--out: a broker's configuration cannot hold this path; choose another")
    # Started as root, Mosquitto would become a user that cannot read the secrets here.
    for name, at, purpose, user in (
        ("mosquitto.conf", here, "Run it in place with mosquitto -c.", f"user {_user_name()}"),
        ("installed.conf", INSTALLED_AT, f"For this folder installed as {INSTALLED_AT}.", ""),
    ):
        tls = [f"certfile {at}/broker.crt", f"keyfile {at}/broker.key"] if mqtt.uses_tls else []
        if wants_client_certificates:
            tls += [f"cafile {at}/ca.crt", "require_certificate true"]
        template = files("firmware_configs").joinpath("mosquitto/mosquitto.conf.in").read_text()
        text = Template(template).substitute(
            purpose=purpose, listener=_listener(mqtt), tls="\n".join(tls), folder=at, user=user
        )
        folder.write_editable(f"mosquitto/{name}", text)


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
