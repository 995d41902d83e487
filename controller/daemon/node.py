"""The node's daemon: it moves bytes and keeps time. The core decides."""

import asyncio
import logging
import secrets
import time
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import structs

from controller.config import NodeConfig
from controller.daemon.mqtt import VERSIONS, MqttSession
from controller.daemon.port import status_port
from controller.daemon.service import ask_for_time
from controller.daemon.ticker import Ticker
from controller.node import NodeCore
from controller.node.cycle import Decision, Snapshot
from controller.peers import Inbox
from protocols.device import RELEASED, DeviceError, Measurement
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool
from protocols.modbus.memory import default_state_dir
from protocols.mqtt import topics
from protocols.mqtt.messages import Info, Telemetry

if TYPE_CHECKING:
    from controller.recording.recorder import Recorder

log = logging.getLogger("voltmesh")

_RELEASE_TIMEOUT_S = 8.0  # for each exchange with the device
_RELEASE_STEP_S = 0.25
_RETRY_FOR_S = 3.5  # longer than the driver waits between two connections
_RAMP_PATIENCE_S = 6.0  # a longer ramp is left to the timers, where the device has them
_CAUSES_LOGGED = 5  # for each outage


class Daemon:
    """Build it inside the event loop. Cancelling `run` releases the device and says `offline`."""

    def __init__(self, config: NodeConfig, pool: LinkPool, ticker: Ticker | None = None) -> None:
        self.config = config
        self.core = NodeCore(config, boot=secrets.token_hex(6))
        self.ticker = ticker or Ticker(config.period_s)
        self.decision: Decision | None = None
        self.device = Driver(
            config.device,
            pool,
            config.period_s,
            read_only=config.read_only,
            fallback_ratings=config.limits.as_ratings(),
            state_dir=Path(config.state_dir) if config.state_dir else default_state_dir(),
        )
        self.meter = config.meter and Driver(
            config.meter, pool, config.period_s, meter=True, read_only=True
        )
        self.station = MqttSession(
            config,
            self._info(),
            self.core.standing,
            self.core.subscriptions,
            discoverable=config.home_assistant,
        )
        self._recorder: Recorder | None = None
        self._decided_s: float | None = None
        self._decided = RELEASED
        self._write_error: str | None = None
        self._causes: set[str | None] = set()

    @property
    def inbox(self) -> Inbox:
        return self.core.inbox

    @property
    def telemetry(self) -> Telemetry | None:
        return self.decision.telemetry if self.decision else None

    @property
    def drivers(self) -> dict[str, Driver]:
        return {"device": self.device} | ({"meter": self.meter} if self.meter else {})

    async def run(self) -> None:
        async with status_port(self) as address, self.station.online(address):
            if self.config.record is not None:
                from controller.recording import recorder

                self._recorder = recorder.Recorder(self.config.record, self.core)
            try:
                while True:
                    await self.ticker.next()
                    await self._cycle()
            finally:
                await self._shut_down()

    async def _snapshot(self) -> Snapshot:
        measurement, device_error = await _read(self.device)
        meter, meter_error = await _read(self.meter) if self.meter else (None, None)
        station, device, recorder = self.station, self.device.info, self._recorder
        now_s, ticker, deliveries = time.monotonic(), self.ticker, station.collect()
        overdue_s = now_s - (self._decided_s or ticker.began_s or now_s) - ticker.period_s
        self._decided_s = now_s
        if overdue_s > self.device.revert_s:
            # After a freeze, the reading and the mail may both be from before it.
            measurement, deliveries = None, ()
            # A freeze within a read also makes that read time out, so both causes are given.
            held_up = f"the cycle was held up for {overdue_s:.0f} s"
            device_error = f"{held_up}; {device_error}" if device_error else held_up
        alarms = ticker.alarms() + station.alarms() + (recorder.alarms() if recorder else ())
        if self.device.memory.error:
            alarms += (("state-not-saved", self.device.memory.error),)
        return Snapshot(
            now_s,
            time.time(),
            device,
            measurement,
            deliveries,
            meter,
            device_error,
            meter_error,
            self._write_error,
            alarms,
            self.device.correction(self._decided),
        )

    async def _cycle(self) -> None:
        snapshot = await self._snapshot()
        station, recorder = self.station, self._recorder
        device, device_error = snapshot.device, snapshot.device_error
        decision = self.decision = self.core.step(snapshot)
        self._decided = decision.setpoint
        if device is not None and device is not station.info.device:
            known = {"role": device.kind, "device": device, "ratings": device.ratings}
            station.describe(structs.replace(station.info, **known))
        # Messages go first: they cannot block, and a slow write would only age them.
        if decision.peer is not None:
            station.send(topics.PEER, decision.peer)
        station.send(topics.TELEMETRY, decision.telemetry)
        if decision.events or device_error:
            self._report(decision, device_error)
        for result in decision.results:
            station.answer(result)
        try:
            await self._write(decision)
        finally:
            if recorder is not None:  # last, so that a checkpoint delays no setpoint
                recorder.add(snapshot, decision)

    def _report(self, decision: Decision, device_error: str | None) -> None:
        """An outage's first cause is often not the telling one, so each new one is logged too."""
        self.station.report(decision.events)
        standing = self.core.standing
        if any(event.kind == "mode" for event in decision.events):
            self._causes = {standing.reason}
        is_new = standing.mode == "no-device" and device_error not in self._causes
        if device_error and is_new and len(self._causes) < _CAUSES_LOGGED:
            self._causes.add(device_error)
            log.warning("%s: still no-device: %s", self.config.node, device_error)

    async def _write(self, decision: Decision) -> None:
        self._write_error = None
        try:
            if decision.action == "abandon":
                await self.device.abandon(decision.setpoint)
            elif decision.action != "hold":
                await self.device.write(decision.setpoint, reassert=decision.reassert)
        except DeviceError as error:
            if decision.action != "abandon":
                self._write_error = str(error)

    async def _shut_down(self) -> None:
        try:
            if reason := await self._wind_down():
                log.warning("%s: could not release the device: %s", self.config.node, reason)
            else:
                async with asyncio.timeout(_RELEASE_TIMEOUT_S):
                    await self.device.release()
        except (DeviceError, TimeoutError) as error:
            cause = str(error) or "no answer"
            log.warning("%s: could not release the device: %s", self.config.node, cause)
        finally:
            self.device.close()
            if self.meter:
                self.meter.close()
            if self._recorder:
                await asyncio.to_thread(self._recorder.close)

    async def _wind_down(self) -> str | None:
        """Ramp to neutral through the gate. Returns why something stays in force, if it does."""
        device, step_s = self.device, min(self.config.period_s, _RELEASE_STEP_S)
        began_s = progress_s = time.monotonic()
        while device.taken and not self.config.read_only:
            ask_for_time(2 * _RELEASE_TIMEOUT_S)
            async with asyncio.timeout(_RELEASE_TIMEOUT_S):
                snapshot = await self._snapshot()
                before = snapshot.in_force or self._decided
                self._decided = self.core.wind_down(snapshot, step_s)
                await device.abandon(self._decided)
            now_s, timed = time.monotonic(), device.info.timed_controls if device.info else ()
            if (device.correction(self._decided) or self._decided) != before:
                progress_s = now_s
            if not device.taken:
                break
            if self._decided == before != RELEASED:
                cause = "the safety gate holds it, as the voltage is past a hard limit or not known"
            elif now_s - progress_s > _RETRY_FOR_S:
                cause = snapshot.device_error or "it does not take the writes"
            elif now_s - began_s > _RAMP_PATIENCE_S and device.taken.issubset(timed):
                cause = "the ramp is too slow to wait for"
            else:
                await asyncio.sleep(step_s)
                continue
            until = "its timer fires" if device.taken.issubset(timed) else "the next start"
            return f"{cause}; in force until {until}: {', '.join(sorted(device.taken))}"
        return None

    def _info(self) -> Info:
        config = self.config
        return Info(
            site=config.site,
            node=config.node,
            boot=self.core.boot,
            role="inverter",
            law=config.law_choice.kind,
            neighbours=self.core.neighbours,
            versions=VERSIONS,
            period_s=config.period_s,
            nominal_voltage_v=config.nominal_voltage_v,
            voltage_band_pu=config.voltage_band_pu,
            commands=config.commands,
            read_only=config.read_only,
        )


async def _read(driver: Driver) -> tuple[Measurement | None, str | None]:
    try:
        return await driver.read(), None
    except DeviceError as error:
        return None, str(error)
