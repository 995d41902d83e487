"""From node files to running daemons."""

import asyncio
from pathlib import Path

from controller.config import NodeConfig, load_node
from controller.daemon import Daemon
from controller.service import serve, service_log
from protocols.errors import InputError
from protocols.modbus.link import LinkPool


def run_nodes(node_files: list[Path]) -> None:
    """Returns after SIGTERM or SIGINT, once every device is released."""
    configs = [load_node(path) for path in node_files]
    seen: dict[tuple[str, str], Path] = {}
    for path, config in zip(node_files, configs, strict=True):
        if earlier := seen.get((config.site, config.node)):
            raise InputError(f"{path}: {earlier} also names node '{config.node}'; rename one")
        seen[config.site, config.node] = path
    with service_log():
        asyncio.run(_run(configs))


async def _run(configs: list[NodeConfig]) -> None:
    pool = LinkPool()
    try:
        await serve([Daemon(config, pool) for config in configs])
    finally:
        pool.close()
