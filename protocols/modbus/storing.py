"""Write single registers with care: spare the flash, and remember what a setting was before."""

import logging
import time
from contextlib import suppress

from protocols.device import DeviceError
from protocols.modbus import registers
from protocols.modbus.channel import Channel
from protocols.modbus.codec import Register
from protocols.modbus.link import RefusedError
from protocols.modbus.memory import DeviceMemory, Setting
from protocols.modbus.registers import Fixed

log = logging.getLogger(__name__)

_DAY_S = 86_400


class ControlError(DeviceError):
    """One control cannot be set now. The others may still work."""


class FlashSpentError(ControlError):
    """The day's writes to flash are used up."""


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


class RegisterStore:
    def __init__(self, channel: Channel, memory: DeviceMemory, flash_per_day: int) -> None:
        self.originals = {setting.register.address: setting for setting in memory.state.settings}
        self.is_releasing = False  # meanwhile the budget refuses nothing
        self._channel = channel
        self._memory = memory
        self._flash_per_day = flash_per_day
        spent = memory.flash_spent(flash_per_day)
        self._budget = FlashBudget(flash_per_day, time.monotonic(), spent)
        self._prepared: set[int] = set()  # the settings whose fallback has been written

    @property
    def flash_spent(self) -> float:
        return self._memory.flash_spent(self._flash_per_day)

    async def exponent(self, register: Register) -> int:
        """Read alone: some devices refuse a read that covers their setpoints."""
        words = {}
        if (address := register.scale_factor_at) is not None:
            words[address] = (await self._channel.read("holding", address, 1))[0]
        if (exponent := register.exponent(words)) is None:
            raise ControlError(f"{self._channel} gives no scale factor for a setpoint")
        return exponent

    async def put(self, write: Fixed, *, releasing: bool = False, restore: bool = False) -> None:
        """With `restore`, what the register held is kept for `put_back`."""
        words = write.encode(write.value, await self.exponent(write))
        if not isinstance(write, registers.Setting) or write.fallback is None:
            await self.put_words(write, words, releasing, restore)
            return
        # A model that does not take the value may also ignore it, so the fallback goes first.
        before = await self._channel.read_if_there("holding", write.address, write.size)
        fallback = write.encode(write.fallback)
        if before != words and not (before == fallback and write.address in self._prepared):
            await self.put_words(write, fallback, releasing, restore)
            with suppress(RefusedError):
                await self.put_words(write, words, releasing, restore)
            self._prepared.add(write.address)

    async def put_words(
        self, register: Register, words: list[int], releasing: bool = False, restore: bool = False
    ) -> None:
        address = register.address
        restore = restore and address not in self.originals
        if register.flash or restore:
            before = await self._channel.read_if_there("holding", address, len(words))
            if register.flash and before == words:
                return
            if restore and before and before not in (words, register.encode(None)):
                fields = {name: getattr(register, name) for name in Register.__struct_fields__}
                self.originals[address] = Setting(Register(**fields), before)
                await self._memory.update(settings=tuple(self.originals.values()))
            if register.flash:
                await self._spend_flash(address, releasing or self.is_releasing)
        await self._channel.write(address, words)

    async def put_back(self, address: int) -> None:
        if (setting := self.originals.get(address)) is None:
            return
        try:
            await self.put_words(setting.register, setting.words, releasing=True)
        except RefusedError as refusal:  # the others can still go back
            log.warning("register %d was not put back: %s", address, refusal)
        del self.originals[address]

    async def _spend_flash(self, address: int, releasing: bool) -> None:
        """A release is never refused. It follows a write that the budget allowed."""
        if self._budget.spend(time.monotonic()):
            await self._memory.note_flash(self._budget.spent)
        elif not releasing:
            raise FlashSpentError(
                f"{self._channel} stores register {address} in flash, "
                "and flash_writes_per_day is used up"
            )
