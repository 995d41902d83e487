"""Step Q up and down by a little, and see what the device and the grid make of it.

A device that has both its setpoint and its reading the wrong way round agrees with itself, so
only the voltage can tell the sign: injected Q raises it. The steps come in pairs whose order
alternates, so that a drifting grid adds to the scatter and not to the mean.
"""

import asyncio
import math
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import fmean, median, stdev
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from controller.config import NodeConfig
from protocols.device import DeviceError
from protocols.errors import VoltmeshError
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import is_in_force
from protocols.modbus.driver import Driver
from protocols.modbus.link import LinkPool
from protocols.modbus.memory import default_state_dir
from voltmesh.commissioning.contact import identify
from voltmesh.commissioning.stepper import READING_NOISE, OvershootError, Stepper
from voltmesh.commissioning.stepper import Level as Level

FORMAT = 1
_MIN_PAIRS, _MAX_PAIRS = 4, 12
# Student's t that noise alone passes about one time in 500, with the fewest and the most pairs.
_EARLY_T, _FINAL_T = 10.0, 4.0
_PILOT_SHARE = 0.2  # of the step: a scale that is ten times off shows before it does harm
_SCALE_TOLERANCE = 0.15
_IGNORED_BELOW = 0.03
_NO_READING = "; without a Q reading, its scale cannot be checked"

Outcome = Literal["passed", "wrong-sign", "wrong-scale", "not-followed", "inconclusive"]


class Finding(Struct, frozen=True):
    outcome: Outcome
    reason: str
    q_gain: float | None  # measured var for each var asked; None without a Q reading
    volts_per_kvar: float | None = None  # for each kvar asked; None if lost in the noise
    pairs: int = 0
    corrections: dict[str, bool] = {}  # for the node file's `device:`
    format: int = FORMAT
    dead_time_s: float | None = None  # from a write until the Q reading begins to move
    lag_s: float | None = None  # the time constant with which it then follows


def volts_per_var(pairs: list[Level], least_t: float) -> float | None:
    """None unless the voltage's answer stands clear of its scatter."""
    slopes = [pair.voltage_v / pair.asked_var for pair in pairs]
    mean = fmean(slopes)
    return mean if abs(mean) > least_t * stdev(slopes) / math.sqrt(len(slopes)) else None


def judge(pairs: list[Level], device: DeviceConfig, reads_q: bool = True) -> Finding | None:
    """None while more pairs could still settle it."""
    if len(pairs) < _MIN_PAIRS:
        return None
    gain = fmean(pair.q_var / pair.asked_var for pair in pairs) if reads_q else 1.0
    is_last = len(pairs) >= _MAX_PAIRS
    slope = volts_per_var(pairs, _FINAL_T if is_last else _EARLY_T)
    found = Finding("passed", "", gain if reads_q else None, slope and 1e3 * slope, len(pairs))
    if abs(gain) < _IGNORED_BELOW:
        reason = "the device acknowledges Q and its reading does not move; allow Q control in it"
        return replace(found, outcome="not-followed", reason=reason)
    if abs(abs(gain) - 1) > _SCALE_TOLERANCE:
        return replace(found, outcome="wrong-scale", reason=_scale_reason(gain))
    if slope is None:
        agreement = "agree" if gain > 0 else "have opposite signs, so one of them is wrong"
        compared = f"the Q setpoint and reading {agreement}, but " if reads_q else ""
        reason = (
            f"{compared}the voltage did not answer clearly "
            "enough to tell the true sign; try a larger --step, or a quieter hour"
        )
        return replace(found, outcome="inconclusive", reason=reason) if is_last else None
    wrong = {"setpoint": slope < 0, "reading": reads_q and slope * gain < 0}
    if not any(wrong.values()):
        return replace(
            found, reason="Q has the right sign" + (" and scale" if reads_q else _NO_READING)
        )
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


