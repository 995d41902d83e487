"""From node files to running daemons."""

import asyncio
import logging
from pathlib import Path

from controller.config import NodeConfig, load_node
from controller.daemon import Daemon
from controller.daemon.service import serve, service_log
from controller.daemon.ticker import Ticker
from protocols.errors import InputError
from protocols.modbus.link import LinkPool
from protocols.modbus.url import parse_url

log = logging.getLogger("voltmesh")

_RESTART_S = 2.0


class Restarting:
    """One node of a gateway. If it fails while it runs, it starts again and the others go on."""

    def __init__(self, config: NodeConfig, pool: LinkPool) -> None:
        self.ticker = Ticker(config.period_s)
        self._config = config
        self._pool = pool
        self._daemon: Daemon | None = Daemon(config, pool, self.ticker)

    async def run(self) -> None:
        logged = None
        while True:
            daemon, self._daemon = self._daemon, None
            try:
                await (daemon or Daemon(self._config, self._pool, self.ticker)).run()
            except Exception as error:
                task = asyncio.current_task()
                if self.ticker.began_s is None or (task and task.cancelling()):
                    raise  # it cannot start as its file says, or the process is stopping
                if repr(error) != logged:
                    logged = repr(error)
                    log.exception("%s: failed, and starts again", self._config.node)
            await asyncio.sleep(_RESTART_S)


def run_nodes(node_files: list[Path]) -> None:
    """Returns after SIGTERM or SIGINT, once every device is released."""
    configs = [load_node(path) for path in node_files]
    _check_distinct(node_files, configs)
    with service_log():
        asyncio.run(_run(configs))


def _check_distinct(node_files: list[Path], configs: list[NodeConfig]) -> None:
    names: dict[tuple[str, str], Path] = {}
    steered: dict[object, Path] = {}
    for path, config in zip(node_files, configs, strict=True):
        if earlier := names.get((config.site, config.node)):
            raise InputError(f"{path}: {earlier} also names node '{config.node}'; rename one")
        names[config.site, config.node] = path
        if config.read_only or config.law_choice.kind == "none":
            continue
        device, where = config.device, parse_url(config.device.url)
        place = where.host, where.port, device.unit, device.sunspec_device
        if earlier := steered.get(place):
            raise InputError(
                f"{path}: {earlier} also steers unit {device.unit} at {where}; "
                "correct device.url or device.unit, or make one of them read_only"
            )
        steered[place] = path


async def _run(configs: list[NodeConfig]) -> None:
    pool = LinkPool()
    try:
        await serve([Restarting(config, pool) for config in configs])
    finally:
        pool.close()
