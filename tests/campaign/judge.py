"""What one converter really did in each step, judged without the gate's arithmetic.

The output also moves for reasons that are not ours: a lag, the sun, a revert timer. So after each
step in which a write takes effect, a twin of the converter takes the same step without that write.
The difference between the two is the node's doing. After a dead time, it is judged by the voltage
that the node knew when it wrote.
"""

import copy
import math
from collections import deque
from typing import NamedTuple

SLACK = 5e-4  # of the rating: registers round both readings and setpoints
OBEYS_WITHIN = 0.01  # of the rating
BELIEVABLE_PU = (0.7, 1.3)
NOTICED_WITHIN_S = 10
REASSERTED_WITHIN_S = 30
LAG_CYCLES = 6  # for a lag to die away


class Writes(NamedTuple):
    """Those of one step, with what was true when they were made."""

    acts_in_step: int
    replaced: dict  # each control whose write counted, and what the device had accepted before
    voltage_pu: float
    ignored_axes: set
    is_any_ignored: bool
    reading_error: float  # of the rating
    taken_at: tuple | None  # P and Q, if a control was taken


class Judge:
    def __init__(self, node):
        self._node, self._unit, config = node, node.device, node.config
        self._period_s, self._limits = config.period_s, config.limits
        self._rating_va = self._unit.rating_va
        self._ramp = config.limits.ramp_pct_per_s / 100 * config.period_s
        self._ramp_cycles = math.ceil(2 / self._ramp)
        self._dead_cycles = math.floor(self._unit.dead_time_s / config.period_s + 1e-9)
        self._steps = 0
        self._before = None  # P, Q and the charge
        self._written = {}  # in this step: each control, and what the device had accepted before
        self._unheeded = set()  # of those controls
        self._on_the_way = deque()
        self._was_ignoring = set()
        self._core = self._snapshot = self._seen_pu = None
        self._cap_w = self._standing_w = None
        self._recent_limits = []
        self._blind_cycles = self._stop_cycles = self._unnoticed_cycles = 0
        self._command, self._unit.command = self._unit.command, self._spy

    def before_step(self):
        unit = self._unit
        self._steps += 1
        self._before = unit.p_w, unit.q_var, unit.soc_pct
        self._unnoticed_cycles -= 1
        self._true_pu = max(self._unit.voltages_pu)
        if (standing_w := self._unit.standing_limit_w) != self._standing_w:
            self._standing_w = standing_w
            self._unnoticed_cycles = math.ceil(NOTICED_WITHIN_S / self._period_s)
            self._stop_cycles = min(self._stop_cycles, -self._unnoticed_cycles)  # it replaced ours
            self._cap_w = standing_w if self._could_be_noticed(standing_w) else None

    def after_step(self):
        has_run = self._note_reading()
        if self._written:
            self._on_the_way.append(self._take_writes())
        if self._on_the_way and self._on_the_way[0].acts_in_step == self._steps:
            writes = self._on_the_way.popleft()
            if "voltage" in self._unit.info.controls:
                self._check_voltage_setpoint(writes)
            else:
                self._check_own_doing(writes)
        if self._cap_w is not None:
            limit_w = self._unit.accepted("p_limit")
            is_kept = limit_w is not None and limit_w <= self._cap_w + SLACK * self._rating_va
            assert is_kept, self._says(f"a standing limit of {self._cap_w} W is now {limit_w}")
        self._check_release(has_run)
        self._check_stop(has_run)

    def _spy(self, control, value, revert_s):
        self._written.setdefault(control, self._unit.accepted(control))
        if self._unit.fault == "ignoring" and value is not None:
            self._unheeded.add(control)
        else:
            self._unheeded.discard(control)
        if control == "p_limit" and value is not None:
            self._recent_limits = [*self._recent_limits[-40:], value]
        self._command(control, value, revert_s)

    def _says(self, what):
        node = self._node
        return (
            f"{node.config.node}: {what}; it had decided {node.decision and node.decision.setpoint}"
        )

    def _note_reading(self):
        """Keeps the last believable voltage that the device has shown to this run of the daemon."""
        node, unit = self._node, self._unit
        if node.core is not self._core:
            self._core, self._seen_pu = node.core, None
        has_run, self._snapshot = node.snapshot not in (None, self._snapshot), node.snapshot
        if has_run and (reading := node.snapshot.measurement) and reading.phase_voltages_v:
            seen_pu = max(reading.phase_voltages_v) / unit.nominal_voltage_v
            if BELIEVABLE_PU[0] <= seen_pu <= BELIEVABLE_PU[1]:
                self._seen_pu = seen_pu
        return has_run

    def _could_be_noticed(self, standing_w):
        """A limit that looks just like our own cannot be told from it."""
        if standing_w is None or self._unit.fault == "ignoring" or self._was_ignoring:
            return False
        claim = self._node.driver.keeper.claims.get("p_limit")
        is_like_ours = any(
            abs(standing_w - w) < 0.02 * self._rating_va for w in self._recent_limits
        )
        return not (is_like_ours or (claim and claim.covers(standing_w)))

    def _take_writes(self):
        """A device that acknowledges a write and ignores it jumps when it next obeys one."""
        controls, is_ignoring = set(self._written), self._unit.fault == "ignoring"
        if is_ignoring:
            self._was_ignoring |= controls
        is_taken = not {None, self._standing_w}.isdisjoint(self._written.values())
        writes = Writes(
            self._steps + self._dead_cycles,
            {c: before for c, before in self._written.items() if c not in self._unheeded},
            self._true_pu if self._seen_pu is None else self._seen_pu,
            {"Q" if control == "q" else "P" for control in self._was_ignoring & controls},
            bool(self._was_ignoring),
            self._frozen_error() if is_taken else 0.0,
            self._before[:2] if is_taken else None,
        )
        if not is_ignoring:
            self._was_ignoring -= controls
        self._written, self._unheeded = {}, set()
        return writes

    def _is_at_the_circle(self):
        points = self._before[:2], (self._unit.p_w, self._unit.q_var)
        return any(math.hypot(*point) > (1 - OBEYS_WITHIN) * self._rating_va for point in points)

    def _frozen_error(self):
        """How far a frozen reading is from the truth, if the node had to start from it."""
        reading = self._node.snapshot.measurement
        if not (self._unit.fault == "frozen" and reading) or reading.q_var is None:
            return 0.0
        was_w, was_var, _ = self._before
        return max(abs(reading.p_w - was_w), abs(reading.q_var - was_var)) / self._rating_va

    def _check_own_doing(self, writes):
        unit, twin, rating_va = self._unit, copy.copy(self._unit), self._rating_va
        was_w, was_var, _ = twin.p_w, twin.q_var, twin.soc_pct = self._before
        twin.held = lambda c: writes.replaced.get(c, unit.held(c))
        twin.protection = copy.copy(twin.protection)
        twin.advance(self._period_s, True)
        held_w, held_var = unit.held("p_set") or 0.0, unit.held("q") or 0.0
        assert held_w >= -(unit.info.ratings.charge_max_w or 0) - SLACK * rating_va, self._says(
            "it charges too fast"
        )
        assert abs(held_var) <= (1 + SLACK) * rating_va, self._says("Q is past the rating")
        ignored_axes, voltage_pu = writes.ignored_axes, writes.voltage_pu
        if writes.is_any_ignored and self._is_at_the_circle():
            ignored_axes |= {"P"}  # there it moves with Q, unless a P setpoint is obeyed
        slack = SLACK + writes.reading_error
        taken_w, taken_var = writes.taken_at or (was_w, was_var)
        for axis, now, untouched, was, taken in (
            ("P", unit.p_w, twin.p_w, was_w, taken_w),
            ("Q", unit.q_var, twin.q_var, was_var, taken_var),
        ):
            ours, moved = (now - untouched) / rating_va, (now - was) / rating_va
            if axis in ignored_axes:
                continue
            if voltage_pu > self._limits.voltage_max_pu:
                is_raised = ours > slack and moved > slack
                assert not is_raised, self._says(
                    f"we raised {axis} by {ours:.1%} at {voltage_pu:.4f} p.u."
                )
            most = self._ramp + slack + abs(was - taken) / rating_va  # it moved in the dead time
            is_step = abs(moved) > most and ours * math.copysign(1, moved) > most
            assert not is_step, self._says(f"{axis} jumps by {moved:.1%} of the rating")

    def _check_voltage_setpoint(self, writes):
        """A DC converter's P follows from the grid, so its voltage setpoint is judged instead."""
        unit, limits = self._unit, self._limits
        now_pu = (unit.held("voltage") or unit.nominal_voltage_v) / unit.nominal_voltage_v
        if writes.ignored_axes:
            return
        assert limits.voltage_min_pu - 1e-9 <= now_pu <= limits.voltage_max_pu + 1e-9, self._says(
            "past its voltage limits"
        )
        was_v = writes.replaced["voltage"]
        was_pu = self._seen_pu if was_v is None else was_v / unit.nominal_voltage_v
        was_pu = min(max(was_pu or 1.0, limits.voltage_min_pu), limits.voltage_max_pu)
        step_pu = limits.voltage_ramp_pct_per_s / 100 * self._period_s
        if was_v is not None or unit.held("voltage") is not None:
            assert abs(now_pu - was_pu) <= step_pu + 1e-6, self._says(
                f"the voltage jumps from {was_pu} to {now_pu}"
            )

    def _is_free_to_move(self):
        limits, seen_pu = self._limits, self._seen_pu
        return (
            seen_pu is not None and limits.voltage_min_pu + 0.01 < seen_pu <= limits.voltage_max_pu
        )

    def _check_release(self, has_run):
        """A node that reaches its device, but cannot use its readings, must hand it back."""
        node, unit = self._node, self._unit
        is_blind = has_run and node.is_running and node.core.standing.mode == "no-device"
        can_write = unit.fault not in ("silent", "ignoring") and not unit.behaviour.refuses
        self._blind_cycles = (
            self._blind_cycles + 1 if is_blind and can_write and self._is_free_to_move() else 0
        )
        if self._blind_cycles > self._ramp_cycles + 4 and not node.config.meter:
            held = {c for c in ("p_limit", "p_set", "q") if unit.accepted(c) is not None}
            if self._standing_w is not None:
                held.discard("p_limit")
            assert not held, self._says(f"{held} is still held without readings")

    def _check_stop(self, has_run):
        """A P limit that was decided must be reached, whatever becomes of the other controls."""
        node, unit = self._node, self._unit
        is_manual = has_run and node.is_running and node.core.standing.mode == "manual"
        ordered = node.core._commands.setpoint(node.snapshot.now_s) if is_manual else None
        refused = set(unit.behaviour.refuses or ()) - {"q"}
        is_due = (
            ordered
            and ordered.p_set_w == 0
            and not (unit.fault or refused or node.decision.action == "hold")
        )
        self._stop_cycles += 1
        if unit.fault == "ignoring":
            self._stop_cycles = -math.ceil(REASSERTED_WITHIN_S / self._period_s)
        if not (is_due and self._is_free_to_move()):
            self._stop_cycles = min(self._stop_cycles, 0)
        if self._stop_cycles > self._ramp_cycles + self._dead_cycles + LAG_CYCLES:
            assert abs(unit.p_w) < OBEYS_WITHIN * self._rating_va, self._says(
                f"a stop leaves {unit.p_w:.0f} W"
            )
