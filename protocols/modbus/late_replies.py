"""Late replies on RTU, where a reply names no request and shows only its length.

A unit answers in order. Once it has answered a later read of another length, nothing older is
still on its way.
"""


class LateReplies:
    """What one unit may yet answer."""

    def __init__(self) -> None:
        self.is_behind = False  # its last request got no reply
        self._lengths: list[int] = []  # of the unanswered reads, oldest first

    def clearing_length(self, count: int) -> int | None:
        """The length of a read that has to be answered before one of `count` can be trusted."""
        if count not in self._lengths:
            return None
        if self._lengths[-1] != count:
            return self._lengths[-1]
        # Shorter reads stay inside the map, and some meters refuse half of a float.
        best_first = sorted(
            range(1, 126), key=lambda n: (n > count, (n - count) % 2, abs(n - count))
        )
        return next((n for n in best_first if n not in self._lengths), best_first[1])

    def asked(self, count: int | None) -> bool:
        """Note a read of `count`, or a write. True if an older read could answer it."""
        self.is_behind = True
        if count in self._lengths:
            return True
        if count is not None:
            self._lengths.append(count)
        return False

    def answered(self, count: int | None, maybe_older: bool) -> None:
        self.is_behind = maybe_older
        kept_from = self._lengths.index(count) if count and maybe_older else len(self._lengths)
        del self._lengths[:kept_from]
