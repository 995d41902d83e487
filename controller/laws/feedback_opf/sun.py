"""How much P an inverter could give, judged from its output and its limit alone."""

from controller.laws.feedback_opf.messages import ROOM
from controller.saved_state import saved_as

# Powers are fractions of the rating.
_LEAD_CYCLES = 3  # from a report to the full effect of its order
_LAG_CYCLES = 1.5
_LOOSE_CYCLES = 3  # under the limit, before that is put down to the sun and not to lag or noise
_TRUSTED_CYCLES = 300
_SPARE = 0.75 * ROOM
_PROBE_GROWTH = 2.0
_MAX_PROBE = 0.2


@saved_as(
    "feedback-opf.sun",
    is_held="is_held",
    sun="_sun",
    probe="_probe",
    rise="_rise",
    last="_last",
    loose_cycles="_loose_cycles",
    trusted_cycles="_trusted_cycles",
    spare_cycles="_spare_cycles",
)
class SunEstimate:
    """An inverter that stays under its limit shows its sun. One that is held at it does not.

    The last sun seen is trusted for a while, or an inverter that stands both at its sun and on its
    rating circle would be probed without end. Once the output passes that sun, or the trust has
    run out, the estimate runs ahead of the output for as long as the output follows.
    """

    def __init__(self, held_within: float) -> None:
        self.is_held = False
        self._held_within = held_within
        self._sun = 0.0
        self._probe = 2 * held_within
        self._rise = 0.0
        self._last: float | None = None
        self._loose_cycles = _LOOSE_CYCLES
        self._trusted_cycles = 0
        self._spare_cycles = 0  # in which the limit has left room above the last sun

    def update(self, output: float, limit: float) -> float:
        """`limit` is the one that was in force when `output` was read."""
        rise = 0.0 if self._last is None else output - self._last
        self._rise += 0.5 * (rise - self._rise)
        self._last = output
        lead = min(_LEAD_CYCLES * max(self._rise, 0.0), _MAX_PROBE)
        # An output that lags behind a rising limit is held by it just the same.
        is_at_limit = limit - output <= max(self._held_within, _LAG_CYCLES * rise)
        self._loose_cycles = 0 if is_at_limit else self._loose_cycles + 1
        if self._loose_cycles >= _LOOSE_CYCLES:
            self._sun, self._trusted_cycles = output, _TRUSTED_CYCLES
            self._probe, self.is_held = 2 * self._held_within, False
            return output + ROOM + lead
        if output > self._sun + ROOM / 2:
            self._sun, self._trusted_cycles = output, 0
        if self._trusted_cycles:
            self._trusted_cycles -= 1
            # The sun may have grown while it was hidden, so the output first has to stay behind.
            self._spare_cycles = self._spare_cycles + 1 if limit > self._sun + _SPARE else 0
            is_unproven = self.is_held and self._spare_cycles <= _LOOSE_CYCLES
            self.is_held = is_unproven or output < self._sun - self._held_within
            return self._sun + ROOM
        self.is_held = True
        available = max(self._sun, output + max(self._probe, lead))
        if is_at_limit:
            self._probe = min(_PROBE_GROWTH * self._probe, _MAX_PROBE)
        return available
