import asyncio
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from protocols.errors import InputError

if TYPE_CHECKING:
    from controller.config import NodeConfig


def command(
    node_files: Annotated[list[Path], typer.Argument(help="One file for each node to run.")],
) -> None:
    """Run the daemon beside an inverter."""
    from controller.config import load_node
    from controller.service import service_log

    configs = [load_node(path) for path in node_files]
    seen: dict[tuple[str, str], Path] = {}
    for path, config in zip(node_files, configs, strict=True):
        if earlier := seen.get((config.site, config.node)):
            raise InputError(f"{path}: {earlier} also names node '{config.node}'; rename one")
        seen[config.site, config.node] = path
    with service_log():
        asyncio.run(_run(configs))


async def _run(configs: "list[NodeConfig]") -> None:
    from protocols.modbus.link import LinkPool

    from controller.daemon import Daemon
    from controller.service import serve

    pool = LinkPool()
    try:
        await serve([Daemon(config, pool) for config in configs])
    finally:
        pool.close()
