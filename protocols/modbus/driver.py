"""One device, as a node sees it: measurements in, setpoints out, through every outage."""

import asyncio
import logging
import math
import time
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from protocols.adapter import TerminalAdapter
from protocols.controls import revert_time_s
from protocols.device import (
    RELEASED,
    Control,
    DeviceError,
    DeviceInfo,
    Measurement,
    Ratings,
    Setpoint,
)
from protocols.modbus.channel import Channel
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import Discovery, pacing_for
from protocols.modbus.link import LinkPool, RefusedError, SilenceError, UnreachableError
from protocols.modbus.maps import DeviceMap
from protocols.modbus.memory import DeviceMemory
from protocols.modbus.reading import Request, Tables, interpret, plan_reads, voltages_by_phase
from protocols.modbus.writing import Writer

log = logging.getLogger(__name__)

_FAILURES_UNTIL_AWAY = 3
_FIRST_BACKOFF_S = 0.1
_MAX_BACKOFF_S = 3.0
_SHARED_BACKOFF_TIMEOUTS = 5  # so that a silent unit leaves most of a shared line to the others
_DISCOVERY_PATIENCE_S = 3.0
_VARIANT_CHECK_S = 60.0
_DUSK_SHARE = 0.02  # of the rating
_STRAY_ZERO_FRAMES = 5  # more in a row are the truth: the terminals are dead
_NEVER_ANSWERED = (
    "It has not answered since the start, and no night of it is on record, "
    "so it may also be an inverter that is off for the night"
)


