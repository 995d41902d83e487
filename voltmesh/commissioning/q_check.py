"""Step Q up and down by a little, and see what the device and the grid make of it.

A device that has both its setpoint and its reading the wrong way round agrees with itself, so
only the voltage can tell the sign: injected Q raises it. The steps come in pairs whose order
alternates, so that a drifting grid adds to the scatter and not to the mean.
"""

import asyncio
import math
import time
from collections.abc import Callable
from contextlib import suppress
from statistics import fmean, stdev
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from controller.config import NodeConfig
from controller.node.readings import flaw_of, without_absent_phases
from controller.safety import Gate
from protocols.device import RELEASED, DeviceError, DeviceInfo, Measurement, Setpoint
from protocols.errors import VoltmeshError
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import is_in_force
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool
from voltmesh.commissioning.contact import identify, measure

FORMAT = 1
_MIN_PAIRS, _MAX_PAIRS = 4, 12
# Student's t that noise alone passes about one time in 500, with the fewest and the most pairs.
_EARLY_T, _FINAL_T = 10.0, 4.0
_SAMPLES = 3
_LONGEST_TICK_S = 0.5
_PILOT_SHARE = 0.2  # of the step: a scale that is ten times off shows before it does harm
_SCALE_TOLERANCE = 0.15
_IGNORED_BELOW = 0.03
_READING_NOISE = 0.02  # of the rating

Outcome = Literal["passed", "wrong-sign", "wrong-scale", "not-followed", "inconclusive"]


class Finding(Struct, frozen=True):
    outcome: Outcome
    reason: str
    q_gain: float  # measured var for each var asked
    volts_per_kvar: float | None = None  # for each kvar asked; None if lost in the noise
    pairs: int = 0
    corrections: dict[str, bool] = {}  # for the node file's `device:`
    format: int = FORMAT


class Level(Struct, frozen=True):
    """The means at one setpoint, or the differences between two."""

    asked_var: float
    q_var: float
    voltage_v: float


class _OvershootError(Exception):
    def __init__(self, gain: float) -> None:
        self.gain = gain


def volts_per_var(pairs: list[Level], least_t: float) -> float | None:
    """None unless the voltage's answer stands clear of its scatter."""
    slopes = [pair.voltage_v / pair.asked_var for pair in pairs]
    mean = fmean(slopes)
    return mean if abs(mean) > least_t * stdev(slopes) / math.sqrt(len(slopes)) else None


def judge(pairs: list[Level], device: DeviceConfig) -> Finding | None:
    """None while more pairs could still settle it."""
    if len(pairs) < _MIN_PAIRS:
        return None
    gain = fmean(pair.q_var / pair.asked_var for pair in pairs)
    is_last = len(pairs) >= _MAX_PAIRS
    slope = volts_per_var(pairs, _FINAL_T if is_last else _EARLY_T)
    found = Finding("passed", "", gain, slope and 1e3 * slope, len(pairs))
    if abs(gain) < _IGNORED_BELOW:
        reason = "the device acknowledges Q and its reading does not move; allow Q control in it"
        return replace(found, outcome="not-followed", reason=reason)
    if abs(abs(gain) - 1) > _SCALE_TOLERANCE:
        return replace(found, outcome="wrong-scale", reason=_scale_reason(gain))
    if slope is None:
        agreement = "agree" if gain > 0 else "have opposite signs, so one of them is wrong"
        reason = (
            f"the Q setpoint and reading {agreement}, but the voltage did not answer clearly "
            "enough to tell the true sign; try a larger --step, or a quieter hour"
        )
        return replace(found, outcome="inconclusive", reason=reason) if is_last else None
    wrong = {"setpoint": slope < 0, "reading": slope * gain < 0}
    if not any(wrong.values()):
        return replace(found, reason="Q has the right sign and scale")
    names = [name for name, is_wrong in wrong.items() if is_wrong]
    keys = [f"invert_q_{name}" for name in names]
    return replace(
        found,
        outcome="wrong-sign",
        reason=f"the sign of the Q {' and '.join(names)} is the wrong way round",
        corrections={key: not getattr(device, key) for key in keys},
    )


def _scale_reason(gain: float) -> str:
    cure = "check the profile's scale and percent_of"
    if abs(gain) < 1:
        cure += ", or give a slow device a longer --settle"
    return f"the device gives {abs(gain):.2f} times the Q that is asked for; {cure}"


