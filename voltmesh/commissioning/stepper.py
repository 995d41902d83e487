"""Hold one Q after another on a real device, and note how it answers."""

import asyncio
import math
import time
from statistics import fmean

from msgspec import Struct
from msgspec.structs import replace

from controller.config import NodeConfig
from controller.node.readings import flaw_of, without_absent_phases
from controller.safety import Gate
from protocols.device import RELEASED, DeviceInfo, Measurement, Setpoint
from protocols.errors import VoltmeshError
from protocols.modbus.driver import Driver
from voltmesh.commissioning.contact import measure
from voltmesh.commissioning.timing import Timing, timing_of

READING_NOISE = 0.02  # of the rating
_SAMPLES = 3
_LONGEST_TICK_S = 0.5
_POLL_S = 0.1  # while a step is being timed
_ANSWER_SHARE = 0.4  # of a step
_POWER_FACTOR_STEP = 0.1  # var for each W
# How long a device may take to answer a step at all: a minute with the defaults.
_WAITS_IN_SETTLES, _WAITS_IN_TICKS = 12, 120


class Level(Struct, frozen=True):
    """The means at one setpoint, or the differences between two."""

    asked_var: float
    q_var: float
    voltage_v: float


class OvershootError(Exception):
    def __init__(self, gain: float) -> None:
        self.gain = gain


class Stepper:
    """Moves Q through the safety gate, and stops at the first sign of trouble."""

    def __init__(
        self, config: NodeConfig, driver: Driver, meter: Driver | None, info: DeviceInfo
    ) -> None:
        self.gate = Gate(info, config.limits, config.nominal_voltage_v)
        self._config, self._driver, self._meter, self._info = config, driver, meter, info
        self._tick_s = min(config.period_s, _LONGEST_TICK_S)
        self._setpoint = RELEASED
        self._most_asked_var = 0.0
        self._level = Level(0.0, 0.0, 0.0)
        self._is_answering = True  # until it has let a step go by
        self.idle_var = 0.0
        self.has_written = False
        self.reads_q = info.reads_q
        self.timings: list[Timing] = []

    async def begin(self) -> None:
        self.idle_var = (await self.read()).q_var or 0.0
        self._level = Level(self.idle_var, self.idle_var, 0.0)

    async def read(self) -> Measurement:
        config, now = self._config, await measure(self._driver)
        if now.asleep:
            raise VoltmeshError("the inverter is asleep; try again by day")
        if self._meter is not None:
            now = replace(now, phase_voltages_v=(await measure(self._meter)).phase_voltages_v)
        now = without_absent_phases(now, config.nominal_voltage_v)
        if flaw := flaw_of(now, self._info, config.nominal_voltage_v):
            raise VoltmeshError(flaw)
        # The gate's own voltage rule rests on the very sign that is in question.
        low_pu, high_pu = config.limits.voltage_min_pu, config.limits.voltage_max_pu
        for volts in now.phase_voltages_v:
            if not low_pu <= volts / config.nominal_voltage_v <= high_pu:
                raise VoltmeshError(f"{volts:.1f} V is outside the node's limits; try again later")
        return now

    async def hold(self, q_var: float, settle_s: float, *, is_timed: bool = False) -> Level:
        """`settle_s` counts from when the ramp is over and the reading has begun to answer."""
        samples: list[Measurement] = []
        trace: list[tuple[float, float]] = []
        before, steady_since, began_s = self._level, math.inf, math.inf
        longest_wait_s = max(_WAITS_IN_SETTLES * settle_s, _WAITS_IN_TICKS * self._tick_s)
        while len(samples) < _SAMPLES:
            now = await self._watch(trace, began_s)
            if time.monotonic() - steady_since >= settle_s:
                samples.append(now)
            verdict = self.gate.admit(Setpoint(q_var=q_var), self._setpoint, now, self._tick_s)
            self._setpoint, asked_var = verdict.setpoint, verdict.setpoint.q_var or 0.0
            self._most_asked_var = max(self._most_asked_var, abs(asked_var))
            self.has_written = True
            await self._driver.write(self._setpoint)
            began_s = min(began_s, time.monotonic())
            moved_var = abs((now.q_var or 0.0) - before.q_var)
            has_answered = moved_var >= _ANSWER_SHARE * abs(asked_var - before.asked_var)
            has_answered = has_answered or not self._shows(asked_var - before.asked_var, now)
            if not has_answered and time.monotonic() - began_s > longest_wait_s:
                self._is_answering = False
            if "ramp" not in verdict.limited and (has_answered or not self._is_answering):
                steady_since = min(steady_since, time.monotonic())
            polls = math.ceil(self._tick_s / _POLL_S) if is_timed and not samples else 1
            for poll in range(polls):
                if poll:
                    await self._watch(trace, began_s)
                await asyncio.sleep(self._tick_s / polls)
        level = self._level = Level(
            asked_var,
            fmean(sample.q_var or 0.0 for sample in samples),
            fmean(fmean(sample.phase_voltages_v) for sample in samples),
        )
        if is_timed and (timing := timing_of(trace, before.q_var, level.q_var)):
            self.timings.append(timing)
        return level

    async def _watch(self, trace: list[tuple[float, float]], began_s: float) -> Measurement:
        now = await self.read()
        self._guard(now.q_var or 0.0)
        if now.q_var is not None and began_s < math.inf:
            trace.append((time.monotonic() - began_s, now.q_var))
        return now

    def _shows(self, change_var: float, now: Measurement) -> bool:
        """Whether the reading must show this change. A power factor is coarse near unity."""
        is_coarse = self._info.q_per_w and abs(change_var) < _POWER_FACTOR_STEP * (now.p_w or 0.0)
        return self.reads_q and not is_coarse

    def _guard(self, q_var: float) -> None:
        slack_var = abs(self.idle_var) + READING_NOISE * self.gate.envelope.rating_va
        if self._most_asked_var and abs(q_var) > 2 * self._most_asked_var + slack_var:
            raise OvershootError(abs(q_var) / self._most_asked_var)