class Driver:
    """Call `read`, then `write` or `abandon`, once a cycle, from one task.

    With a `state_dir`, what it has taken and the flash budget outlive the process.
    """

    def __init__(
        self,
        config: DeviceConfig,
        pool: LinkPool,
        period_s: float,
        *,
        meter: bool = False,
        read_only: bool = False,
        fallback_ratings: Ratings | None = None,
        state_dir: Path | None = None,
    ) -> None:
        self.info: DeviceInfo | None = None
        self.memory = DeviceMemory(config, state_dir, read_only)
        self.revert_s = revert_time_s(config.revert_s, period_s)
        self._errors = 0
        self._config = config
        self._period_s = period_s
        self._read_only = read_only
        self._is_meter = meter
        limits = fallback_ratings or Ratings()
        self._discovery = Discovery(config, meter, limits)
        self._link = pool.get(config.url)
        profile = self._discovery.profile
        self._channel = Channel(
            self._link,
            profile.main_unit(config.unit),
            pacing_for(config, profile),
            profile.other_units,
        )
        self._adapter = TerminalAdapter()
        self._writer = Writer(
            self._channel,
            self.revert_s,
            config.flash_writes_per_day,
            limits,
            self.memory,
            config.sole_controller,
        )
        self._map: DeviceMap | None = None
        self._map_epoch = -1
        self._discovered_at = 0.0
        self._plan: list[Request] = []
        self._tables: Tables = {"holding": {}, "input": {}}
        self._must_discover = True
        self._discovering: asyncio.Task[None] | None = None
        self._failure: DeviceError | None = None
        self._failures = 0
        self._retry_at = 0.0
        self._zero_frames = 0
        self._ceiling_w = math.inf  # as last asked for
        self._asleep = self._has_generated = False
        self._dusk = self.memory.state.is_night(time.time())

    @property
    def errors(self) -> int:
        return self._errors + self._writer.errors

    @property
    def taken(self) -> set[Control]:
        """The controls that are ours to release, those left by an earlier run included."""
        return self._writer.taken

    @property
    def standing(self) -> Setpoint:
        """What somebody else has set, as the device takes it. `info` has it for the terminal."""
        return self._writer.keeper.device.standing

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
        await self._check_controls()
        return self._writable_map()

    async def read(self) -> Measurement:
        if self._asleep and self._discovery.profile.variants and self._is_map_old():
            self._must_discover = True  # a dead terminal does not show which variant it is
        try:
            measurement = await self._measure(await self._discovered())
            if self._asleep and not measurement.asleep:
                # Ratings and controls can read as not implemented at night.
                self._asleep, self._must_discover = False, True
                measurement = await self._measure(await self._discovered())
        except DeviceError as error:
            self._errors += 1
            if self._dusk and self._must_discover and self._failure:
                self._dusk = self._has_generated = False
                await self._note_sleep(True)
                return Measurement(asleep=True)  # it went dark before it could say so
            if self._may_be_night():
                raise DeviceError(f"{error}. {_NEVER_ANSWERED}") from None
            raise
        self._asleep = measurement.asleep
        self._watch_for_dusk(measurement)
        await self._note_sleep(measurement.asleep)
        if not measurement.asleep:
            await self._check_controls()
        return self._adapter.observe(measurement, time.monotonic())

    def correction(self, decided: Setpoint) -> Setpoint | None:
        """What the device holds of ours, or None if `decided` was carried out and still holds."""
        return None if self._read_only else self._adapter.correction(self._writer.keeper, decided)

    async def write(
        self, setpoint: Setpoint, *, reassert: bool | Collection[Control] = False
    ) -> None:
        """Raises DeviceError if any control failed. The others have then been written."""
        ceiling_w = setpoint.p_w
        self._ceiling_w = math.inf if ceiling_w is None else ceiling_w
        commands = self._adapter.commands(setpoint)
        if not self._read_only and (commands != RELEASED or self.taken):
            lagging = reassert if isinstance(reassert, bool) else self._adapter.reassert(reassert)
            await self._apply(commands, lagging, releasing=False)

    async def release(self) -> None:
        """Release every control at once. Raises DeviceError if that fails."""
        for last_try in (False, True):
            if self._read_only or not self._writer.owes_release:
                return
            try:
                if not self._map_is_current() or self._discovering:
                    await self.connect()
                await self._check_controls()
                await self._apply(self._adapter.commands(RELEASED), False, releasing=True)
                await self._writer.restore_settings()
            except DeviceError:
                if last_try:
                    raise

    async def abandon(self, setpoint: Setpoint = RELEASED) -> None:
        """Write one step of the way to a release, and refresh no timer. Never raises."""
        commands = self._adapter.commands(setpoint)
        if self._read_only or not self.taken or isinstance(self._failure, SilenceError):
            return
        with suppress(DeviceError):  # it stays taken, so the next cycle tries again
            await self._apply(commands, False, releasing=True)

    def close(self) -> None:
        if self._discovering is not None:
            self._discovering.cancel()
            self._discovering = None

    async def _apply(
        self, setpoint: Setpoint, reassert: bool | Collection[Control], releasing: bool
    ) -> None:
        try:
            device = self._writable_map()
        except DeviceError:
            self._errors += 1
            raise
        self._writer.may_charge_more = self._adapter.may_charge_more
        try:
            await self._writer.apply(device, setpoint, reassert, releasing)
        except asyncio.CancelledError:
            self._writer.forget()  # the write under way may or may not have arrived
            raise
        finally:
            self._note_info()

    async def _check_controls(self) -> None:
        if self._map is not None and self._map_is_current():
            await self._writer.check(self._map)
            self._note_info()

    def _note_info(self) -> None:
        before, self.info = self.info, self._adapter.describe(self._writer.keeper.device)
        limit_w = self.info.standing.p_limit_w
        if self._read_only or limit_w == (before.standing.p_limit_w if before else None):
            return
        if limit_w is None:
            log.info("%s no longer has a standing P limit", self._channel)
        else:
            log.warning(
                "%s has a P limit of %.0f W that this node did not set. The node stays below it "
                "and puts it back. If nothing else controls the device, set sole_controller",
                self._channel,
                limit_w,
            )

    async def _note_sleep(self, asleep: bool) -> None:
        """A daemon that starts at night may get no answer, and has only this to go by."""
        state = self.memory.state
        if asleep != ((state.dusk_s or 0.0) > (state.dawn_s or 0.0)):
            await self.memory.update(**{"dusk_s" if asleep else "dawn_s": time.time()})

    def _may_be_night(self) -> bool:
        """A node knows neither where it is nor the sun's hours. Silence could be either cause."""
        failure, state = self._failure, self.memory.state
        is_silence = isinstance(failure, SilenceError | UnreachableError) or (
            isinstance(failure, RefusedError) and failure.is_unreachable
        )
        return is_silence and not self._is_meter and self._map is None and state.dawn_s is None

    def _watch_for_dusk(self, measured: Measurement) -> None:
        """Dusk is when a generator's output has faded away, and no limit of ours is the cause."""
        rating_va = self.info.ratings.rating_va if self.info else None
        if not rating_va or measured.p_w is None or measured.soc_pct is not None:
            self._dusk = self._dusk and self._has_generated
            return
        is_faint = abs(measured.p_w) < _DUSK_SHARE * rating_va
        self._has_generated = self._has_generated or not is_faint
        has_cause = measured.tripped or self._ceiling_w < 2 * _DUSK_SHARE * rating_va
        self._dusk = self._has_generated and is_faint and not has_cause

    def _is_map_old(self) -> bool:
        return time.monotonic() - self._discovered_at > _VARIANT_CHECK_S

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
        await self._writer.meet(found)
        if self._adapter.kind != (found.hybrid, found.q_base_w):
            self._adapter = TerminalAdapter(found.hybrid, found.q_base_w)
        self._note_info()
        self._map, self._map_epoch, self._must_discover = found, epoch, False
        self._discovered_at = time.monotonic()
        self._plan = plan_reads(
            found.sensors.registers(), self._channel.pacing.max_read, found.max_skip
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
        may_idle = device.sensors.soc_pct is not None or bool(self.taken - {"q"})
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
