import shlex
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from protocols.address import parse_host_port
from protocols.errors import FieldError, InputError, suggest
from protocols.mqtt.config import MqttConfig
from protocols.mqtt.topics import COORDINATOR, STANDBY
from voltmesh import options

if TYPE_CHECKING:
    from voltmesh.provision.broker import Bridge


def command(
    scenario: options.Scenario,
    out: Annotated[Path, typer.Option(help="The folder to write. Its secrets are kept.")],
    mqtt: options.MqttUrl,
    plant: Annotated[
        str | None, typer.Option(help="HOST:PORT of `voltmesh plant`, instead of real devices.")
    ] = None,
    tls: Annotated[bool, typer.Option("--tls", help="Add a site CA and certificates.")] = False,
    bridge: Annotated[
        list[str] | None,
        typer.Option(
            metavar="URL=NODE,...", help="These nodes use a further broker, bridged to the first."
        ),
    ] = None,
    law: options.Law = None,
    seed: options.Seed = None,
    standby: Annotated[
        bool, typer.Option("--standby", help="Add a second coordinator's file, account and unit.")
    ] = False,
) -> None:
    """Write a scenario's node files, systemd units and broker configuration."""
    from simulator.scenario.fleet import plan_fleet
    from simulator.scenario.live import check_ports
    from simulator.scenario.site import load_site
    from voltmesh.provision.broker import MAIN_FOLDER
    from voltmesh.provision.folder import Folder
    from voltmesh.provision.site import write_site
    from voltmesh.reports.summary import print_notes

    broker = _broker("--mqtt", mqtt, tls)
    loaded, has_grid = load_site(scenario, law=law, seed=seed, standby=standby or None)
    bridges = _bridges(bridge or [], broker, [node.name for node in loaded.nodes], tls)
    plant_at = _plant_address(plant) if plant else None
    folder = Folder(out)
    if plant_at is None and has_grid and not any(node.device for node in loaded.nodes):
        plant_at = options.PLANT_HOST, options.PLANT_PORT
        folder.notes.append(
            "no inverter has a real `device`, so the nodes control `voltmesh plant` on this machine"
        )
    if plant_at is not None:
        check_ports(loaded, plant_at[1])
    fleet = plan_fleet(loaded, broker.url, plant_at, epoch_s=time.time())
    written = write_site(folder, loaded, fleet, broker, tls, bridges)
    print_notes([*loaded.notes, *folder.notes])
    coordinator = " and coordinator.yaml" if len(written) > len(fleet.nodes) else ""
    print(f"Wrote {len(fleet.nodes)} node files{coordinator} to {out}, for {broker.url}.")
    steps = [("Start the broker:", "mosquitto -c", out / MAIN_FOLDER / "mosquitto.conf")]
    steps += [("And its bridge:", "mosquitto -c", out / b.name / "mosquitto.conf") for b in bridges]
    steps += [("Start each node:", "voltmesh run", written[name]) for name in list(fleet.nodes)[:1]]
    if coordinator:
        steps.append(("And once:", "voltmesh coordinator", written[COORDINATOR]))
    if fleet.standby:
        steps.append(("And its standby:", "voltmesh coordinator --standby", written[STANDBY]))
    for label, program, path in steps:
        print(f"{label:18}{program} {shlex.quote(str(path))}")


def _broker(option: str, url: str, tls: bool) -> MqttConfig:
    try:
        config = MqttConfig(url)
    except FieldError as error:
        raise InputError(f"{option}: {error}") from None
    return MqttConfig("mqtts" + url[len("mqtt") :]) if tls and not config.uses_tls else config


def _bridges(texts: list[str], main: MqttConfig, nodes: list[str], tls: bool) -> list["Bridge"]:
    from voltmesh.provision.broker import Bridge

    bridges, addresses, free = [], {main.address()}, set(nodes)
    for text in texts:
        url, _, listed = text.rpartition("=")
        names = tuple(name.strip() for name in listed.split(",") if name.strip())
        if not (url and names):
            raise InputError("--bridge: write URL=NODE,NODE, as in mqtt://shed.local=pv4,pv5")
        mqtt = _broker("--bridge", url.strip(), tls)
        if mqtt.address() in addresses:
            raise InputError(f"--bridge: {mqtt.url} is given twice; give each broker once")
        addresses.add(mqtt.address())
        for name in names:
            if name not in nodes:
                raise InputError(f"--bridge: there is no node '{name}'; {suggest(name, nodes)}")
            if name not in free:
                raise InputError(f"--bridge: '{name}' is listed twice; a node has one broker")
            free.remove(name)
        bridges.append(Bridge(mqtt, names))
    return bridges


def _plant_address(text: str) -> tuple[str, int]:
    try:
        return parse_host_port(text.removeprefix("tcp://"))
    except FieldError as error:
        raise InputError(f"--plant: {error}") from None
