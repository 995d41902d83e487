"""The steps of a `ControlKeeper`, as Modbus requests."""

import logging
import math
import time
import zlib
from collections.abc import Collection, Iterable

from msgspec import Struct

from protocols.controls import REFRESHES_PER_TIMER, ControlKeeper, Step
from protocols.device import Control, DeviceError, Ratings, Setpoint
from protocols.modbus.channel import Channel
from protocols.modbus.codec import Register
from protocols.modbus.config import DeviceConfig
from protocols.modbus.discovery import read_register
from protocols.modbus.link import RefusedError, SilenceError
from protocols.modbus.maps import ControlMap, DeviceMap, fill_ratings, fixed
from protocols.modbus.memory import DeviceMemory, Setting
from protocols.modbus.profile import Fixed, Switch
from protocols.modbus.read_back import read_control

__all__ = ["REFRESHES_PER_TIMER", "ControlError", "FlashBudget", "Writer"]

log = logging.getLogger(__name__)

_DAY_S = 86_400


class ControlError(DeviceError):
    """One control cannot be set now. The others may still work."""


class FlashBudget:
    """A day's writes may come at once, and are earned back over a day."""

    def __init__(self, per_day: int, now: float, spent: float = 0.0) -> None:
        self._per_day = per_day
        self._left = max(per_day - spent, 0.0)
        self._at = now

    @property
    def spent(self) -> float:
        return self._per_day - self._left

    def spend(self, now: float) -> bool:
        earned = (now - self._at) * self._per_day / _DAY_S
        self._left, self._at = min(self._left + earned, self._per_day), now
        if self._left < 1:
            return False
        self._left -= 1
        return True


