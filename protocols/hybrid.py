"""From a setpoint at a hybrid's AC terminal to the commands that the device really takes.

A hybrid adds its solar power and its battery's power at one terminal, and most take a command for
the battery or for the site's grid connection. The terminal then gives that command plus an offset:
the solar power for the battery, and the site's load for the grid connection. The offset is
estimated from the readings. There is no I/O here, so the daemon and the bench share it.
"""

from math import inf
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from protocols.device import Measurement, Setpoint

ActsOn = Literal["terminal", "battery", "grid"]

DEFAULT_SOC_MIN_PCT = 10.0
_SOC_HYSTERESIS_PCT = 2.0
# These are shares of the rating.
_MARGIN = 0.02  # between a target and the limit that guards it, so that more sun can show
_SMALL = 0.005
_FOLLOWS_WITHIN = 0.04
_HIDDEN_SUN_STEP = 0.05
# Without a battery reading that agrees with the command, the terminal's error is integrated.
_GAIN = 0.7
_WAITS_S = (1.5, 4.0, 35.0)  # the shortest, for a device of unknown speed, and the longest
_FORGETTING = 0.8
_SURE_READINGS = 3  # in a row, so that noise does not count


class Hybrid(Struct, frozen=True):
    """What a device's P controls act on, and what its battery may do."""

    rating_va: float
    target_acts_on: ActsOn | None  # None: it takes no target
    limit_acts_on: ActsOn | None  # None: it takes no limit, so its battery has to hold one
    charge_max_w: float
    discharge_max_w: float
    soc_min_pct: float = DEFAULT_SOC_MIN_PCT
    soc_max_pct: float = 100.0
    q_needs_target: bool = False  # both go in one request


class _Response:
    """Tells when the terminal has had the time to answer the last command, and learns that time."""

    def __init__(self, rating_va: float) -> None:
        self.estimated_s = 0.0  # when the solar power was last estimated
        self._least_step_w = _MARGIN * rating_va
        self._delay_s: float | None = None
        self._p_w = self._command_w = self._asked_s = 0.0  # before the step that is under way
        self._answered_s = -inf

    def start_from(self, p_w: float, battery_w: float, now_s: float) -> None:
        self._p_w, self._command_w, self._asked_s = p_w, battery_w, now_s

    def is_over(self, p_w: float, command_w: float, now_s: float, is_too_high: bool) -> bool:
        """While the delay is not known, too much power is corrected sooner than too little."""
        shortest_s, unknown_s, longest_s = _WAITS_S
        step_w, since_s = command_w - self._command_w, self.estimated_s
        if abs(step_w) < self._least_step_w:
            self.start_from(p_w, command_w, now_s)
        elif (p_w - self._p_w) / step_w >= 0.5:
            self._delay_s = max(now_s - self._asked_s, _FORGETTING * (self._delay_s or 0.0))
            self._answered_s = now_s
            self.start_from(p_w, command_w, now_s)
        else:
            since_s = max(since_s, self._asked_s)
        wait_s = unknown_s if is_too_high else longest_s
        if self._delay_s is not None:
            wait_s = min(shortest_s + self._delay_s, longest_s)
        is_settled = now_s - since_s >= wait_s and now_s - self._answered_s >= shortest_s
        return is_settled or now_s - self.estimated_s >= 2 * longest_s


