"""Which of a site's two coordinators is in control.

The one in control stays in control for as long as it can do the work, whichever was started as
the standby. Each spell of control has a *term*, a number that is higher than every earlier one
that its coordinator knows of. The first coordinator takes even terms and the standby odd ones, so
they differ even when a partition hides each from the other. A node follows the highest term.
"""

from math import inf

from protocols.mqtt.heartbeat import Heartbeat

_PATIENCE = 0.4  # of the nodes' timeout
_LISTENING_PERIODS = 1.5


class Leadership:
    """One that `listens` waits for a heartbeat before it first takes control."""

    def __init__(
        self, boot: str, period_s: float, silence_s: float, *, is_standby: bool, listens: bool
    ) -> None:
        self.in_control = not (is_standby or listens)
        self.term = 0
        self._boot = boot
        self._is_standby = is_standby
        self._silence_s = silence_s
        listening_s = _LISTENING_PERIODS * period_s
        self._patience_s = max(_PATIENCE * silence_s, listening_s)
        self._listening_s = self._patience_s if is_standby else listening_s
        self._other: Heartbeat | None = None
        self._outbid: tuple[str, int] | None = None  # the last rival claim that we answered
        self._other_heard_s = self._other_led_s = self._listening_since_s = -inf
        self._updated_s: float | None = None

    @property
    def has_partner(self) -> bool:
        return self._is_standby or self._other is not None

    def misses_partner(self, now_s: float) -> bool:
        is_silent = now_s - self._other_heard_s > self._silence_s
        return self.in_control and self.has_partner and is_silent

    def update(
        self, now_s: float, beats: list[Heartbeat], nodes: int, law_failed: bool, connected: bool
    ) -> None:
        """`nodes` is how many this coordinator hears."""
        was_held_up = self._updated_s is None or now_s - self._updated_s > self._patience_s
        self._updated_s = now_s
        if was_held_up or not connected:
            # The other may have taken over meanwhile, so listen before giving another order.
            self._listening_since_s = now_s
            self.in_control &= not self.has_partner
        for beat in beats:
            self._hear(beat, now_s, nodes, law_failed)
        has_listened = now_s - self._listening_since_s > self._listening_s
        if not self.in_control and has_listened and now_s - self._other_led_s > self._patience_s:
            self.in_control = True
            if self.has_partner:
                self._begin_term(above=self.term)

    def _hear(self, beat: Heartbeat, now_s: float, nodes: int, law_failed: bool) -> None:
        last = self._other
        if last is not None and beat.boot == last.boot and beat.seq <= last.seq:
            return
        self._other, self._other_heard_s = beat, now_s
        # One that hears no node, while the other hears some, is of no use to the fleet.
        other_is_able = not beat.law_failed and (beat.nodes > 0 or nodes == 0)
        is_able = not law_failed and (nodes > 0 or beat.nodes == 0)
        if beat.in_control:
            if other_is_able:
                self._other_led_s = now_s
            if (other_is_able, beat.term, beat.boot) > (is_able, self.term, self._boot):
                self._other_led_s = now_s if self.in_control else self._other_led_s
                self.in_control = False
            elif self.in_control and self._outbid != (beat.boot, beat.term):
                # A node of release 0.1.0 knows no terms. A new one looks like a restart to it,
                # and so brings it back from the rival.
                self._outbid = beat.boot, beat.term
                self._begin_term(above=max(self.term, beat.term))
        if not self.in_control:
            self.term = max(self.term, beat.term)
        elif beat.term > self.term:  # nodes may still be waiting for that term
            self._begin_term(above=beat.term)

    def _begin_term(self, above: int) -> None:
        self.term = above + 1 if (above + 1) % 2 == self._is_standby else above + 2
