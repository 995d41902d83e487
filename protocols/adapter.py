"""Between a node, which asks for P and Q at the AC terminal, and a device that takes other things.

A hybrid takes a command for its battery, and some inverters take only a power factor. The
`ControlKeeper` holds what the device takes. This translates both ways, and does no I/O.
"""

from collections.abc import Collection

from msgspec.structs import replace

from protocols.controls import ControlKeeper
from protocols.device import RELEASED, Control, DeviceInfo, Measurement, Setpoint
from protocols.hybrid import Hybrid, HybridControl

_NO_OUTPUT = 0.005  # of the rating: below this, no power factor gives any Q


class TerminalAdapter:
    """A power factor is passed on as the Q that it would give at an output of `q_base_w`.

    With neither a hybrid nor a `q_base_w`, everything passes through as it is.
    """

    def __init__(self, hybrid: Hybrid | None = None, q_base_w: float | None = None) -> None:
        self.kind = hybrid, q_base_w
        self._hybrid = HybridControl(hybrid) if hybrid else None
        self._q_base_w = q_base_w
        self._is_plain = hybrid is None and q_base_w is None
        self._p_w = 0.0
        self._asked = self._commands = RELEASED
        self._described: tuple[DeviceInfo, DeviceInfo] | None = None

    @property
    def may_charge_more(self) -> bool:
        return self._hybrid is not None and self._hybrid.may_charge_more

    def observe(self, measured: Measurement, now_s: float) -> Measurement:
        self._p_w = measured.p_w or 0.0
        return self._hybrid.observe(measured, now_s) if self._hybrid else measured

    def commands(self, asked: Setpoint) -> Setpoint:
        commands = self._hybrid.commands(asked) if self._hybrid else asked
        if (base_w := self._q_base_w) and commands.q_var is not None:
            share = self._p_w / base_w
            commands = replace(commands, q_var=commands.q_var / share if share > _NO_OUTPUT else 0)
        self._asked, self._commands = asked, commands
        return commands

    def reassert(self, controls: Collection[Control]) -> Collection[Control]:
        """A hybrid's limit may rest on its battery."""
        by_battery = self._hybrid and self._hybrid.hybrid.limit_acts_on is None
        return (*controls, "p_set") if by_battery and "p_limit" in controls else controls

    def correction(self, keeper: ControlKeeper, decided: Setpoint) -> Setpoint | None:
        """`keeper.correction`, in terms of the terminal."""
        if self._is_plain:
            return keeper.correction(decided)
        held = keeper.correction(self._commands)
        if held is None and decided == self._asked:
            return None
        held, in_force = held or self._commands, self._asked
        if held.q_var != self._commands.q_var:
            share = max(self._p_w, 0.0) / self._q_base_w if self._q_base_w else 1.0
            in_force = replace(in_force, q_var=held.q_var and held.q_var * share)
        if (held.p_limit_w, held.p_set_w) != (self._commands.p_limit_w, self._commands.p_set_w):
            at_terminal = self._hybrid.at_terminal(held, self._asked) if self._hybrid else held
            in_force = replace(at_terminal, q_var=in_force.q_var)
        return in_force

    def describe(self, device: DeviceInfo) -> DeviceInfo:
        """`keeper.device` for the node. It is the same object for as long as `device` is.

        A standing battery command or power factor has no fixed value at the terminal. The node
        does not see it, and the keeper still puts it back.
        """
        if self._is_plain:
            return device
        if self._described is None or self._described[0] is not device:
            standing, timed = device.standing, set(device.timed_controls)
            if self._q_base_w:
                standing = replace(standing, q_var=None)
            if self._hybrid is not None:
                hybrid = self._hybrid.hybrid
                if hybrid.target_acts_on != "terminal":
                    standing = replace(standing, p_set_w=None)
                if (standing.p_limit_w or 0.0) >= hybrid.rating_va:
                    standing = replace(standing, p_limit_w=None)
                if hybrid.limit_acts_on is None and "p_set" in timed:
                    timed.add("p_limit")
            in_order = tuple(control for control in device.controls if control in timed)
            self._described = device, replace(device, standing=standing, timed_controls=in_order)
        return self._described[1]
