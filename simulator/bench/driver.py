"""In virtual time, what the Modbus driver is to the daemon. Both obey a `ControlKeeper`."""

from collections.abc import Collection, Iterable, Mapping

from msgspec.structs import replace

from controller.config import NodeConfig
from protocols.controls import Claim, ControlKeeper, Found, Step, revert_time_s
from protocols.device import Control, DeviceError, Measurement, Setpoint
from simulator.plant.hybrid import adapter_for
from simulator.plant.terminal import Terminal


class _RefusalError(DeviceError):
    was_refused = True


class VirtualDriver:
    """`claims` stands for the state on disk that the last run of the daemon left."""

    def __init__(
        self, config: NodeConfig, device: Terminal, claims: Mapping[Control, Claim] | None
    ) -> None:
        self._device = device
        self._revert_s = revert_time_s(config.device.revert_s, config.period_s)
        self.keeper = ControlKeeper(self._revert_s, claims, config.device.sole_controller)
        self.adapter, self._controls = adapter_for(device)
        self.is_connected = False

    def read(self, now_s: float) -> Measurement:
        try:
            measurement = self._device.measure()
        except DeviceError:
            self.is_connected = False
            raise
        if not self.is_connected:
            self._connect()
        if checks := self.keeper.checks(now_s):
            self._carry_out(checks, now_s)
        return self.adapter.observe(measurement, now_s)

    def write(
        self, setpoint: Setpoint, now_s: float, reassert: Collection[Control], refresh: bool
    ) -> str | None:
        """Returns the first failure."""
        if not self.is_connected:
            return None
        commands, reassert = self.adapter.commands(setpoint), self.adapter.reassert(reassert)
        self._carry_out(self.keeper.steps(commands, now_s, reassert, refresh), now_s)
        failures = self.keeper.failures
        return str(next(iter(failures.values()))) if failures else None

    def _connect(self) -> None:
        self.is_connected, info = True, self._device.info
        if self._device.behaviour.timer == "none":
            info = replace(info, timed_controls=())
        timers_s = {c: self._revert_s if c in info.timed_controls else 0.0 for c in self._controls}
        self.keeper.meet(info, timers_s, info.ratings.rating_va or 0.0)

    def _carry_out(self, steps: Iterable[Step], now_s: float) -> None:
        device, keeper = self._device, self.keeper
        for step in steps:
            if step.kind == "read":
                keeper.found(step.control, self._read_control(step.control), now_s)
            elif step.control in (device.behaviour.refuses or ()):
                keeper.failed(step, _RefusalError(f"the device refuses writes to '{step.control}'"))
            else:
                value = None if step.kind == "release" else step.value
                device.command(step.control, value, step.timer_s or None)
                keeper.done(step, now_s)

    def _read_control(self, control: Control) -> Found | None:
        if (shown := self._device.shown(control)) is None:
            return None
        value, timer_s = shown
        p_max_w = self._device.info.ratings.p_max_w or 0.0
        is_neutral = value >= p_max_w if control == "p_limit" else control == "q" and value == 0
        return Found(value, timer_s, is_neutral)
