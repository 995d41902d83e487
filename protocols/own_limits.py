"""Whether a P limit that is read from a device is one that this run has written."""

from collections import deque
from math import inf

SHOWS_WITHIN_S = 10.0  # the time that a device may take to show a write in its registers

_READS_BACK_WITHIN = 0.011  # of the rating: some devices round to whole percents
_HIGHEST_FLOOR = 0.3  # of the rating: only a limit below this is read back


class OwnLimits:
    """A device may show a write late, round it, or raise it to the lowest limit that it accepts.

    Such a *floor* shows in the read that follows the write at once. Another party's limit comes at
    any other time.
    """

    def __init__(self) -> None:
        self.rating_va = 0.0
        self.last_w: float | None = None  # written or about to be; None after a release
        self.floor_w: float | None = None  # what the device shows in its place
        self._earlier: deque[tuple[float, float]] = deque()  # each with the time when it ended
        self._lowest_shown_w = inf
        self.is_last_refused = False  # then only the next read can show it

    def note(self, limit_w: float | None, now_s: float) -> None:
        if self.last_w != limit_w:
            if self.last_w is not None and not self.is_last_refused:
                self._earlier.append((self.last_w, now_s))
            self.is_last_refused = False
        if limit_w is None and self.floor_w is not None:
            self._earlier.append((self.floor_w, now_s))
            self.floor_w = None
        self.last_w = limit_w
        self._forget_old(now_s)

    def may_be_raised(self, limit_w: float) -> bool:
        """Whether the device has yet to show that it accepts so low a limit."""
        proven_w = self._lowest_shown_w - _READS_BACK_WITHIN * self.rating_va
        return limit_w < min(proven_w, _HIGHEST_FLOOR * self.rating_va)

    def note_read_back(self, shown_w: float, resolution_w: float) -> None:
        """What the device shows right after `last_w` was written."""
        last_w = self.last_w or 0.0
        if self._matches(shown_w, last_w, resolution_w):
            self._lowest_shown_w, self.floor_w = min(shown_w, self._lowest_shown_w), None
        elif last_w < shown_w <= _HIGHEST_FLOOR * self.rating_va:
            self.floor_w = shown_w

    def recognises(
        self, shown_w: float, resolution_w: float, held_w: float | None, now_s: float
    ) -> bool:
        """`held_w` differs from `last_w` after a write that failed, and may have arrived."""
        if shown_w == self.floor_w:
            return True
        self.floor_w = None
        self._forget_old(now_s)
        own_w = [w for w, _ in self._earlier] + [w for w in (held_w, self.last_w) if w is not None]
        for index, limit_w in enumerate(own_w):
            if self._matches(shown_w, limit_w, resolution_w):
                # Registers lag but never go back, so no older limit of ours can show again.
                for _ in range(min(index, len(self._earlier))):
                    self._earlier.popleft()
                return True
        return False

    def _matches(self, shown_w: float, own_w: float, resolution_w: float) -> bool:
        return abs(shown_w - own_w) <= max(_READS_BACK_WITHIN * self.rating_va, resolution_w)

    def _forget_old(self, now_s: float) -> None:
        while self._earlier and now_s - self._earlier[0][1] >= SHOWS_WITHIN_S:
            self._earlier.popleft()
