"""How long a shared line waits for one unit, so that a dead unit does not hold up the others."""

from math import inf

_LEAST_WAIT_S = 0.25
_WAIT_OVER_SLOWEST = 3.0
_FORGETTING = 0.99  # for each reply, so that one slow reply does not count for ever
# On a two-wire line the others' traffic destroys a late reply. A silent unit therefore gets
# its whole timeout now and then, in case it is only slow.
_FIRST_FULL_WAIT_AFTER_S = 60.0
_FULL_WAIT_EVERY_S = 600.0


class Patience:
    """What the line has learned about the speed of one unit."""

    def __init__(self) -> None:
        self.is_silent = False
        self._slowest_s = 0.0
        self._asked_at = self._full_wait_at = inf

    def ask(self, now_s: float) -> float:
        """Note a request. Returns how long its reply may take to begin."""
        self._asked_at = now_s
        if now_s >= self._full_wait_at:
            self._full_wait_at = now_s + _FULL_WAIT_EVERY_S
            return inf
        return max(_LEAST_WAIT_S, _WAIT_OVER_SLOWEST * self._slowest_s)

    def heard(self, now_s: float) -> None:
        """A reply came, in time or late."""
        self._slowest_s = max(_FORGETTING * self._slowest_s, now_s - self._asked_at)
        self.is_silent, self._full_wait_at = False, inf

    def missed(self, now_s: float) -> None:
        if not self.is_silent:
            self.is_silent, self._full_wait_at = True, now_s + _FIRST_FULL_WAIT_AFTER_S
