import time
from pathlib import Path
from typing import Annotated

import typer

from protocols.address import parse_host_port
from protocols.errors import FieldError, InputError
from voltmesh import options


def command(
    scenario: options.Scenario,
    out: Annotated[Path, typer.Option(help="The folder to write. Its secrets are kept.")],
    mqtt: options.MqttUrl,
    plant: Annotated[
        str | None, typer.Option(help="HOST:PORT of `voltmesh plant`, instead of real devices.")
    ] = None,
    tls: Annotated[bool, typer.Option("--tls", help="Add a site CA and certificates.")] = False,
    law: options.Law = None,
    seed: options.Seed = None,
) -> None:
    """Write a scenario's node files, systemd units and broker configuration."""
    from simulator.scenario import load_scenario
    from simulator.scenario.fleet import plan_fleet
    from simulator.scenario.live import check_ports
    from voltmesh.provision.folder import Folder
    from voltmesh.provision.site import write_site
    from voltmesh.summary import print_notes

    broker = options.mqtt_config(mqtt)
    if tls and not broker.uses_tls:
        broker = options.mqtt_config("mqtts" + mqtt[len("mqtt") :])
    loaded = load_scenario(scenario, law=law, seed=seed)
    plant_at = _plant_address(plant) if plant else None
    folder = Folder(out)
    if plant_at is None and not any(node.device for node in loaded.nodes):
        plant_at = options.PLANT_HOST, options.PLANT_PORT
        folder.notes.append(
            "no inverter has a real `device`, so the nodes steer `voltmesh plant` on this machine"
        )
    if plant_at is not None:
        check_ports(loaded, plant_at[1])
    fleet = plan_fleet(loaded, broker.url, plant_at, epoch_s=time.time())
    written = write_site(folder, loaded, fleet, broker, tls)
    print_notes([*loaded.notes, *folder.notes])
    coordinator = " and coordinator.yaml" if len(written) > len(fleet.nodes) else ""
    print(f"Wrote {len(fleet.nodes)} node files{coordinator} to {out}, for {broker.url}.")
    print(f"Start the broker: mosquitto -c {out / 'mosquitto/mosquitto.conf'}")
    for path in list(written.values())[:1]:
        print(f"Start each node:  voltmesh run {path}")
    if coordinator:
        print(f"And once:         voltmesh coordinator {out / 'coordinator.yaml'}")


def _plant_address(text: str) -> tuple[str, int]:
    try:
        return parse_host_port(text.removeprefix("tcp://"))
    except FieldError as error:
        raise InputError(f"--plant: {error}") from None
