"""A whole site's folder: node files, accounts, the brokers' configuration and systemd units."""

import secrets
from collections.abc import Mapping, Sequence, Set
from importlib.resources import files
from pathlib import Path
from string import Template

from controller.config import NodeConfig
from protocols.errors import InputError
from protocols.mqtt.config import MqttConfig, read_password
from protocols.mqtt.topics import COORDINATOR, STANDBY
from simulator.scenario import Scenario
from simulator.scenario.fleet import Fleet, Keys, check_fleet
from voltmesh.provision.accounts import (
    MONITOR,
    OPERATOR,
    ROLES,
    rights_of,
    rights_of_bridge,
    username,
)
from voltmesh.provision.broker import MAIN_FOLDER, Accounts, Bridge, write_broker
from voltmesh.provision.files import write_fleet
from voltmesh.provision.folder import CA_FILE, Folder

_STATE_AT = "/var/lib/voltmesh"
# systemd looks a kind of device up as the unit starts, so an adapter's driver is loaded first.
_SERIAL_DRIVERS = "modprobe@usbserial.service modprobe@cdc_acm.service"
_SERIAL_PORTS = ("ttyUSB", "ttyACM", "ttyAMA", "ttyS", "ttySC")  # the last: RS-485 boards for a Pi
_UNITS = {
    "voltmesh@.service": {
        "description": "voltmesh node %i",
        "ordering": f"Wants={_SERIAL_DRIVERS}\nAfter=network.target {_SERIAL_DRIVERS}",
        "arguments": "run /etc/voltmesh/%i.yaml",
        "device_access": "SupplementaryGroups=dialout\nDevicePolicy=closed\n"
        + "\n".join(f"DeviceAllow=char-{kind} rw" for kind in _SERIAL_PORTS),
    },
    "voltmesh-coordinator.service": {
        "description": "voltmesh coordinator",
        "ordering": "After=network.target",
        "arguments": f"coordinator /etc/voltmesh/coordinator.yaml --state-dir {_STATE_AT}",
        "device_access": "PrivateDevices=yes",
    },
    f"voltmesh-{STANDBY}.service": {
        "description": "voltmesh standby coordinator",
        "ordering": "After=network.target",
        "arguments": f"coordinator /etc/voltmesh/{STANDBY}.yaml --standby --state-dir {_STATE_AT}",
        "device_access": "PrivateDevices=yes",
    },
}


def write_site(
    folder: Folder,
    scenario: Scenario,
    fleet: Fleet,
    mqtt: MqttConfig,
    tls: bool,
    bridges: Sequence[Bridge] = (),
) -> dict[str, Path]:
    """Returns the file of each node, and of the coordinator if there is one."""
    site, (nodes, coordinator) = scenario.site, check_fleet(scenario, fleet)
    _check_names(folder, scenario, bridges)
    _note_surprises(folder, nodes, mqtt, tls)
    rights = rights_of(site, nodes, coordinator is not None, has_standby=fleet.standby is not None)
    if tls:
        _certify(folder, site, mqtt, bridges, list(rights))
    for bridge in bridges:
        rights[bridge.name] = rights_of_bridge(rights[node] for node in bridge.nodes)
    accounts = Accounts(site, rights, {name: _password(folder, name) for name in rights}, tls)
    urls = {node: bridge.mqtt.url for bridge in bridges for node in bridge.nodes}

    write_broker(folder, MAIN_FOLDER, mqtt, accounts, [name for name in rights if name not in urls])
    for bridge in bridges:
        admitted = [OPERATOR, MONITOR, *bridge.nodes]
        write_broker(folder, bridge.name, bridge.mqtt, accounts, admitted, uplink=mqtt)

    def access(account: str) -> Keys:
        stem = f"secrets/{account}"
        keys = {"url": urls.get(account, mqtt.url), "username": username(account, site)}
        keys["password_file"] = f"{stem}.password"
        if tls:
            keys |= {"ca_file": CA_FILE, "cert_file": f"{stem}.crt", "key_file": f"{stem}.key"}
        return keys

    written = write_fleet(folder, fleet, access)
    _write_units(folder, written.keys() - fleet.nodes.keys())
    for stale in sorted(set(folder.root.glob("*.yaml")) - set(written.values())):
        if (folder.root / f"secrets/{stale.stem}.password").exists():
            folder.notes.append(
                f"{stale} is no longer in the scenario; restart the broker, and it is refused"
            )
    return written


def _check_names(folder: Folder, scenario: Scenario, bridges: Sequence[Bridge]) -> None:
    if not str(folder.root.absolute()).isprintable():
        raise InputError("--out: a broker's configuration cannot hold this path; choose another")
    document, reserved = scenario.document, {*ROLES, *(bridge.name for bridge in bridges)}
    for node in scenario.nodes:
        if node.name.lower() in reserved:
            message = f"'{node.name}' is the name of a broker account; rename that node"
            raise document.error(("inverters",), message)
    for name in (COORDINATOR, STANDBY, *(node.name for node in scenario.nodes)):
        if (folder.root / f"{name}.yaml").resolve() == document.path.resolve():
            message = f"the file of '{name}' would replace this one; give another --out"
            raise document.error(("inverters",), message)


def _note_surprises(
    folder: Folder, nodes: Mapping[str, NodeConfig], mqtt: MqttConfig, tls: bool
) -> None:
    if mqtt.uses_tls and not tls:
        folder.notes.append(
            "without --tls, put each broker's own broker.crt and broker.key into its folder"
        )
    elif not tls and (folder.root / CA_FILE).exists():
        folder.notes.append("this site had TLS, and now has none; add --tls to keep it")
    for name in nodes:
        if not name.isascii():
            folder.notes.append(
                f"systemd's instance names are ASCII; install {name}.yaml under another name"
            )
    places = [Path(config.record.dir) for config in nodes.values() if config.record]
    if not all(place.is_relative_to(_STATE_AT) for place in places):
        folder.notes.append(f"under systemd record.dir must be inside {_STATE_AT}")
    places = [Path(config.state_dir) for config in nodes.values() if config.state_dir]
    if not all(place.is_relative_to(_STATE_AT) for place in places):
        folder.notes.append(f"under systemd state_dir must be inside {_STATE_AT}")


def _password(folder: Folder, account: str) -> str:
    name = f"secrets/{account}.password"
    folder.secret(name, lambda: secrets.token_hex(24).encode() + b"\n")
    return read_password(folder.root / name)


def _certify(
    folder: Folder, site: str, mqtt: MqttConfig, bridges: Sequence[Bridge], accounts: list[str]
) -> None:
    from voltmesh.provision.certificates import Authority

    authority = Authority(folder, site)
    brokers = {MAIN_FOLDER: mqtt} | {bridge.name: bridge.mqtt for bridge in bridges}
    for name, broker in brokers.items():
        host = broker.address()[0]
        authority.issue(f"{name}/broker", host, host)
        folder.write(f"{name}/{CA_FILE}", (folder.root / CA_FILE).read_bytes())
    for bridge in bridges:
        authority.issue(f"{bridge.name}/bridge", username(bridge.name, site))
    for account in accounts:
        authority.issue(f"secrets/{account}", username(account, site))


def _write_units(folder: Folder, coordinators: Set[str]) -> None:
    """The units hold no text of the user's: the node's name is systemd's instance name."""
    template = files("firmware_configs").joinpath("systemd/voltmesh.service.in").read_text()
    for name in ("voltmesh@.service", *(f"voltmesh-{each}.service" for each in coordinators)):
        folder.write_editable(f"systemd/{name}", Template(template).substitute(_UNITS[name]))
