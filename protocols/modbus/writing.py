"""Setpoints into registers: on a change or for a timer, and never otherwise."""

import logging
import math
import time
from collections.abc import Iterable

from msgspec import Struct

from protocols.device import Control, DeviceError, Ratings, Setpoint
from protocols.modbus.channel import Channel
from protocols.modbus.codec import Register
from protocols.modbus.discovery import read_register
from protocols.modbus.link import RefusedError
from protocols.modbus.maps import ControlMap, DeviceMap, fixed
from protocols.modbus.profile import Fixed, Switch

log = logging.getLogger(__name__)

_DAY_S = 86_400
REFRESHES_PER_TIMER = 3  # so that one refresh may be lost


class ControlError(DeviceError):
    """One control cannot be set now. The others may still work."""


class FlashBudget:
    """A day's writes may come at once, and are earned back over a day."""

    def __init__(self, per_day: int, now: float) -> None:
        self._per_day = per_day
        self._left = float(per_day)
        self._at = now

    def spend(self, now: float) -> bool:
        earned = (now - self._at) * self._per_day / _DAY_S
        self._left, self._at = min(self._left + earned, self._per_day), now
        if self._left < 1:
            return False
        self._left -= 1
        return True


class _Hold(Struct):
    words: list[int]
    exponent: int
    armed_at: float


def _rating_for(control: Control, value: float, ratings: Ratings) -> float:
    if control == "voltage":
        return math.inf
    if control == "q":
        own = ratings.q_inject_max_var if value > 0 else ratings.q_absorb_max_var
    else:
        own = ratings.p_max_w if value > 0 else ratings.charge_max_w
    return min((r for r in (own, ratings.rating_va) if r is not None), default=math.inf)


