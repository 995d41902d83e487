import asyncio
from pathlib import Path
from typing import Annotated

import typer
from msgspec import structs


def command(
    file: Annotated[Path, typer.Argument(help="The coordinator.yaml that provision wrote.")],
    state_dir: Annotated[Path | None, typer.Option(help="Replaces the file's own.")] = None,
    standby: Annotated[
        bool, typer.Option("--standby", help="Wait, and take over if the other coordinator stops.")
    ] = False,
) -> None:
    """Run the operator's side of a law."""
    from controller.config import load_coordinator
    from controller.daemon.coordinator import CoordinatorDaemon
    from controller.daemon.service import serve, service_log

    config = load_coordinator(file)
    if state_dir is not None:
        config = structs.replace(config, state_dir=str(state_dir))
    daemon = CoordinatorDaemon(config, standby)
    with service_log():
        asyncio.run(serve([daemon]))