class _Stepper:
    """Moves Q through the safety gate, and stops at the first sign of trouble."""

    def __init__(
        self, config: NodeConfig, driver: Driver, meter: Driver | None, info: DeviceInfo
    ) -> None:
        self.gate = Gate(info, config.limits, config.nominal_voltage_v)
        self._config, self._driver, self._meter, self._info = config, driver, meter, info
        self._tick_s = min(config.period_s, _LONGEST_TICK_S)
        self._setpoint = RELEASED
        self._most_asked_var = 0.0
        self.idle_var = 0.0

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

    async def hold(self, q_var: float, settle_s: float) -> Level:
        samples: list[Measurement] = []
        steady_since = math.inf
        while len(samples) < _SAMPLES:
            now = await self.read()
            self._guard(now.q_var or 0.0)
            if time.monotonic() - steady_since >= settle_s:
                samples.append(now)
            verdict = self.gate.admit(Setpoint(q_var=q_var), self._setpoint, now, self._tick_s)
            self._setpoint, asked_var = verdict.setpoint, verdict.setpoint.q_var or 0.0
            self._most_asked_var = max(self._most_asked_var, abs(asked_var))
            await self._driver.write(self._setpoint)
            if "ramp" not in verdict.limited:
                steady_since = min(steady_since, time.monotonic())
            await asyncio.sleep(self._tick_s)
        return Level(
            asked_var,
            fmean(sample.q_var or 0.0 for sample in samples),
            fmean(fmean(sample.phase_voltages_v) for sample in samples),
        )

    def _guard(self, q_var: float) -> None:
        slack_var = abs(self.idle_var) + _READING_NOISE * self.gate.envelope.rating_va
        if self._most_asked_var and abs(q_var) > 2 * self._most_asked_var + slack_var:
            raise _OvershootError(abs(q_var) / self._most_asked_var)


async def check_q(
    config: NodeConfig, step_pct: float, settle_s: float, tell: Callable[[str], None]
) -> Finding:
    """However it ends, cancellation included, the device is released and its settings put back."""
    pool, ratings = LinkPool(), config.limits.as_ratings()
    driver = Driver(config.device, pool, config.period_s, fallback_ratings=ratings)
    meter = None
    if config.meter and config.meter.use_voltage:
        meter = Driver(config.meter, pool, config.period_s, meter=True, read_only=True)
    try:
        stepper, step_var = await _prepare(config, driver, meter, step_pct)
        tell(f"Stepping Q by {step_var:,.0f} var each way on {driver.channel}")
        return await _run(stepper, config.device, step_var, settle_s, tell)
    finally:
        restoring = asyncio.create_task(driver.release())
        while not restoring.done():
            with suppress(asyncio.CancelledError):  # a second Ctrl-C must not cut this short
                await asyncio.wait([restoring])
        for each in filter(None, (driver, meter)):
            each.close()
        pool.close()
        if error := restoring.exception():
            raise DeviceError(f"the device is NOT restored; check its Q setting: {error}")


async def _prepare(
    config: NodeConfig, driver: Driver, meter: Driver | None, step_pct: float
) -> tuple[_Stepper, float]:
    device = await identify(driver)
    # Another's P limit stays as it is, so the gate must not count on that control.
    free = [
        name
        for name, way in device.controls.items()
        if (config.device.sole_controller and name in device.found_enabled)
        or not await is_in_force(driver.channel, name, way)
    ]
    stepper = _Stepper(config, driver, meter, replace(device.info, controls=tuple(free)))
    stepper.idle_var = idle_var = (await stepper.read()).q_var or 0.0
    envelope = stepper.gate.envelope
    if "q" not in device.controls:
        raise VoltmeshError("the device offers no Q control; voltmesh probe shows what it has")
    if "q" not in free:
        raise VoltmeshError("the Q control is in use; stop the daemon, or whatever else sets it")
    if not envelope.rating_va:
        raise VoltmeshError("the device gives no rating; add limits.rating_kva")
    if envelope.q_max_var == envelope.q_min_var:
        raise VoltmeshError("the ratings and limits allow no Q at all")
    step_var = step_pct / 100 * envelope.rating_va
    if abs(idle_var) > step_var + _READING_NOISE * envelope.rating_va:
        raise VoltmeshError(
            f"the device already gives {idle_var:,.0f} var, so the step would not be small; "
            "switch off its own power factor or curve"
        )
    return stepper, step_var


async def _run(
    stepper: _Stepper,
    device: DeviceConfig,
    step_var: float,
    settle_s: float,
    tell: Callable[[str], None],
) -> Finding:
    pairs: list[Level] = []
    sign = 1 if stepper.gate.envelope.q_max_var else -1
    try:
        await stepper.hold(sign * _PILOT_SHARE * step_var, settle_s)
        while (finding := judge(pairs, device)) is None:
            # Each pair starts where the last one ended.
            first = await stepper.hold(sign * step_var, 0.0 if pairs else settle_s)
            second = await stepper.hold(-sign * step_var, settle_s)
            high, low = (first, second)[::sign]
            pair = Level(
                high.asked_var - low.asked_var,
                high.q_var - low.q_var,
                high.voltage_v - low.voltage_v,
            )
            if pair.asked_var <= 0:
                raise VoltmeshError("the safety gate leaves no room for Q at this output")
            tell(
                f"asked {pair.asked_var:+,.0f} var: measured {pair.q_var:+,.0f} var, "
                f"{pair.voltage_v:+.2f} V"
            )
            pairs.append(pair)
            sign = -sign
        await stepper.hold(0.0, 0.0)
    except _OvershootError as overshoot:
        reason = f"stopped early: {_scale_reason(overshoot.gain)}"
        return Finding("wrong-scale", reason, overshoot.gain, pairs=len(pairs))
    return finding
