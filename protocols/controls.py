"""Taking, refreshing and releasing a device's controls. It does no I/O and reads no clock.

`ControlKeeper` says what to do next as a series of steps. The Modbus writer and the virtual-time
bench each carry the steps out and report back, so both follow the same rules:

- A control is read before it is taken. A value found there that is not ours is *standing*: it is
  put back on release, and a standing P limit is never exceeded.
- A claim is noted before the first write. The caller stores the claims, so that after a crash our
  own leftover can be told from a standing value.
- Every release is a write. A device's timer only serves for when we are gone.
- Each control fails alone.
"""

from collections.abc import Collection, Iterator, Mapping
from math import ceil, inf
from typing import Literal

from msgspec import Struct
from msgspec.structs import replace

from protocols.device import RELEASED, Control, DeviceError, DeviceInfo, Setpoint
from protocols.own_limits import SHOWS_WITHIN_S, OwnLimits

REFRESHES_PER_TIMER = 3  # so that one refresh may be lost

_CLAIM_MARGIN = 0.05  # of the rating: a P limit can move this far before its claim is stored again
_SAME_LIMIT = 1e-4  # of the rating
_READ_EVERY_S = 10.0
_JUST_READ_S = 0.5
_OTHER_P_CONTROL: dict[Control, Control] = {"p_limit": "p_set", "p_set": "p_limit"}


def revert_time_s(asked_s: float, period_s: float) -> int:
    """A timer that a cycle cannot refresh in time would make the device flap."""
    return ceil(max(asked_s, REFRESHES_PER_TIMER * period_s))


class Found(Struct, frozen=True):
    """A control that is switched on, as the device shows it."""

    value: float | None  # None if the device does not tell
    timer_s: float = 0.0  # 0 is no timer
    is_neutral: bool = False  # it restricts nothing, such as a limit of 100%
    resolution: float = 0.0  # the step between two values that its register can hold


UNREADABLE = Found(None)


class Claim(Struct, frozen=True):
    """A control that we have written to, or are about to."""

    standing: Found | None = None  # what was there before
    # For a P limit: the range in which our value lies. Any other value is somebody else's.
    between: tuple[float, float] | None = None

    def covers(self, value: float) -> bool:
        return self.between is None or self.between[0] <= value <= self.between[1]


class Step(Struct, frozen=True, gc=False):
    kind: Literal[
        "read",  # answer with `found`; answer every other kind with `done`
        "take",  # write the timer, the value and the switch
        "change",  # write the value
        "refresh",  # write again what restarts the timer
        "reassert",  # take it anew, switching it off first
        "restore",  # write the standing value and its timer, and leave it switched on
        "release",
    ]
    control: Control
    value: float = 0.0
    timer_s: float = 0.0


