import asyncio
from pathlib import Path
from typing import Annotated

import typer


def command(
    file: Annotated[Path, typer.Argument(help="The coordinator.yaml that provision wrote.")],
) -> None:
    """Run the operator's side of a law."""
    from controller.config import load_coordinator
    from controller.coordinator_daemon import CoordinatorDaemon
    from controller.service import serve, service_log

    daemon = CoordinatorDaemon(load_coordinator(file))
    with service_log():
        asyncio.run(serve([daemon]))
