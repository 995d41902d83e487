"""Gates, cores and keepers that are broken on purpose. The campaign must catch each of them."""

import inspect
import textwrap
from typing import NamedTuple

from controller.node import NodeCore
from controller.safety import Gate
from protocols.controls import ControlKeeper


class Mutant(NamedTuple):
    name: str
    method: object
    right: str  # a piece of its source
    wrong: str
    caught_as: str  # a pattern for the campaign's message

    def install(self, monkeypatch):
        source = textwrap.dedent(inspect.getsource(self.method))
        assert source.count(self.right) == 1, f"{self.name}: the source has changed"
        module, made = inspect.getmodule(self.method), {}
        exec(source.replace(self.right, self.wrong), vars(module), made)
        owner, name = self.method.__qualname__.split(".")
        monkeypatch.setattr(getattr(module, owner), name, made[name])


RAISED, JUMPS = "we raised", "jumps by"

MUTANTS = [
    Mutant("no-voltage-rule", Gate._admit, "max(volts) <= self._high_v", "True", RAISED),
    Mutant("no-voltage-rule-for-q", Gate._reactive, "push != (True, True)", "False", "we raised Q"),
    Mutant(
        "twice-the-ramp",
        Gate._admit,
        "self._ramp_w_per_s * dt_s",
        "2 * self._ramp_w_per_s * dt_s",
        JUMPS,
    ),
    Mutant(
        "target-ends-in-one-step",
        Gate._power,
        "Setpoint(0.0, None, q_set)",
        "Setpoint(None, None, q_set)",
        f"{RAISED} P|P {JUMPS}",
    ),
    Mutant("release-is-a-step", Gate.release, "arrived.setpoint", "RELEASED", f"{RAISED}|{JUMPS}"),
    Mutant(
        "outage-forgets-the-limit",
        NodeCore._release_blindly,
        "verdict.setpoint",
        "RELEASED",
        f"{RAISED}|{JUMPS}",
    ),
    Mutant(
        "blind-node-assumes-a-good-voltage",
        NodeCore._release_blindly,
        "self._last_volts",
        "(self._nominal_v,)",
        RAISED,
    ),
    Mutant(
        "release-is-left-to-the-timer",
        NodeCore._release_blindly,
        "verdict.setpoint",
        "held",
        "still held without readings",
    ),
    Mutant(
        "a-failed-q-blocks-p",
        ControlKeeper.steps,
        "setpoint.by_control().items()",
        "(each for each in reversed(setpoint.by_control().items()) if not self.failures)",
        "a stop leaves",
    ),
    Mutant(
        "failed-write-counts-as-done",
        ControlKeeper.correction,
        "return in_force if",
        "return None if self.failures else in_force if",
        f"{RAISED}|{JUMPS}",
    ),
    Mutant(
        "release-erases-a-standing-limit",
        ControlKeeper.release_of,
        "self._standing.get(control)",
        "None",
        "a standing limit",
    ),
    Mutant(
        "every-limit-counts-as-ours",
        ControlKeeper._is_ours,
        "self._sole_controller",
        "True",
        "a standing limit",
    ),
    Mutant(
        "our-timer-ends-a-standing-limit",
        ControlKeeper._timer_s,
        "return standing.timer_s",
        "return self._revert_s",
        "a standing limit",
    ),
    Mutant(
        "restart-forgets-its-claims",
        ControlKeeper.__init__,
        "dict(claims or {})",
        "{}",
        "away from the run|still held",
    ),
]
