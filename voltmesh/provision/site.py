"""A whole site's folder: node files, accounts, the broker's configuration and systemd units."""

import secrets
from importlib.resources import files
from pathlib import Path
from string import Template

from protocols.files.text import read_text
from protocols.mqtt.config import MqttConfig
from protocols.mqtt.topics import COORDINATOR
from simulator.scenario import Scenario
from simulator.scenario.fleet import Fleet, Keys, check_fleet
from voltmesh.provision import broker
from voltmesh.provision.files import write_fleet
from voltmesh.provision.folder import Folder

_SERIAL_ACCESS = (
    "SupplementaryGroups=dialout\nDevicePolicy=closed\n"
    + "\n".join(f"DeviceAllow=char-{kind} rw" for kind in ("ttyUSB", "ttyACM", "ttyAMA", "ttyS"))
    + "\nDeviceAllow=char-ttySC rw"  # the RS-485 boards for a Pi
)
_UNITS = {
    "voltmesh@.service": ("voltmesh node %i", "run /etc/voltmesh/%i.yaml", _SERIAL_ACCESS),
    "voltmesh-coordinator.service": (
        "voltmesh coordinator",
        "coordinator /etc/voltmesh/coordinator.yaml --state-dir /var/lib/voltmesh",
        "PrivateDevices=yes",
    ),
}


def write_site(
    folder: Folder, scenario: Scenario, fleet: Fleet, mqtt: MqttConfig, tls: bool
) -> dict[str, Path]:
    """Returns the file of each node, and of the coordinator if there is one."""
    site, (nodes, coordinator) = scenario.site, check_fleet(scenario, fleet)
    _check_names(folder, scenario)
    rights = broker.rights_of(site, nodes, has_coordinator=coordinator is not None)
    passwords = {account: _password(folder, account) for account in rights}
    if tls:
        _certify(folder, site, mqtt, list(rights))
    elif mqtt.uses_tls:
        folder.notes.append(
            "without --tls, put the broker's own broker.crt and broker.key into mosquitto/"
        )

    def access(account: str) -> Keys:
        stem = f"secrets/{account}"
        keys = {"username": broker.username(account, site), "password_file": f"{stem}.password"}
        if tls:
            keys |= {"ca_file": "ca.crt", "cert_file": f"{stem}.crt", "key_file": f"{stem}.key"}
        return keys

    broker.write_broker(folder, site, mqtt, rights, passwords, wants_client_certificates=tls)
    written = write_fleet(folder, fleet, access)
    _write_units(folder, with_coordinator=COORDINATOR in written)
    for stale in sorted(set(folder.root.glob("*.yaml")) - set(written.values())):
        if (folder.root / f"secrets/{stale.stem}.password").exists():
            folder.notes.append(f"{stale} is no longer in the scenario; the broker now refuses it")
    return written


def _check_names(folder: Folder, scenario: Scenario) -> None:
    document = scenario.document
    for node in scenario.nodes:
        if node.name.lower() in broker.ROLES:
            message = f"'{node.name}' is the name of a broker account; rename that node"
            raise document.error(("inverters",), message)
        if (folder.root / f"{node.name}.yaml").resolve() == document.path.resolve():
            message = f"the file of node '{node.name}' would replace this one; give another --out"
            raise document.error(("inverters",), message)
        if not node.name.isascii():
            folder.notes.append(
                f"systemd's instance names are ASCII; install {node.name}.yaml under another name"
            )


def _password(folder: Folder, account: str) -> str:
    name = f"secrets/{account}.password"
    folder.secret(name, lambda: secrets.token_hex(24).encode() + b"\n")
    return read_text(folder.root / name, 2**16).strip("\n")


def _certify(folder: Folder, site: str, mqtt: MqttConfig, accounts: list[str]) -> None:
    from voltmesh.provision.certificates import CA_FILE, Authority

    authority = Authority(folder, site)
    host = mqtt.address()[0]
    authority.issue("mosquitto/broker", host, host)
    folder.write(f"mosquitto/{CA_FILE}", (folder.root / CA_FILE).read_bytes())
    for account in accounts:
        authority.issue(f"secrets/{account}", broker.username(account, site))


def _write_units(folder: Folder, with_coordinator: bool) -> None:
    """The units hold no text of the user's: the node's name is systemd's instance name."""
    template = files("firmware_configs").joinpath("systemd/voltmesh.service.in").read_text()
    for name, (description, arguments, device_access) in _UNITS.items():
        if with_coordinator or COORDINATOR not in name:
            text = Template(template).substitute(
                description=description, arguments=arguments, device_access=device_access
            )
            folder.write_editable(f"systemd/{name}", text)