async def check_q(
    config: NodeConfig, step_pct: float, settle_s: float, tell: Callable[[str], None]
) -> Finding:
    """However it ends, cancellation included, the device is released and its settings put back."""
    pool, ratings = LinkPool(), config.limits.as_ratings()
    state_dir = Path(config.state_dir) if config.state_dir else default_state_dir()
    driver = Driver(
        config.device, pool, config.period_s, fallback_ratings=ratings, state_dir=state_dir
    )
    meter = stepper = None
    if config.meter and config.meter.use_voltage:
        meter = Driver(config.meter, pool, config.period_s, meter=True, read_only=True)
    try:
        stepper, step_var = await _prepare(config, driver, meter, step_pct)
        tell(f"Stepping Q by {step_var:,.0f} var each way on {driver.channel}")
        found = await _run(stepper, config.device, step_var, settle_s, tell)
        if found.outcome == "not-followed" or not stepper.timings:
            return found
        dead_time_s, lag_s = (
            round(median(times_s), 2) for times_s in zip(*stepper.timings, strict=True)
        )
        return replace(found, dead_time_s=dead_time_s, lag_s=lag_s)
    finally:
        # Before the first write, whatever the device holds is a running daemon's.
        has_written = stepper is not None and stepper.has_written
        restoring = asyncio.create_task(driver.release() if has_written else asyncio.sleep(0))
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
) -> tuple[Stepper, float]:
    device = await identify(driver)
    # Another's P limit stays as it is, so the gate must not count on that control.
    free = [
        name
        for name, way in device.controls.items()
        if (config.device.sole_controller and not way.timed)
        or not await is_in_force(driver.channel, name, way)
    ]
    stepper = Stepper(config, driver, meter, replace(device.info, controls=tuple(free)))
    await stepper.begin()
    envelope, idle_var = stepper.gate.envelope, stepper.idle_var
    if "q" not in device.controls:
        raise VoltmeshError("the device offers no Q control; voltmesh probe shows what it has")
    if "q" not in free:
        raise VoltmeshError("the Q control is in use; stop the daemon, or whatever else sets it")
    if not driver.taken.issubset(free):
        raise VoltmeshError(
            "a daemon holds this device; stop it, or start and stop one that crashed"
        )
    if not envelope.rating_va:
        raise VoltmeshError("the device gives no rating; add limits.rating_kva")
    if envelope.q_max_var == envelope.q_min_var:
        raise VoltmeshError("the ratings and limits allow no Q at all")
    step_var = step_pct / 100 * envelope.rating_va
    if abs(idle_var) > step_var + READING_NOISE * envelope.rating_va:
        raise VoltmeshError(
            f"the device already gives {idle_var:,.0f} var, so the step would not be small; "
            "switch off its own power factor or curve"
        )
    return stepper, step_var


async def _run(
    stepper: Stepper,
    device: DeviceConfig,
    step_var: float,
    settle_s: float,
    tell: Callable[[str], None],
) -> Finding:
    pairs: list[Level] = []
    sign = 1 if stepper.gate.envelope.q_max_var else -1
    try:
        await stepper.hold(sign * _PILOT_SHARE * step_var, settle_s)
        while (finding := judge(pairs, device, stepper.reads_q)) is None:
            # Each pair starts where the last one ended.
            first = await stepper.hold(sign * step_var, 0.0 if pairs else settle_s)
            second = await stepper.hold(-sign * step_var, settle_s, is_timed=True)
            high, low = (first, second)[::sign]
            pair = Level(
                high.asked_var - low.asked_var,
                high.q_var - low.q_var,
                high.voltage_v - low.voltage_v,
            )
            if pair.asked_var <= 0:
                raise VoltmeshError("the safety gate leaves no room for Q at this output")
            measured = f"{pair.q_var:+,.0f} var, " if stepper.reads_q else ""
            tell(f"asked {pair.asked_var:+,.0f} var: measured {measured}{pair.voltage_v:+.2f} V")
            pairs.append(pair)
            sign = -sign
        await stepper.hold(0.0, 0.0)
    except OvershootError as overshoot:
        reason = f"stopped early: {_scale_reason(overshoot.gain)}"
        return Finding("wrong-scale", reason, overshoot.gain, pairs=len(pairs))
    return finding
