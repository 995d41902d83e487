"""A scenario's plant on real sockets."""

import resource

from protocols.errors import InputError
from protocols.modbus.config import DeviceConfig
from simulator.plant import events
from simulator.plant.hardware import Hardware
from simulator.plant.live import LivePlant
from simulator.scenario.load import Scenario

_LAST_PORT = 65_535


def live_plant(scenario: Scenario, host: str, port: int) -> LivePlant:
    check_ports(scenario, port)
    # Each device takes a listening socket and its clients', and the usual soft limit is 1,024.
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    wanted = max(soft, 256 + 4 * len(scenario.nodes))
    if soft != resource.RLIM_INFINITY and (hard == resource.RLIM_INFINITY or wanted <= hard):
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    hardware = [
        Hardware(item.name, item.device, item.power_scale)
        for item in scenario.inverters
        if item.in_the_loop and isinstance(item.device, DeviceConfig)
    ]
    plant = scenario.build_plant()
    return LivePlant(plant, scenario.file.events, scenario.period_s, (host, port), hardware)


def check_ports(scenario: Scenario, first_port: int) -> None:
    highest = _LAST_PORT + 1 - max(len(scenario.nodes), 1)
    if not 1 <= first_port <= highest:
        raise InputError(f"each device takes one port; give a first port from 1 to {highest}")


def virtual_only_notes(scenario: Scenario, carried_out: tuple[type, ...] = ()) -> list[str]:
    """What the scenario asks that cannot be done to real processes from here."""
    virtual = (
        *(events.Partition, events.NetworkChange, events.BrokerDown),
        *(events.NodeDown, events.OperatorCommand, events.OperatorLimit),
    )
    skipped = [
        f"'{event.__struct_config__.tag}' events"
        for event in scenario.file.events
        if isinstance(event, virtual) and not isinstance(event, carried_out)
    ]
    if scenario.file.network != events.Weather():
        skipped.append("the 'network' settings")
    return [f"{what} are left out here; `voltmesh sim` has them" for what in dict.fromkeys(skipped)]
