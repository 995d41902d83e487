"""One device, as a node sees it: measurements in, setpoints out, through every outage."""

import asyncio
import logging
import math
import time
from contextlib import suppress

from msgspec.structs import replace

from protocols.device import RELEASED, DeviceError, DeviceInfo, Measurement, Ratings, Setpoint
from protocols.modbus.channel import Channel
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import Discovery, pacing_for
from protocols.modbus.link import LinkPool, SilenceError
from protocols.modbus.maps import DeviceMap
from protocols.modbus.reading import Request, Tables, interpret, plan_reads, voltages_by_phase
from protocols.modbus.writing import REFRESHES_PER_TIMER, Writer

log = logging.getLogger(__name__)

_FAILURES_UNTIL_AWAY = 3
_FIRST_BACKOFF_S = 0.1
_MAX_BACKOFF_S = 3.0
_SHARED_BACKOFF_TIMEOUTS = 5  # so that a silent unit leaves most of a shared line to the others
_DISCOVERY_PATIENCE_S = 3.0
_DUSK_SHARE = 0.02  # of the rating
_STRAY_ZERO_FRAMES = 5  # more in a row are the truth: the terminals are dead


class Driver:
    """Call `read`, then `write` or `abandon`, once a cycle, from one task."""

    def __init__(
        self,
        config: DeviceConfig,
        pool: LinkPool,
        period_s: float,
        *,
        meter: bool = False,
        read_only: bool = False,
        fallback_ratings: Ratings | None = None,
    ) -> None:
        self.info: DeviceInfo | None = None
        self.errors = 0
        # A timer that a cycle cannot refresh in time would make the device flap.
        self.revert_s = math.ceil(max(config.revert_s, REFRESHES_PER_TIMER * period_s))
        self._config = config
        self._period_s = period_s
        self._read_only = read_only
        limits = fallback_ratings or Ratings()
        self._discovery = Discovery(config, meter, limits)
        self._link = pool.get(config.url)
        self._channel = Channel(
            self._link, config.unit, pacing_for(config, self._discovery.profile)
        )
        self._writer = Writer(self._channel, self.revert_s, config.flash_writes_per_day, limits)
        self._map: DeviceMap | None = None
        self._map_epoch = -1
        self._plan: list[Request] = []
        self._tables: Tables = {"holding": {}, "input": {}}
        self._must_discover = True
        self._discovering: asyncio.Task[None] | None = None
        self._failure: DeviceError | None = None
        self._failures = 0
        self._retry_at = 0.0
        self._zero_frames = 0
        self._ceiling_w = math.inf  # as last asked for
        self._asleep = self._has_generated = self._dusk = False

    @property
    def channel(self) -> Channel:
        return self._channel

    def voltages_by_phase(self) -> list[float | None]:
        """The last reading, with None in the place of each phase that the device leaves out."""
        return voltages_by_phase(self._map.sensors, self._tables) if self._map else []

    async def connect(self) -> DeviceMap:
        """Connect and discover now, however long that takes. `read` does not need this."""
        await asyncio.wait([self._start_discovery()])
        self._collect_discovery()
        return self._writable_map()

    async def read(self) -> Measurement:
        try:
            measurement = await self._measure(await self._discovered())
            if self._asleep and not measurement.asleep:
                # Ratings and controls can read as not implemented at night.
                self._asleep, self._must_discover = False, True
                measurement = await self._measure(await self._discovered())
        except DeviceError:
            self.errors += 1
            if self._dusk and self._must_discover and self._failure:
                self._dusk = self._has_generated = False
                return Measurement(asleep=True)  # it went dark before it could say so
            raise
        self._asleep = measurement.asleep
        self._watch_for_dusk(measurement)
        return measurement

    async def write(self, setpoint: Setpoint, *, reassert: bool = False) -> None:
        if self._read_only or (setpoint == RELEASED and not self._writer.taken):
            return
        ceiling_w = setpoint.p_w
        self._ceiling_w = math.inf if ceiling_w is None else ceiling_w
        for last_try in (False, True):  # one lost reply is no reason for an alarm
            try:
                await self._writer.apply(self._writable_map(), setpoint, reassert)
                return
            except DeviceError as error:
                self.errors += 1
                if last_try or not isinstance(error, SilenceError):
                    raise

    async def release(self) -> None:
        """Let go of all that was taken. Raises DeviceError if the device cannot be told."""
        for last_try in (False, True):
            if not self._writer.owes_release:
                return
            try:
                if not self._map_is_current() or self._discovering:
                    await self.connect()
                await self._writer.apply(self._writable_map(), RELEASED, reassert=False)
                await self._writer.restore_settings()
            except DeviceError:
                self.errors += 1
                if last_try:
                    raise

    async def abandon(self) -> None:
        """Leave the timers to fire, and release what has none. Never raises."""
        self._writer.forget()
        if self._map is None or isinstance(self._failure, SilenceError):
            return
        for control in sorted(self._writer.taken.difference(self._map.info.timed_controls)):
            with suppress(DeviceError):  # it stays taken, so the next cycle tries again
                await self._writer.let_go(self._writable_map(), control)

    def close(self) -> None:
        if self._discovering is not None:
            self._discovering.cancel()
            self._discovering = None

    def _watch_for_dusk(self, measured: Measurement) -> None:
        """Dusk is when a generator's output has faded away, and no limit of ours is the cause."""
        rating_va = self.info.ratings.rating_va if self.info else None
        if not rating_va or measured.p_w is None or measured.soc_pct is not None:
            return
        is_faint = abs(measured.p_w) < _DUSK_SHARE * rating_va
        self._has_generated = self._has_generated or not is_faint
        has_cause = measured.tripped or self._ceiling_w < 2 * _DUSK_SHARE * rating_va
        self._dusk = self._has_generated and is_faint and not has_cause

    def _map_is_current(self) -> bool:
        """Behind a new connection there may be another device, or the same with a new layout."""
        return self._link.is_open and self._map_epoch == self._link.epoch

    def _writable_map(self) -> DeviceMap:
        if self._map is None or not self._map_is_current():
            raise DeviceError(str(self._failure or f"{self._channel} is not connected"))
        return self._map

    async def _discovered(self) -> DeviceMap:
        """Discovery runs as a task, so that a slow or absent device does not hold up the cycle."""
        if self._must_discover or self._discovering or not self._map_is_current():
            if self._discovering is None and time.monotonic() >= self._retry_at:
                retry_s = min(self._period_s / 2, 0.5)
                patience_s = retry_s if self._failures else _DISCOVERY_PATIENCE_S
                await asyncio.wait([self._start_discovery()], timeout=patience_s)
            self._collect_discovery()
            if self._must_discover or not self._map_is_current():
                raise DeviceError(str(self._failure or f"still identifying {self._channel}"))
        return self._writable_map()

    def _start_discovery(self) -> asyncio.Task[None]:
        if self._discovering is None:
            self._must_discover = True
            self._discovering = asyncio.create_task(self._discover())
        return self._discovering

    def _collect_discovery(self) -> None:
        if (task := self._discovering) is not None and task.done():
            self._discovering = None
            task.result()
            if self._must_discover and self._failure:
                raise self._failure.with_traceback(None)

    async def _discover(self) -> None:
        try:
            await self._channel.open()
            epoch = self._link.epoch
            found = await self._discovery.run(self._channel)
        except DeviceError as error:
            self._note_failure(error, away=True)
            return
        if self._map is None:
            self._inherit(found)
        elif _layout(found) != _layout(self._map):
            self._writer.disown_settings()
        if found.info != self.info:
            self.info = found.info
        self._map, self._map_epoch, self._must_discover = found, epoch, False
        self._plan = plan_reads(
            found.sensors.registers(), self._channel.pacing.max_read, found.max_skip
        )
        self._writer.forget()

    def _inherit(self, found: DeviceMap) -> None:
        """A control found on may be a killed predecessor's, or the grid operator's."""
        if self._read_only or not found.found_enabled:
            return
        if self._config.sole_controller:
            self._writer.taken.update(found.found_enabled)
        else:
            log.warning(
                "%s has %s in force with no timer; it stays until this node sets it. "
                "If nothing else steers the device, set sole_controller to release it at start",
                self._channel,
                " and ".join(found.found_enabled),
            )

    def _note_failure(self, error: DeviceError, *, away: bool) -> None:
        self._failure = error.with_traceback(None)
        self._failures += 1
        if away or self._failures >= _FAILURES_UNTIL_AWAY:
            self._must_discover = True
            backoff_s = _FIRST_BACKOFF_S * 2 ** min(self._failures - 1, 10)
            most_s = _MAX_BACKOFF_S
            if self._link.users > 1 and isinstance(error, SilenceError):
                most_s = max(most_s, _SHARED_BACKOFF_TIMEOUTS * self._channel.pacing.timeout_s)
            self._retry_at = time.monotonic() + min(backoff_s, most_s)

    async def _measure(self, device: DeviceMap) -> Measurement:
        try:
            for table, address, size in self._plan:
                words = await self._channel.read(table, address, size)
                self._tables[table].update(enumerate(words, address))
        except DeviceError as error:
            self._note_failure(error, away=False)
            raise
        self._failure, self._failures, self._retry_at = None, 0, 0.0
        # A battery idles in standby, and a limit of zero sends some inverters there.
        may_idle = device.sensors.soc_pct is not None or bool(self._writer.taken - {"q"})
        measurement = interpret(device.sensors, self._tables, standby_is_sleep=not may_idle)
        return self._vet(measurement, device.info)

    def _vet(self, found: Measurement, info: DeviceInfo) -> Measurement:
        if found.asleep or found.phase_voltages_v or found.p_w or found.frequency_hz:
            self._zero_frames = 0
            return found
        if found.p_w is None and found.frequency_hz is None:
            if info.kind == "inverter":
                return replace(found, asleep=not found.tripped)
            raise DeviceError(f"{self._channel} marks all of its readings as not available")
        self._zero_frames += 1
        if self._zero_frames <= _STRAY_ZERO_FRAMES or info.kind != "inverter":
            raise DeviceError(f"{self._channel} sends readings that are all zero")
        return Measurement(asleep=not found.tripped, tripped=found.tripped)


def _layout(device: DeviceMap) -> object:
    return device.info.serial, device.info.profile, device.models
