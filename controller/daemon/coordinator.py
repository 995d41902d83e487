"""The coordinator's daemon: it moves messages and keeps time. The core decides."""

import asyncio
import secrets
import time
from functools import partial
from pathlib import Path
from typing import Never

from controller.config import CoordinatorConfig
from controller.coordinator import CoordinatorCore, Dispatch, StoreWriter
from controller.coordinator.sunspec import FleetInverter
from controller.daemon.feeder_feed import FeederFeed
from controller.daemon.mqtt import VERSIONS, MqttSession
from controller.daemon.port import status_port
from controller.daemon.sunspec import serving
from controller.daemon.ticker import Ticker
from controller.peers import Inbox
from protocols.mqtt import topics
from protocols.mqtt.heartbeat import Limit
from protocols.mqtt.messages import CoordinatorTelemetry, Delivery, Info


class CoordinatorDaemon:
    def __init__(self, config: CoordinatorConfig, standby: bool = False) -> None:
        self.config = config
        self._store = StoreWriter.open(config, Path(config.state_dir), standby)
        boot, recalled = secrets.token_hex(6), self._store.recall()
        self.core = CoordinatorCore(config, boot, recalled, standby=standby, listens=True)
        self._store.restore(self.core, time.monotonic(), time.time())
        self.core.start_law()
        refused = self.core.operator.refusals
        self._sunspec = FleetInverter(config, refused) if config.sunspec else None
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
            commands=config.commands,
        )
        aside = topics.ASIDE if standby else ""
        self.station = MqttSession(
            config, info, self.core.standing, self.core.subscriptions, aside=aside
        )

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
            async with (
                status_port(self) as address,
                serving(self.config.sunspec, self._sunspec),
                self.station.online(address),
            ):
                while True:
                    await self.ticker.next()
                    await self._cycle()
        finally:
            self._store.close()

    async def _cycle(self) -> None:
        station = self.station
        alarms = self.ticker.alarms() + station.alarms() + self._store.alarms()
        connected = station.link is not None and station.link.connected
        written = self._sunspec.take_requests() if self._sunspec else []
        decide = partial(self._decide, station.collect(), written, alarms, connected)
        # A solver or a disk may take long; in a thread they leave the connection alive.
        work = asyncio.ensure_future(asyncio.to_thread(decide))
        try:
            dispatch = self.dispatch = await asyncio.shield(work)
        except asyncio.CancelledError:
            await work  # the store is closed next, and must not be in use
            raise
        if self._sunspec and dispatch.totals:
            self._sunspec.show(dispatch.totals, self.core.operator.book.copy(time.monotonic()))
        if dispatch.heartbeat:  # first, so that the standby knows of a limit before the operator
            station.send(topics.HEARTBEAT, dispatch.heartbeat)
        # A large fleet's orders overfill the socket, and the same last nodes would always lose.
        until_s = time.monotonic() + self.config.period_s / 2
        for leaf, payload in dispatch.messages:
            station.send(leaf, payload)
            if station.link is not None:
                await station.link.make_room(until_s)
        leadership = self.core.leadership
        aside = topics.ASIDE if leadership.has_partner and not leadership.in_control else ""
        station.event_leaf = aside + topics.EVENT
        if leadership.in_control or aside:
            station.send(aside + topics.TELEMETRY, dispatch.telemetry)
        station.report(dispatch.events)
        for result in dispatch.results:
            station.answer(result)
        self._feed.publish(station.link, time.monotonic())

    def _decide(
        self,
        deliveries: tuple[Delivery, ...],
        written: list[Limit],
        alarms: tuple[tuple[str, str], ...],
        connected: bool,
    ) -> Dispatch:
        now_s, time_s = time.monotonic(), time.time()
        for limit in written:
            self.core.operator.book.put(limit, now_s, time_s)
        dispatch = self.core.step(now_s, time_s, deliveries, alarms, connected)
        self._store.keep(dispatch.records, self.core)
        self._store.keep_limits(self.core, now_s, time_s)
        self._feed.prepare(self.core.law, time.monotonic())
        return dispatch
