"""The coordinator's daemon: it moves messages and keeps time. The core decides."""

import asyncio
import secrets
import time
from pathlib import Path
from typing import Never

from controller.config import CoordinatorConfig
from controller.coordinator import CoordinatorCore, Dispatch, StoreWriter
from controller.daemon.feeder_feed import FeederFeed
from controller.daemon.mqtt import VERSIONS, MqttSession
from controller.daemon.port import status_port
from controller.daemon.ticker import Ticker
from controller.peers import Inbox
from protocols.mqtt import topics
from protocols.mqtt.messages import CoordinatorTelemetry, Delivery, Info


class CoordinatorDaemon:
    def __init__(self, config: CoordinatorConfig) -> None:
        self.config = config
        self._store = StoreWriter.open(config, Path(config.state_dir))
        self.core = CoordinatorCore(config, secrets.token_hex(6), self._store.recall())
        self.core.start_law()
        self.ticker = Ticker(config.period_s)
        self.dispatch: Dispatch | None = None
        self._feed = FeederFeed(config.site)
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
        self.station = MqttSession(config, info, self.core.standing, self.core.subscriptions)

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
            async with status_port(self) as address, self.station.online(address):
                while True:
                    await self.ticker.next()
                    await self._cycle()
        finally:
            self._store.close()

    async def _cycle(self) -> None:
        station = self.station
        alarms = self.ticker.alarms() + station.alarms() + self._store.alarms()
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
        self._feed.publish(station.link, time.monotonic())

    def _decide(
        self, deliveries: tuple[Delivery, ...], alarms: tuple[tuple[str, str], ...]
    ) -> Dispatch:
        dispatch = self.core.step(time.monotonic(), time.time(), deliveries, alarms)
        self._store.keep(dispatch.records, self.core)
        self._feed.prepare(self.core.law, time.monotonic())
        return dispatch