class ControlKeeper:
    """`claims` are those that the last run stored, or None if it stored nothing."""

    def __init__(
        self, revert_s: float, claims: Mapping[Control, Claim] | None, sole_controller: bool = False
    ) -> None:
        self.claims: dict[Control, Claim] = dict(claims or {})
        self.failures: dict[Control, DeviceError] = {}  # of the last series of `steps`
        self._revert_s = revert_s
        self._has_history = claims is not None
        self._sole_controller = sole_controller
        self._device = self._described = DeviceInfo()
        self._rating_va = 0.0
        self._timers_s: Mapping[Control, float] = {}
        self._standing = {c: claim.standing for c, claim in self.claims.items() if claim.standing}
        self._held: dict[Control, float] = {}  # our values that the device is known to have
        self._doubtful: set[Control] = set()  # to be read before anything else is done to them
        self._confirmed: set[Control] = set()  # read back as ours since it was taken
        self._armed_s: dict[Control, float] = {}  # absent: the next write must take it anew
        self._written_s: dict[Control, float] = {}
        self._changed_s: dict[Control, float] = {}
        self._read_s: dict[Control, float] = {}
        self._limits = OwnLimits()
        self._is_reading_back = False  # the read under way follows a write of the P limit
        self._has_waited = False  # the last series left out a write for news of the P limit

    @property
    def device(self) -> DeviceInfo:
        """The device with its standing values. It is the same object until one of them changes."""
        return self._described

    def meet(self, device: DeviceInfo, timers_s: Mapping[Control, float], rating_va: float) -> None:
        """Call at each new connection, with the timer of each control (0 where it has none)."""
        self._device, self._timers_s, self._rating_va = device, timers_s, rating_va
        self._limits.rating_va = rating_va
        self._held = {c: value for c, value in self._held.items() if c in timers_s}
        self._describe()
        self.doubt()

    def doubt(self) -> None:
        """The device may have lost our setpoints, or been given others."""
        self._doubtful, self._is_reading_back = set(self._timers_s), False
        self._armed_s.clear()

    def correction(self, decided: Setpoint) -> Setpoint | None:
        """What the device holds of ours, or None if `decided` was carried out and still holds."""
        held = self._held.get
        limit_w = held("p_limit")
        if limit_w is None and self._standing and self._is_above_standing(decided.p_limit_w):
            limit_w = decided.p_limit_w
        in_force = Setpoint(limit_w, held("p_set"), held("q"), held("voltage"))
        return in_force if self.failures or in_force != decided else None

    def checks(self, now_s: float) -> list[Step]:
        """The reads that are due. Carry them out before the core decides."""
        return [Step("read", control) for control in self._timers_s if self._is_due(control, now_s)]

    def steps(
        self,
        setpoint: Setpoint,
        now_s: float,
        reassert: Collection[Control] = (),
        refresh: bool = True,
    ) -> Iterator[Step]:
        """Report on each step, and store `claims` if they changed, before asking for the next."""
        self.failures, self._is_reading_back = {}, False
        releases: list[Control] = []
        unsettled: set[Control] = set()
        # A limit that changes all the time must not hold the other controls up for ever.
        dependants = () if self._has_waited else self._resting_on_the_limit(setpoint)
        self._has_waited = False
        for control, value in setpoint.by_control().items():
            is_relied_on = control == "p_limit" and bool(dependants)
            is_in_play = value is not None or control in self.claims or control in self._doubtful
            if control in unsettled or not (is_in_play or is_relied_on):
                continue
            if control in reassert or self._must_read(control, value, now_s, refresh, is_relied_on):
                known = self._held.get(control), self._standing.get(control)
                yield Step("read", control)
                is_news = known != (self._held.get(control), self._standing.get(control))
                if is_news and is_relied_on:
                    self._has_waited = True
                    unsettled.update(dependants)
                if is_news or control in self.failures:
                    unsettled.add(control)  # the setpoint rests on something that was not true
                    continue
            if value is None or (control == "p_limit" and self._is_above_standing(value)):
                releases.append(control)
            elif step := self._hold(control, value, now_s, control in reassert, refresh):
                yield step
                if control == "p_limit":
                    yield from self._read_back(value)
        # Releases come last, so that a P limit and a P target hand over with no gap.
        for control in releases:
            other = _OTHER_P_CONTROL.get(control)
            is_needed = other and (other in self.failures or other in unsettled)
            if control in self.claims and control in self._timers_s and not is_needed:
                yield self.release_of(control)

    def _resting_on_the_limit(self, setpoint: Setpoint) -> tuple[Control, ...]:
        """The writes that would make P jump if somebody has changed the P limit unnoticed."""
        if "p_limit" not in self.claims and "p_limit" not in self._standing:
            return ()
        dependants: tuple[Control, ...] = ()
        if setpoint.p_set_w is not None and "p_set" not in self._held:
            dependants += ("p_set",)
        held_var, q_var = self._held.get("q", 0.0), setpoint.q_var or 0.0
        if held_var * (q_var - held_var) < 0:  # less Q makes room for P at the rating circle
            dependants += ("q",)
        return dependants

    def _read_back(self, limit_w: float) -> Iterator[Step]:
        if "p_limit" not in self.failures and self._limits.may_be_raised(limit_w):
            self._is_reading_back = True
            yield Step("read", "p_limit")
            self._is_reading_back = False

    def release_of(self, control: Control) -> Step:
        standing = self._standing.get(control)
        if standing is None or standing.value is None:
            return Step("release", control)
        return Step("restore", control, standing.value, standing.timer_s)

    def done(self, step: Step, now_s: float) -> None:
        control = step.control
        if step.kind in ("release", "restore"):
            self._drop(control, now_s)
            return
        if control == "p_limit":
            self._limits.is_last_refused = False
        if step.kind == "take" or step.value != self._held.get(control):
            self._changed_s[control] = now_s
        self._held[control], self._written_s[control] = step.value, now_s
        if step.kind != "change":
            self._armed_s[control] = now_s

    def failed(self, step: Step, error: DeviceError) -> None:
        """A write that got no answer may still have arrived, so the control is read again."""
        self.failures[step.control] = error
        if step.control == "p_limit" and step.value == self._limits.last_w:
            is_new = step.value != self._held.get("p_limit")
            self._limits.is_last_refused = error.was_refused and is_new
        self._doubtful.add(step.control)
        self._armed_s.pop(step.control, None)

    def found(self, control: Control, found: Found | None, now_s: float) -> None:
        """The answer to a read. None says that the control is switched off."""
        if self._is_reading_back:
            self._note_read_back(found, now_s)
            return
        is_first = control not in self._read_s
        is_routine = control not in self._doubtful and not self._has_lapsed(control, now_s)
        self._read_s[control] = now_s
        self._doubtful.discard(control)
        claim = self.claims.get(control)
        if found is not None and found.value is None:
            if claim and claim.between and control not in self._held:
                self._held[control] = max(claim.between[0], 0.0)
        elif found and found.value is not None and self._is_ours(control, found, is_first, now_s):
            if control in self.claims:
                self._confirmed.add(control)
            if not is_routine or (
                control not in self._held and not self._was_just_written(control, now_s)
            ):
                self._inherit(control, found.value, now_s)
        elif not self._may_be_late(control, found, now_s, is_routine):
            if claim:
                self._drop(control, now_s)
            if found is None or found.is_neutral:
                self._standing.pop(control, None)
            else:
                self._standing[control] = found
            self._describe()

    def _note_read_back(self, found: Found | None, now_s: float) -> None:
        standing = self._standing.get("p_limit", UNREADABLE)
        if found and found.value is not None and found.value != standing.value:
            self._limits.note_read_back(found.value, found.resolution)
            self._claim("p_limit", self._held["p_limit"], now_s)

    def _is_due(self, control: Control, now_s: float) -> bool:
        if control in self._doubtful:
            return True
        age_s = now_s - self._read_s.get(control, -inf)
        # The gate keeps a P target below a standing limit, and must know at once when that ends.
        caps_target = control == "p_limit" and control in self._standing and "p_set" in self._held
        if caps_target or self._has_lapsed(control, now_s):
            return age_s >= _JUST_READ_S
        # A grid operator may set or lift a limit at any time.
        is_watched = control == "p_limit" or (
            control in self._standing and control not in self._held
        )
        return is_watched and age_s >= _READ_EVERY_S

    def _has_lapsed(self, control: Control, now_s: float) -> bool:
        """Whether its timer may have fired. Not every device restarts it for a new value."""
        if control not in self._held:
            return False
        return now_s - self._armed_s.get(control, -inf) >= (self._timer_s(control) or inf)

    def _must_read(
        self, control: Control, value: float | None, now_s: float, refresh: bool, is_relied_on: bool
    ) -> bool:
        """Before a control is taken, and before any write that could erase a new standing limit
        or that relies on the P limit."""
        if control in self._doubtful:
            return True
        if control not in self._timers_s or now_s - self._read_s.get(control, -inf) < _JUST_READ_S:
            return False
        if is_relied_on:
            return True
        if control not in self.claims:
            return value is not None
        is_written = value != self._held.get(control) or (
            refresh and self._needs_arming(control, now_s)
        )
        return control == "p_limit" and is_written

    def _needs_arming(self, control: Control, now_s: float) -> bool:
        if (armed_s := self._armed_s.get(control)) is None:
            return True
        timer_s = self._timer_s(control)
        interval_s = (timer_s or self._revert_s) / REFRESHES_PER_TIMER
        # A write that was acknowledged but lost can look like a lack of sun. So it is repeated even
        # without a timer: steadily for a P target, and otherwise at ever longer intervals.
        if not timer_s and control != "p_set":
            interval_s = max(interval_s, armed_s - self._changed_s.get(control, armed_s))
        return now_s - armed_s >= interval_s

    def _is_ours(self, control: Control, found: Found, is_first: bool, now_s: float) -> bool:
        value, claim = found.value or 0.0, self.claims.get(control)
        limits, held = self._limits, self._held.get(control)
        if control == "p_limit" and limits.recognises(value, found.resolution, held, now_s):
            return True
        if claim and (control != "p_limit" or limits.last_w is None) and claim.covers(value):
            return True
        if self._sole_controller:
            return not (control == "p_limit" and found.is_neutral)
        # Release 0.1.0 stored no claims, but its timer gives its leftover away.
        return is_first and not self._has_history and found.timer_s == self._revert_s

    def _was_just_written(self, control: Control, now_s: float) -> bool:
        return now_s - self._written_s.get(control, -inf) < SHOWS_WITHIN_S

    def _may_be_late(
        self, control: Control, found: Found | None, now_s: float, is_routine: bool
    ) -> bool:
        """Whether the registers may only be failing to show our last write."""
        if not is_routine:
            return False
        if control not in self.claims:
            return control != "p_limit" and bool(found) and self._was_just_written(control, now_s)
        standing = self._standing.get(control)
        if standing is None:
            return (found is None or found.is_neutral) and control not in self._confirmed
        return found == standing and self._was_just_written(control, now_s)

    def _inherit(self, control: Control, value: float, now_s: float) -> None:
        held = self._held.get(control)
        if held is None or abs(held - value) > 10 * _SAME_LIMIT * self._rating_va:
            self._held[control] = value
        self._claim(control, self._held[control], now_s)

    def _hold(
        self, control: Control, value: float, now_s: float, reassert: bool, refresh: bool
    ) -> Step | None:
        timer_s, armed_s = self._timer_s(control), self._armed_s.get(control)
        is_same = self._held.get(control) == value
        if is_same and not refresh:
            return None
        self._claim(control, value, now_s)
        if reassert:
            return Step("reassert", control, value, timer_s)
        if armed_s is None:
            return Step("take", control, value, timer_s)
        if self._needs_arming(control, now_s):
            return Step("refresh", control, value, timer_s)
        return None if is_same else Step("change", control, value, timer_s)

    def _claim(self, control: Control, value: float, now_s: float) -> None:
        claim = self.claims.get(control)
        if control != "p_limit":
            if claim is None:
                self.claims[control] = Claim(self._standing.get(control))
            return
        self._limits.note(value, now_s)
        margin, held = _CLAIM_MARGIN * self._rating_va, self._held.get(control, value)
        floor_w = self._limits.floor_w or value
        low, high = min(held, value) - margin, max(held, value, floor_w) + margin
        if claim and claim.between and claim.covers(value) and claim.covers(max(value, floor_w)):
            is_too_wide = claim.between[1] - claim.between[0] > high - low + margin
            if not is_too_wide:
                return
        self.claims[control] = Claim(self._standing.get(control), (low, high))

    def _drop(self, control: Control, now_s: float) -> None:
        self.claims.pop(control, None)
        self._confirmed.discard(control)
        self._held.pop(control, None)
        self._armed_s.pop(control, None)
        self._written_s[control] = now_s
        if control == "p_limit":
            self._limits.note(None, now_s)

    def _timer_s(self, control: Control) -> float:
        """Our timer would switch a standing limit off with ours, so that one keeps its own."""
        if control == "p_limit" and (standing := self._standing.get(control)):
            return standing.timer_s
        return self._timers_s.get(control, 0.0)

    def _is_above_standing(self, limit_w: float | None) -> bool:
        standing = self._standing.get("p_limit")
        if limit_w is None or standing is None or standing.value is None:
            return False
        return limit_w >= standing.value - _SAME_LIMIT * self._rating_va

    def _describe(self) -> None:
        values = (self._standing.get(c, UNREADABLE).value for c in RELEASED.by_control())
        timed = tuple(c for c in self._device.timed_controls if self._timer_s(c))
        described = replace(self._device, standing=Setpoint(*values), timed_controls=timed)
        if described != self._described:
            self._described = described