class _Written(Struct):
    words: list[int]
    exponent: int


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
        self,
        channel: Channel,
        revert_s: int,
        flash_per_day: int,
        limits: Ratings,
        memory: DeviceMemory | None = None,
        sole_controller: bool = False,
    ) -> None:
        self.errors = 0
        self._channel = channel
        self._revert_s = revert_s
        self._flash_per_day = flash_per_day
        self._limits = limits
        self._sole_controller = sole_controller
        self._memory = memory or DeviceMemory(DeviceConfig("tcp://localhost"), None)
        self._written: dict[Control, _Written] = {}
        self._releasing = False
        self._recall(self._memory.has_history)

    @property
    def taken(self) -> set[Control]:
        return set(self.keeper.claims)

    @property
    def owes_release(self) -> bool:
        return bool(self.keeper.claims or self._originals)

    async def meet(self, device: DeviceMap) -> None:
        """Call after each discovery."""
        serial, known = device.info.serial, self._memory.state
        if serial and known.serial and serial != known.serial:  # the inverter was replaced
            await self._memory.update(claims={}, settings=(), flash_spent=0.0)
            self._recall(has_history=False)
        places = [(model.id, model.address) for model in device.models.values()]
        layout = zlib.crc32(repr((device.info.profile, places)).encode())
        if layout != known.layout:
            self.disown_settings()
        await self._memory.update(serial=serial or known.serial, layout=layout)
        timers_s = {
            control: self._revert_s if way.timer else way.lapses_after_s or 0.0
            for control, way in device.controls.items()
        }
        ratings = fill_ratings(device.info.ratings, self._limits)
        self.keeper.meet(device.info, timers_s, ratings.rating_va or ratings.p_max_w or 0.0)
        self._written.clear()

    def forget(self) -> None:
        """The device may have lost our setpoints: read them, and write everything again."""
        self.keeper.doubt()

    async def check(self, device: DeviceMap) -> None:
        """Read the controls that are due. One that cannot be read is tried again later."""
        if checks := self.keeper.checks(time.monotonic()):
            for step in checks:
                try:
                    await self._carry_out(device, step)
                except DeviceError:
                    self.errors += 1
            await self._remember()

    async def apply(
        self,
        device: DeviceMap,
        setpoint: Setpoint,
        reassert: bool | Collection[Control],
        releasing: bool = False,
    ) -> None:
        """Raises the first failure, after every control has had its turn.

        While `releasing`, no timer is refreshed and the flash budget refuses nothing.
        """
        if isinstance(reassert, bool):
            reassert = tuple(device.controls) if reassert else ()
        keeper, may_retry, self._releasing = self.keeper, True, releasing
        for step in keeper.steps(setpoint, time.monotonic(), reassert, refresh=not releasing):
            await self._remember()
            while True:
                try:
                    await self._carry_out(device, step)
                except DeviceError as error:
                    self.errors += 1
                    if may_retry and isinstance(error, SilenceError):
                        may_retry = False  # one lost reply is no reason for an alarm
                        continue
                    keeper.failed(step, error)
                break
        await self._remember()
        for failure in keeper.failures.values():
            raise failure

    async def let_go(self, device: DeviceMap, control: Control) -> None:
        """Release one control at once, and leave the others as they are."""
        self._releasing = True
        await self._carry_out(device, self.keeper.release_of(control))
        await self._remember()

    def disown_settings(self) -> None:
        """The addresses now mean something else, so nothing may be put back there."""
        self._originals.clear()

    async def restore_settings(self) -> None:
        """Put back what `_arm` changed on the way. It may wear flash, so it waits for the end."""
        self._releasing = True
        for address in reversed(list(self._originals)):
            await self._put_back(address)
        await self._remember()

    def _recall(self, has_history: bool) -> None:
        state = self._memory.state
        claims = state.claims if has_history else None
        self.keeper = ControlKeeper(self._revert_s, claims, self._sole_controller)
        self._originals = {setting.register.address: setting for setting in state.settings}
        spent = self._memory.flash_spent(self._flash_per_day)
        self._budget = FlashBudget(self._flash_per_day, time.monotonic(), spent)

    async def _remember(self) -> None:
        settings = tuple(self._originals.values())
        await self._memory.update(claims=dict(self.keeper.claims), settings=settings)

    async def _carry_out(self, device: DeviceMap, step: Step) -> None:
        control, began = step.control, time.monotonic()
        way = device.controls.get(control)
        if way is None or not math.isfinite(step.value):
            raise ControlError(f"{self._channel} cannot take this setpoint for '{control}'")
        if step.kind == "read":
            self.keeper.found(control, await read_control(self._channel, device, control), began)
            return
        # Absent until every write is acknowledged: after a failure, the next try starts afresh.
        written = self._written.pop(control, None)
        if step.kind == "release":
            await self._release(way)
        elif step.kind == "change" and written is not None:
            words = await self._encode(device, step, written.exponent)
            if words != written.words:
                await self._put_words(way.value, words)
                if way.relatch:
                    await self._switch_on(way.enable, relatch=True)
            self._written[control] = _Written(words, written.exponent)
        else:
            exponent = await self._exponent(way.value)
            words = await self._encode(device, step, exponent)
            is_new = written is None or words != written.words
            await self._arm(way, step, words, step.kind == "reassert" or (way.relatch and is_new))
            if step.kind != "restore":
                self._written[control] = _Written(words, exponent)
        self.keeper.done(step, began)

    async def _release(self, way: ControlMap) -> None:
        if way.enable is not None and not way.enable.flash:
            await self._put(fixed(way.enable, way.enable.disabled), releasing=True)
        for write in way.release:
            await self._put(write, releasing=True)
        if way.timer is not None and not way.timer.flash and way.timer.address in self._originals:
            await self._put_back(way.timer.address)  # or it would end the next user's setpoint

    async def _put_back(self, address: int) -> None:
        setting = self._originals[address]
        try:
            await self._put_words(setting.register, setting.words, releasing=True)
        except RefusedError as refusal:  # the others can still go back
            log.warning("register %d was not put back: %s", address, refusal)
        del self._originals[address]

    async def _arm(self, way: ControlMap, step: Step, words: list[int], relatch: bool) -> None:
        """The timer comes before the value, and the value before what brings it into force.

        A refresh repeats all that is volatile: devices differ in which write restarts the timer,
        and one that restarted unseen must not be switched on without it.
        """
        is_refresh, is_restore = step.kind == "refresh", step.kind == "restore"
        before = () if is_restore else way.setup
        if way.timer is not None:
            if not way.timer.holds(step.timer_s):
                raise ControlError(f"the timer of {self._channel} cannot hold revert_s: lower it")
            before = (fixed(way.timer, step.timer_s), *before)

        async def settle(settings: Iterable[Fixed]) -> None:
            for setting in settings:
                if not (is_refresh and setting.flash):
                    is_first = not (is_refresh or is_restore or way.write_only)
                    await self._put(setting, releasing=is_restore, restore=is_first)

        await settle(before)
        await self._put_words(way.value, words, releasing=is_restore)
        await settle(filter(None, [way.mode]))
        if way.enable is not None and not (is_refresh and way.enable.flash):
            await self._switch_on(way.enable, relatch)

    async def _switch_on(self, switch: Switch | None, relatch: bool) -> None:
        if switch is None:
            return
        if relatch and not switch.flash:
            await self._put(fixed(switch, switch.disabled))
        await self._put(fixed(switch, switch.enabled), restore=switch.flash)

    async def _encode(self, device: DeviceMap, step: Step, exponent: int) -> list[int]:
        control, value = step.control, step.value
        way = device.controls[control]
        unit = way.unit[value < 0]
        if way.live_base is not None:
            base = await read_register(self._channel, way.live_base)
            if base is None:
                raise ControlError(f"{self._channel} does not say how much Q is available")
            unit = abs(base) / 100 or math.inf
        rating = _rating_for(control, value, device.info.ratings)
        # The node file's limits bind our own setpoints, and not the way back to the device's.
        if step.kind != "restore" and control != "p_limit":
            rating = min(rating, _rating_for(control, value, self._limits))
        elif step.kind != "restore" and value <= (own := _rating_for(control, value, self._limits)):
            rating = min(rating, own)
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
            if restore and before and before not in (words, register.encode(None)):
                fields = {name: getattr(register, name) for name in Register.__struct_fields__}
                self._originals[address] = Setting(Register(**fields), before)
                await self._remember()
            if register.flash:
                await self._spend_flash(address, releasing or self._releasing)
        await self._channel.write(address, words)

    async def _spend_flash(self, address: int, releasing: bool) -> None:
        """Letting go is never refused. It follows a write that the budget allowed."""
        if self._budget.spend(time.monotonic()):
            await self._memory.note_flash(self._budget.spent)
        elif not releasing:
            raise ControlError(
                f"{self._channel} stores register {address} in flash, "
                "and flash_writes_per_day is used up"
            )