class HybridControl:
    """Call `observe` with each reading, and `commands` with each setpoint."""

    def __init__(self, hybrid: Hybrid) -> None:
        self.hybrid = hybrid
        self._measured = Measurement()
        self._is_empty = self._is_full = False
        self._reads_battery = self._reads_grid = False  # a reading that stays at 0 is no reading
        self._sun_w = 0.0
        self._own_battery_w: float | None = None  # what it did when we took it; None while free
        self._battery_w: float | None = None  # the battery command in force
        self._guard_w = inf  # the limit above a target, while the battery could still charge more
        self._is_found = False  # the battery is known to follow the command
        self._guarded_readings = 0
        self._response = _Response(hybrid.rating_va)

    @property
    def may_charge_more(self) -> bool:
        """The battery may be charging harder by itself, so the command should only be a ceiling."""
        return self.hybrid.limit_acts_on is None and not self._is_found

    def observe(self, measured: Measurement, now_s: float) -> Measurement:
        """The reading, with the range of P that the terminal can reach now."""
        if measured.p_w is None:
            return measured
        self._measured = measured
        self._reads_battery |= bool(measured.battery_w)
        self._reads_grid |= bool(measured.grid_w)
        if (soc_pct := measured.soc_pct) is not None:
            hybrid = self.hybrid
            self._is_empty = soc_pct <= hybrid.soc_min_pct + self._is_empty * _SOC_HYSTERESIS_PCT
            self._is_full = soc_pct >= hybrid.soc_max_pct - self._is_full * _SOC_HYSTERESIS_PCT
        if self._battery_w is None:
            self._sun_w = measured.p_w - (measured.battery_w or 0.0)
            self._response.start_from(measured.p_w, measured.battery_w or 0.0, now_s)
            self._response.estimated_s = now_s
        else:
            self._estimate_sun(measured.p_w, self._battery_w, now_s)
        return replace(measured, p_reach_w=self._reach_w())

    def commands(self, asked: Setpoint) -> Setpoint:
        """The same request, with each P value moved to where the device applies it."""
        hybrid, limit_w = self.hybrid, asked.p_limit_w
        if hybrid.q_needs_target and abs(asked.q_var or 0.0) < _SMALL * hybrid.rating_va:
            asked = replace(asked, q_var=None)
        target_w = self._stand_in_target_w(asked) if asked.p_set_w is None else asked.p_set_w
        command_w = None
        if target_w is None or hybrid.target_acts_on is None or self._is_better_free(target_w):
            self._hand_back()
        else:
            if self._own_battery_w is None:
                self._own_battery_w = self._measured.battery_w or 0.0
            command_w, guard_w = self._command_w(target_w)
            limit_w = guard_w if limit_w is None else limit_w
        if hybrid.limit_acts_on is None:
            limit_w = None
        elif hybrid.limit_acts_on == "grid" and limit_w is not None:
            limit_w = max(limit_w - self._site_load_w(), 0.0)
        return replace(asked, p_limit_w=limit_w, p_set_w=command_w)

    def at_terminal(self, held: Setpoint, asked: Setpoint) -> Setpoint:
        """What the P commands `held` come to, when they are not those last made from `asked`.

        That is so after a write has failed, or when an earlier run has left them behind.
        """
        hybrid, limit_w, target_w = self.hybrid, held.p_limit_w, held.p_set_w
        if limit_w is not None and hybrid.limit_acts_on == "grid":
            limit_w += self._site_load_w()
        if target_w is None:
            self._hand_back()
            return Setpoint(limit_w)
        if self._own_battery_w is None:
            self._own_battery_w = 0.0  # what it does now is our doing, and no guide
        if hybrid.target_acts_on == "battery":
            if self._battery_w is None and not self._reads_battery:
                self._sun_w -= target_w
            self._battery_w, self._is_found = target_w, True
            target_w += self._sun_w
        elif hybrid.target_acts_on == "grid":
            target_w += self._site_load_w()
        if asked.p_limit_w is not None and hybrid.limit_acts_on is None:
            return Setpoint(max(target_w, 0.0))
        return Setpoint(p_set_w=target_w if limit_w is None else min(target_w, limit_w))

    def _hand_back(self) -> None:
        self._own_battery_w = self._battery_w = None
        self._guard_w, self._is_found = inf, False

    def _is_better_free(self, target_w: float) -> bool:
        """When full, we could only stop a battery that charges by itself, and so raise P."""
        is_charging = self._own_battery_w is None and (self._measured.battery_w or 0.0) < 0
        has_no_limit = self.hybrid.limit_acts_on is None
        return is_charging and self._is_full and has_no_limit and target_w < self._sun_w

    def _stand_in_target_w(self, asked: Setpoint) -> float | None:
        """For a limit or a Q that the device only takes as a target. None leaves the battery free.

        The battery is never asked for more than it gave by itself when we took it.
        """
        hybrid, p_w = self.hybrid, self._measured.p_w or 0.0
        ceiling_w = inf if asked.p_limit_w is None or hybrid.limit_acts_on else asked.p_limit_w
        if self._own_battery_w is None:
            free_w, binds = p_w, p_w > ceiling_w + _SMALL * hybrid.rating_va
        else:
            free_w = max(self._sun_w + self._own_battery_w, 0.0)
            binds = free_w > ceiling_w - _MARGIN * hybrid.rating_va
        carries_q = hybrid.q_needs_target and asked.q_var is not None
        return min(free_w, ceiling_w) if binds or carries_q else None

    def _command_w(self, target_w: float) -> tuple[float, float | None]:
        """The target as the device takes it, and a limit that keeps the terminal below it."""
        hybrid, (low_w, high_w) = self.hybrid, self._battery_range_w()
        guard_w = max(target_w, 0.0)
        if hybrid.target_acts_on == "battery":
            battery_w = self._battery_w = min(max(target_w - self._sun_w, low_w), high_w)
            self._is_found |= self._reads_battery or target_w >= (self._measured.p_w or 0.0)
            self._guard_w = inf
            if hybrid.limit_acts_on and battery_w > low_w + 2 * _SMALL * hybrid.rating_va:
                guard_w += _MARGIN * hybrid.rating_va
                self._guard_w = guard_w
            return battery_w, guard_w
        # The device keeps to its battery's power by itself, and to a battery that is quite full.
        held_w = min(target_w, max(self._sun_w, 0.0)) if self._is_empty else target_w
        is_spared = self._is_full and hybrid.soc_max_pct < 100
        if is_spared:
            held_w = max(held_w, self._sun_w)
        if hybrid.target_acts_on == "grid":
            held_w -= self._site_load_w()
        return held_w, guard_w if is_spared else None

    def _estimate_sun(self, p_w: float, command_w: float, now_s: float) -> None:
        rating_va, battery_w = self.hybrid.rating_va, self._measured.battery_w
        is_guarded = abs(p_w - self._guard_w) <= _MARGIN / 2 * rating_va
        self._guarded_readings = self._guarded_readings + 1 if is_guarded else 0
        seen_w = p_w - command_w
        if self._guarded_readings >= _SURE_READINGS:  # there is more sun than the terminal shows
            seen_w += _HIDDEN_SUN_STEP * rating_va
        if self._reads_battery:  # a reading that disagrees for this long is of no use
            is_due = now_s - self._response.estimated_s >= _WAITS_S[-1]
        else:
            is_due = self._response.is_over(p_w, command_w, now_s, seen_w > self._sun_w)
        lag_w = command_w - battery_w if self._reads_battery and battery_w is not None else inf
        if abs(lag_w) <= _FOLLOWS_WITHIN * rating_va:
            self._sun_w = seen_w + lag_w
        elif is_due:
            corrected_w = self._sun_w + _GAIN * (seen_w - self._sun_w)
            self._sun_w = max(corrected_w, -_FOLLOWS_WITHIN * rating_va)
        else:
            return
        self._response.estimated_s = now_s

    def _site_load_w(self) -> float:
        p_w, grid_w = self._measured.p_w, self._measured.grid_w
        # An export limit does nothing until there is export, so it can wait for a reading.
        is_read = self._reads_grid or self.hybrid.target_acts_on == "grid"
        return p_w - grid_w if is_read and p_w is not None and grid_w is not None else 0.0

    def _battery_range_w(self) -> tuple[float, float]:
        return (
            0.0 if self._is_full else -self.hybrid.charge_max_w,
            0.0 if self._is_empty else self.hybrid.discharge_max_w,
        )

    def _reach_w(self) -> tuple[float, float]:
        hybrid, (low_w, high_w) = self.hybrid, self._battery_range_w()
        sun_w, measured = self._sun_w, self._measured
        if self._reads_battery:  # so that a battery which ignores us is not taken for more sun
            sun_w = (measured.p_w or 0.0) - (measured.battery_w or 0.0)
        lowest_w = sun_w + low_w
        if hybrid.limit_acts_on == "grid":
            lowest_w = max(self._site_load_w(), 0.0)
        elif hybrid.limit_acts_on:
            lowest_w = min(lowest_w, 0.0)
        return round(lowest_w), round(max(sun_w + high_w, lowest_w))
