"""From node files to running daemons."""

import asyncio
import logging
from collections.abc import Sequence
from pathlib import Path

from controller.config import NodeConfig, load_node
from controller.daemon import Daemon
from controller.daemon.service import serve, service_log
from controller.daemon.ticker import Ticker
from protocols.errors import InputError, VoltmeshError
from protocols.modbus.link import LinkPool
from protocols.modbus.url import parse_url

log = logging.getLogger("voltmesh")

_RESTART_S = 2.0


class Restarting:
    """One node of a gateway. If it fails or cannot start, it tries again and the others go on.

    `gateway` lists all nodes of the process. If none of them can start, the process ends.
    """

    def __init__(
        self, config: NodeConfig, pool: LinkPool, gateway: Sequence["Restarting"] = ()
    ) -> None:
        self._config = config
        self._pool = pool
        self._gateway = gateway
        self._ticker = Ticker(config.period_s)
        self._failed_at_cycle: int | None = None

    @property
    def ticker(self) -> Ticker | None:
        """None from a failure until it has cycled again: the watchdog would end the others."""
        return None if self._failed_at_cycle == self._ticker.cycles else self._ticker

    @property
    def cannot_start(self) -> bool:
        return self._failed_at_cycle is not None and self._ticker.began_s is None

    async def run(self) -> None:
        logged, name = None, self._config.node
        while True:
            try:
                await Daemon(self._config, self._pool, self._ticker).run()
            except Exception as error:
                self._failed_at_cycle = self._ticker.cycles
                is_stopping = (task := asyncio.current_task()) and task.cancelling()
                if is_stopping or all(node.cannot_start for node in self._gateway or [self]):
                    raise
                if repr(error) != logged and isinstance(error, VoltmeshError | OSError):
                    log.error("%s: cannot run, and keeps trying: %s", name, error)
                elif repr(error) != logged:
                    log.exception("%s: failed, and starts again", name)
                logged = repr(error)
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
                f"{path}: {earlier} also controls unit {device.unit} at {where}; "
                "correct device.url or device.unit, or make one of them read_only"
            )
        steered[place] = path


async def _run(configs: list[NodeConfig]) -> None:
    pool = LinkPool()
    gateway: list[Restarting] = []
    gateway += [Restarting(config, pool, gateway) for config in configs]
    try:
        await serve(gateway)
    finally:
        pool.close()