class Writer:
    def __init__(
        self, channel: Channel, revert_s: int, flash_per_day: int, limits: Ratings
    ) -> None:
        self._channel = channel
        self._revert_s = revert_s
        self._budget = FlashBudget(flash_per_day, time.monotonic())
        self._limits = limits
        self.taken: set[Control] = set()
        self._holds: dict[Control, _Hold] = {}  # what the device is known to have
        self._originals: dict[int, tuple[Register, list[int]]] = {}  # of settings that we changed

    @property
    def owes_release(self) -> bool:
        return bool(self.taken or self._originals)

    def forget(self) -> None:
        """The device may have lost our setpoints: write everything at the next chance."""
        self._holds.clear()

    async def apply(self, device: DeviceMap, setpoint: Setpoint, reassert: bool) -> None:
        failure: DeviceError | None = None
        # Letting go comes first, so that a limit and a target never hold at once.
        for control, value in sorted(setpoint.by_control().items(), key=_releases_first):
            try:
                if value is not None:
                    await self._hold(device, control, value, reassert)
                elif control in self.taken:
                    await self.let_go(device, control)
            except (ControlError, RefusedError) as error:
                failure = failure or error
        if failure:
            raise failure

    async def let_go(self, device: DeviceMap, control: Control) -> None:
        self._holds.pop(control, None)
        if (way := device.controls.get(control)) is None:
            raise ControlError(f"{self._channel} no longer offers '{control}' to release")
        if way.enable is not None and not way.enable.flash:
            await self._put(fixed(way.enable, way.enable.disabled), releasing=True)
        for write in way.release:
            await self._put(write, releasing=True)
        self.taken.discard(control)

    def disown_settings(self) -> None:
        """The addresses now mean something else, so nothing may be put back there."""
        self._originals.clear()

    async def restore_settings(self) -> None:
        """Put back what `_hold` changed on the way. It may wear flash, so it waits for the end."""
        for register, words in reversed(list(self._originals.values())):
            try:
                await self._put_words(register, words, releasing=True)
            except RefusedError as refusal:  # the others can still go back
                log.warning("register %d was not put back: %s", register.address, refusal)
            del self._originals[register.address]

    async def _hold(self, device: DeviceMap, control: Control, value: float, again: bool) -> None:
        way = device.controls.get(control)
        if way is None or not math.isfinite(value):
            raise ControlError(f"{self._channel} cannot take this setpoint for '{control}'")
        # Absent until every write is acknowledged: after a failure, the next try starts afresh.
        hold = self._holds.pop(control, None)
        now = time.monotonic()
        timer_s = self._revert_s if way.timer else way.lapses_after_s or math.inf
        if again or hold is None or now - hold.armed_at >= timer_s / REFRESHES_PER_TIMER:
            exponent = await self._exponent(way.value)
            words = await self._encode(device, control, value, exponent)
            self.taken.add(control)
            relatch = again or (way.relatch and (hold is None or words != hold.words))
            await self._arm(way, words, relatch, is_refresh=hold is not None and not again)
            hold = _Hold(words, exponent, now)
        elif (words := await self._encode(device, control, value, hold.exponent)) != hold.words:
            await self._put_words(way.value, words)
            if way.relatch:
                await self._switch_on(way.enable, relatch=True)
            hold.words = words
        self._holds[control] = hold

    async def _arm(
        self, way: ControlMap, words: list[int], relatch: bool, is_refresh: bool
    ) -> None:
        """The timer comes before the value, and the value before what brings it into force.

        A refresh repeats all that is volatile: devices differ in which write restarts the timer,
        and one that restarted unseen must not be switched on without it.
        """
        before = way.setup
        if way.timer is not None:
            if not way.timer.holds(self._revert_s):
                raise ControlError(f"the timer of {self._channel} cannot hold revert_s: lower it")
            before = (fixed(way.timer, self._revert_s), *before)

        async def settle(settings: Iterable[Fixed]) -> None:
            for setting in settings:
                if not (is_refresh and setting.flash):
                    await self._put(setting, restore=not (is_refresh or way.write_only))

        await settle(before)
        await self._put_words(way.value, words)
        await settle(filter(None, [way.mode]))
        if way.enable is not None and not (is_refresh and way.enable.flash):
            await self._switch_on(way.enable, relatch)

    async def _switch_on(self, switch: Switch | None, relatch: bool) -> None:
        if switch is None:
            return
        if relatch and not switch.flash:
            await self._put(fixed(switch, switch.disabled))
        await self._put(fixed(switch, switch.enabled), restore=switch.flash)

    async def _encode(
        self, device: DeviceMap, control: Control, value: float, exponent: int
    ) -> list[int]:
        way = device.controls[control]
        unit = way.unit[value < 0]
        if way.live_base is not None:
            base = await read_register(self._channel, way.live_base)
            if base is None:
                raise ControlError(f"{self._channel} does not say how much Q is available")
            unit = abs(base) / 100 or math.inf
        rating = min(_rating_for(control, value, r) for r in (device.info.ratings, self._limits))
        cap = min(100.0, rating / unit) if way.is_percent else rating
        words = way.value.encode(value / unit, exponent, cap)
        return words + way.value.encode(-value / unit, exponent, cap) if way.mirrored else words

    async def _exponent(self, register: Register) -> int:
        """Read alone: some devices refuse a read that covers their setpoints."""
        words = {}
        if (address := register.scale_factor_at) is not None:
            words[address] = (await self._channel.read("holding", address, 1))[0]
        if (exponent := register.exponent(words)) is None:
            raise ControlError(f"{self._channel} gives no scale factor for a setpoint")
        return exponent

    async def _put(self, write: Fixed, *, releasing: bool = False, restore: bool = False) -> None:
        words = write.encode(write.value, await self._exponent(write))
        await self._put_words(write, words, releasing, restore)

    async def _put_words(
        self, register: Register, words: list[int], releasing: bool = False, restore: bool = False
    ) -> None:
        address = register.address
        restore = restore and address not in self._originals
        if register.flash or restore:
            before = await self._channel.read_if_there("holding", address, len(words))
            if register.flash and before == words:
                return
            # Letting go is never refused. It follows a write that the budget allowed.
            if register.flash and not self._budget.spend(time.monotonic()) and not releasing:
                raise ControlError(
                    f"{self._channel} stores register {address} in flash, "
                    "and flash_writes_per_day is used up"
                )
            if restore and before and before not in (words, register.encode(None)):
                self._originals[address] = register, before
        await self._channel.write(address, words)


def _releases_first(item: tuple[Control, float | None]) -> bool:
    return item[1] is not None
