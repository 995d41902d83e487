from pathlib import Path
from typing import Annotated

import typer


def command(
    node_files: Annotated[list[Path], typer.Argument(help="One file for each node to run.")],
) -> None:
    """Run the daemon beside an inverter."""
    from controller.daemon.launch import run_nodes

    run_nodes(node_files)
