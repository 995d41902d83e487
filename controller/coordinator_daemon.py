"""The coordinator's shell."""

import asyncio
import secrets
import time
from pathlib import Path
from typing import Never

from controller.config import CoordinatorConfig
from controller.coordinator import CoordinatorCore, Dispatch, Keeper
from controller.peers import Inbox
from controller.station import VERSIONS, Station
from controller.ticker import Ticker
from protocols.mqtt import topics
from protocols.mqtt.messages import CoordinatorTelemetry, Delivery, Info


class CoordinatorDaemon:
    def __init__(self, config: CoordinatorConfig) -> None:
        self.config = config
        self._keeper = Keeper.open(config, Path(config.state_dir))
        self.core = CoordinatorCore(config, secrets.token_hex(6), self._keeper.recall())
        self.core.start_law()
        self.ticker = Ticker(config.period_s)
        self.dispatch: Dispatch | None = None
        info = Info(
            site=config.site,
            node=topics.COORDINATOR,
            boot=self.core.boot,
            role="coordinator",
            law=config.law_choice.kind,
            versions=VERSIONS,
            period_s=config.period_s,
            voltage_band_pu=config.voltage_band_pu,
        )
        self.station = Station(config, info, self.core.standing, self.core.subscriptions)

    @property
    def inbox(self) -> Inbox:
        return self.core.inbox

    @property
    def telemetry(self) -> CoordinatorTelemetry | None:
        return self.dispatch.telemetry if self.dispatch else None

    @property
    def drivers(self) -> dict[str, Never]:
        return {}

    async def run(self) -> None:
        try:
            async with self.station.online(self):
                while True:
                    await self.ticker.next()
                    await self._cycle()
        finally:
            self._keeper.close()

    async def _cycle(self) -> None:
        station = self.station
        alarms = self.ticker.alarms() + station.alarms() + self._keeper.alarms()
        # A solver or a disk may take long; in a thread they leave the connection alive.
        work = asyncio.ensure_future(asyncio.to_thread(self._decide, station.collect(), alarms))
        try:
            dispatch = self.dispatch = await asyncio.shield(work)
        except asyncio.CancelledError:
            await work  # the store is closed next, and must not be in use
            raise
        for leaf, payload in dispatch.messages:
            station.send(leaf, payload)
        station.send(topics.TELEMETRY, dispatch.telemetry)
        station.report(dispatch.events)

    def _decide(
        self, deliveries: tuple[Delivery, ...], alarms: tuple[tuple[str, str], ...]
    ) -> Dispatch:
        dispatch = self.core.step(time.monotonic(), time.time(), deliveries, alarms)
        self._keeper.keep(dispatch.records, self.core)
        return dispatch
