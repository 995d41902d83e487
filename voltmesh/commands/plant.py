import asyncio
import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from voltmesh import options

if TYPE_CHECKING:
    from simulator.plant.live import LivePlant


def command(
    scenario: options.Scenario,
    host: options.Host = options.PLANT_HOST,
    port: Annotated[int, typer.Option(help="The first device's.")] = options.PLANT_PORT,
    duration: options.Duration = None,
    seed: options.Seed = None,
) -> None:
    """Serve a scenario's inverters and meters over Modbus, or a register image, until Ctrl-C."""
    from protocols.modbus.image import is_image_file

    if is_image_file(Path(scenario)):
        from voltmesh.commissioning.serve_image import serve_image

        asyncio.run(serve_image(Path(scenario), host, port, duration or math.inf))
        return

    from controller.daemon.service import service_log
    from simulator.scenario import load_scenario
    from simulator.scenario.live import live_plant, virtual_only_notes
    from voltmesh.reports.summary import print_notes

    loaded = load_scenario(scenario, seed=seed)
    live = live_plant(loaded, host, port)
    print_notes([*loaded.notes, *virtual_only_notes(loaded)])
    with service_log():
        asyncio.run(_serve(live, duration or math.inf))


async def _serve(live: "LivePlant", duration_s: float) -> None:
    from protocols.address import join_host_port
    from voltmesh.interrupt import run_until_signalled

    async def serve() -> None:
        async with live:
            for name, server in live.servers.items():
                units = " and ".join(str(unit) for unit in server.bus.units)
                print(f"{name}: tcp://{join_host_port(server.host, server.port)}, unit {units}")
            print("The plant is running. Ctrl-C stops it.", flush=True)
            await live.run(duration_s)

    await run_until_signalled(serve())
