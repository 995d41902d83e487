"""The file's regulators and capacitor controls. OpenDSS runs them, and we keep their clock."""

import math

import numpy as np

from simulator.opendss.engine import Dss, each, solve_with_controls, text

_STATIC, _TIMED = 0, 2  # OpenDSS's control modes
_SAME_MOMENT_S = 1e-3
_MOVED_PU = 1e-5


class Controls:
    def __init__(self, dss: Dss, *, is_on: bool, clock_s: float) -> None:
        self._dss, self._is_on = dss, is_on
        self._clock_s = clock_s  # since midnight, for the capacitors that switch by the hour
        self._regulators = list(each(dss, "regcontrol")) if is_on else []
        switched = (text(dss, "capacitor").rpartition(".")[2] for _ in each(dss, "capcontrol"))
        self._capacitors = list(dict.fromkeys(switched)) if is_on else []
        wound = [text(dss, "transformer") for _ in each(dss, "regcontrol")]
        self.elements = [
            f"{kind}.{name}" for kind in ("transformer", "autotrans") for name in wound
        ]
        self.elements += [f"capacitor.{name}" for name in self._capacitors]
        self.tap_positions, self._steps_on = self._read()
        self.tap_operations = dict.fromkeys(self._regulators, 0)
        self.capacitor_operations = dict.fromkeys(self._capacitors, 0)
        self._is_hunting = False
        dss.CtrlQueue.ClearQueue()
        dss.Solution.ControlMode(_TIMED)
        self._set_time(clock_s)

    @property
    def settings(self) -> object:
        """It differs once any of `elements` has moved."""
        return self.tap_positions, self._steps_on

    def run(self, dt_s: float) -> bool:
        """Let `dt_s` pass in the state last solved. Did a control act?

        Actions that fall due within a step happen one by one, so the delays hold at any period.
        """
        if not self._is_on:
            return False
        if dt_s == math.inf:
            return self._settle()
        self._clock_s += dt_s
        has_acted, last_s = False, -math.inf
        while last_s < (due_s := self._next_due_s()) < self._clock_s - _SAME_MOMENT_S:
            self._act(due_s)
            has_acted, last_s = True, due_s
        self._set_time(self._clock_s)
        self._dss.Solution.SampleControlDevices()
        if self._next_due_s() <= self._clock_s + _SAME_MOMENT_S:
            self._act(self._clock_s)
            has_acted = True
        return has_acted

    def _settle(self) -> bool:
        if self._is_hunting:  # they were left where they stood, and that state has been solved
            self._is_hunting = False
            return False
        dss = self._dss
        before_pu = dss.Circuit.YNodeVArray().view(complex)
        dss.Solution.ControlMode(_STATIC)
        self._is_hunting = not solve_with_controls(dss)
        dss.Solution.ControlMode(_TIMED)
        before = self.settings
        self.tap_positions, self._steps_on = self._read()
        after_pu = dss.Circuit.YNodeVArray().view(complex)
        is_still = np.allclose(after_pu, before_pu, rtol=_MOVED_PU, atol=0.01)
        return self._is_hunting or not is_still or before != self.settings

    def _act(self, time_s: float) -> None:
        # A little late, or rounding could leave the action in the queue.
        self._set_time(time_s + _SAME_MOMENT_S / 1000)
        solve_with_controls(self._dss)
        positions, steps_on = self._read()
        for name, position in positions.items():
            self.tap_operations[name] += abs(position - self.tap_positions[name])
        for name, count in steps_on.items():
            self.capacitor_operations[name] += abs(count - self._steps_on[name])
        self.tap_positions, self._steps_on = positions, steps_on

    def _read(self) -> tuple[dict[str, int], dict[str, int]]:
        regulators, capacitors = self._dss.RegControls, self._dss.Capacitors
        positions, steps_on = {}, {}
        for name in self._regulators:
            regulators.Name(name)
            positions[name] = int(regulators.TapNumber())
        for name in self._capacitors:
            capacitors.Name(name)
            steps_on[name] = int(sum(capacitors.States()))
        return positions, steps_on

    def _set_time(self, time_s: float) -> None:
        hour, seconds = divmod(time_s, 3600)
        self._dss.Solution.Hour(int(hour))
        self._dss.Solution.Seconds(seconds)

    def _next_due_s(self) -> float:
        queue = self._dss.CtrlQueue
        if not queue.QueueSize():
            return math.inf
        rows = (row.split(",") for row in queue.Queue()[1:])  # a handle, the hour, the second, ...
        return min(3600 * float(row[1]) + float(row[2]) for row in rows)
