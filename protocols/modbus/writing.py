"""The steps of a `ControlKeeper`, as Modbus requests."""

import math
import time
import zlib
from collections.abc import Collection, Iterable

from msgspec import Struct
from msgspec.structs import replace

from protocols.controls import REFRESHES_PER_TIMER, ControlKeeper, Step
from protocols.device import Control, DeviceError, Ratings, Setpoint
from protocols.modbus import setpoints
from protocols.modbus.channel import Channel
from protocols.modbus.config import DeviceConfig
from protocols.modbus.link import SilenceError
from protocols.modbus.maps import ControlMap, DeviceMap, fill_ratings, fixed
from protocols.modbus.memory import DeviceMemory
from protocols.modbus.profile import Fixed, Switch
from protocols.modbus.read_back import read_control, read_register
from protocols.modbus.setpoints import Encoded
from protocols.modbus.storing import ControlError, FlashBudget, FlashSpentError, RegisterStore, log

__all__ = ["REFRESHES_PER_TIMER", "ControlError", "FlashBudget", "Writer", "log"]

_FINE_WRITES = 10  # to flash, before small changes are left out
_STORED_STEP = 0.03  # of the rating


class _Written(Struct):
    value: float
    encoded: Encoded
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
        self.may_charge_more = False  # a battery's window is left open on the side of charging
        self._channel = channel
        self._revert_s = revert_s
        self._flash_per_day = flash_per_day
        self._limits = limits
        self._sole_controller = sole_controller
        self._memory = memory or DeviceMemory(DeviceConfig("tcp://localhost"), None)
        self._written: dict[Control, _Written] = {}
        self._parts: dict[Control, Step] = {}  # of a request that carries several controls
        self._relatching: set[Control] = set()
        self._rating_va = 0.0
        self._recall(self._memory.has_history)

    @property
    def taken(self) -> set[Control]:
        return set(self.keeper.claims)

    @property
    def owes_release(self) -> bool:
        return bool(self.keeper.claims or self._registers.originals)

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
            control: setpoints.timer_time_s(way.timer, self._revert_s)
            if way.timer
            else way.lapses_after_s or 0.0
            for control, way in device.controls.items()
        }
        ratings = fill_ratings(device.info.ratings, self._limits)
        self._rating_va = ratings.rating_va or ratings.p_max_w or 0.0
        self.keeper.meet(device.info, timers_s, self._rating_va)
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
        keeper, may_retry, self._registers.is_releasing = self.keeper, True, releasing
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
        self._registers.is_releasing = True
        await self._carry_out(device, self.keeper.release_of(control))
        await self._remember()

    def disown_settings(self) -> None:
        """The addresses now mean something else, so nothing may be put back there."""
        self._registers.originals.clear()

    async def restore_settings(self) -> None:
        """Put back what `_arm` changed on the way. It may wear flash, so it waits for the end."""
        for address in reversed(list(self._registers.originals)):
            await self._registers.put_back(address)
        await self._remember()

    def _recall(self, has_history: bool) -> None:
        state = self._memory.state
        claims = state.claims if has_history else None
        self.keeper = ControlKeeper(self._revert_s, claims, self._sole_controller)
        self._registers = RegisterStore(self._channel, self._memory, self._flash_per_day)

    async def _remember(self) -> None:
        settings = tuple(self._registers.originals.values())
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
        before = self._written.pop(control, None)
        if way.one_write:
            await self._write_at_once(device, step)
        elif step.kind == "release":
            await self._release(way)
        else:
            try:
                await self._hold(device, step, before)
            except FlashSpentError:
                # A forced battery must not be stuck. It may go on charging if more is wanted.
                is_forced = control == "p_set" and way.acts_on != "terminal"
                if is_forced and not (before and step.value <= before.value <= 0):
                    await self._release(way)
                elif before is not None:
                    self._written[control] = before
                raise
        self.keeper.done(step, began)

    async def _hold(self, device: DeviceMap, step: Step, before: _Written | None) -> None:
        control, registers = step.control, self._registers
        way = device.controls[control]
        if step.kind == "reassert" and way.relatch:
            self._relatching.add(control)  # it has shown that it needs this
        if before and step.kind in ("change", "refresh") and self._spares_flash(way, step, before):
            step = replace(step, value=before.value)
        is_change = step.kind == "change" and before is not None
        exponent = before.exponent if before and is_change else await registers.exponent(way.value)
        encoded = await self._encode(device, step, exponent)
        is_new = before is None or encoded != before.encoded
        relatch = step.kind == "reassert" or (is_new and control in self._relatching)
        if not is_change:
            await self._arm(way, step, encoded, before, relatch)
        elif is_new:
            await self._put_value(way, encoded, before)
            if way.enable and not way.enable.flash and (relatch or way.repeats_enable):
                await self._switch_on(way.enable, relatch)
        if step.kind != "restore":
            self._written[control] = _Written(step.value, encoded, exponent)

    def _spares_flash(self, way: ControlMap, step: Step, before: _Written) -> bool:
        """Once the budget is in real use, a small change is not worth a write."""
        is_small = abs(step.value - before.value) < _STORED_STEP * self._rating_va
        is_in_use = self._registers.flash_spent > _FINE_WRITES
        return way.value.flash and is_small and is_in_use and step.value != 0

    async def _release(self, way: ControlMap) -> None:
        registers = self._registers
        if way.enable is not None and not way.enable.flash:
            await registers.put(fixed(way.enable, way.enable.disabled), releasing=True)
        for write in way.release:
            await registers.put(write, releasing=True)
        if way.timer is not None and not way.timer.flash:
            await registers.put_back(way.timer.address)  # or it would end the next user's setpoint

    async def _arm(
        self, way: ControlMap, step: Step, encoded: Encoded, before: _Written | None, relatch: bool
    ) -> None:
        """The timer comes before the value, and the value before what brings it into force.

        A refresh repeats all that is volatile: devices differ in which write restarts the timer,
        and one that restarted unseen must not be switched on without it.
        """
        is_refresh, is_restore = step.kind == "refresh", step.kind == "restore"

        async def settle(settings: Iterable[Fixed]) -> None:
            for setting in settings:
                if not (is_refresh and setting.flash):
                    is_first = not (is_refresh or is_restore or way.write_only)
                    await self._registers.put(setting, releasing=is_restore, restore=is_first)

        await settle((*self._timer_setting(way, step), *(() if is_restore else way.setup)))
        await self._put_value(way, encoded, before, releasing=is_restore)
        await settle(filter(None, [way.mode]))
        if way.enable is not None and not (is_refresh and way.enable.flash):
            await self._switch_on(way.enable, relatch)

    def _timer_setting(self, way: ControlMap, step: Step) -> tuple[Fixed, ...]:
        if way.timer is None:
            return ()
        if not way.timer.holds(step.timer_s):
            raise ControlError(f"the timer of {self._channel} cannot hold revert_s: lower it")
        return (fixed(way.timer, step.timer_s),)

    async def _put_value(
        self, way: ControlMap, encoded: Encoded, before: _Written | None, releasing: bool = False
    ) -> None:
        """When the sign changes, the state between the two writes is the one with less power."""
        registers, direction = self._registers, encoded.direction
        if direction and before and before.value > 0 and not way.negative_value:
            await registers.put(direction, releasing=releasing)
            direction = None
        await registers.put_words(encoded.register, encoded.words, releasing)
        if direction is not None:
            await registers.put(direction, releasing=releasing)

    async def _switch_on(self, switch: Switch, relatch: bool) -> None:
        if relatch and not switch.flash:
            await self._registers.put(fixed(switch, switch.disabled))
        await self._registers.put(fixed(switch, switch.enabled), restore=switch.flash)

    async def _write_at_once(self, device: DeviceMap, step: Step) -> None:
        """A P target and its Q share the request, so each step repeats the other's value."""
        way = device.controls[step.control]
        is_q_part = step.control == "q" and way.q_value is not None
        main: Control = "p_set" if is_q_part else step.control
        way, parts = device.controls[main], dict(self._parts)
        if step.kind == "release":
            parts.pop(step.control, None)
        else:
            parts[step.control] = step
        if main in parts or not is_q_part:
            await self._channel.write(*await self._request_of(device, main, parts))
        elif step.kind != "release":
            raise ControlError(f"{self._channel} takes Q only together with a P target")
        self._parts = parts

    async def _request_of(
        self, device: DeviceMap, main: Control, parts: dict[Control, Step]
    ) -> tuple[int, list[int]]:
        way, is_on = device.controls[main], main in parts
        step = parts.get(main, Step("release", main, timer_s=self._revert_s))
        settings = [*self._timer_setting(way, step), *way.setup]
        if way.enable is not None:
            settings.append(fixed(way.enable, way.enable.enabled if is_on else way.enable.disabled))
        values = [await self._encode(device, step, await self._registers.exponent(way.value))]
        if way.q_value is not None:
            q_var = parts["q"].value if is_on and "q" in parts else 0.0
            values.append(await self._encode(device, Step("change", "q", q_var), 0))
        settings += filter(None, (value.direction for value in values))
        fields = {setting.address: setting.encode(setting.value) for setting in settings}
        fields |= {value.register.address: value.words for value in values}
        return min(fields), [word for address in sorted(fields) for word in fields[address]]

    async def _encode(self, device: DeviceMap, step: Step, exponent: int) -> Encoded:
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
        if way.acts_on != "terminal":
            rating = math.inf  # the ratings are the terminal's
        encoded = setpoints.encode(way, value, unit, exponent, rating)
        if not way.mirrored:
            return encoded
        most_charge_w = 100 * unit if self.may_charge_more and step.kind != "restore" else -value
        mirror = setpoints.encode(way, most_charge_w, unit, exponent, rating)
        return encoded._replace(words=encoded.words + mirror.words)
