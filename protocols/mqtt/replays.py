"""Some brokers send the last message again after every subscription, without the retain flag.

Such a copy looks like a new command, and the link subscribes again for each command that it gets.
So on such a broker the copies go on for as long as the link subscribes, and stop when it stops. The
first time that a message may be a copy, messages wait until this test has shown what the broker is.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Literal

from msgspec.structs import replace

from protocols.mqtt.messages import Delivery

_REPLAY_WITHIN_S = 1.0  # after a subscription
_SLACK_S = 0.4
_KEEPS_COMING_S = 1.0
_STRAGGLERS = 3  # copies that may still be under way when the link stops subscribing
_MOST_WAITING = 256


@dataclass(slots=True)
class _Waiting:
    payload: bytes
    # If it proves to be a copy: of a message from before we connected, or of one that we have had.
    suspected: Literal["old", "repeat"] | None
    delivery: Delivery | None = None  # once the broker has answered our new subscription


class ReplayFilter:
    """It passes messages on in order: an old one as retained, and a copy not at all."""

    def __init__(self, deliver: Callable[[Delivery], None]) -> None:
        self._deliver = deliver
        self._waiting: deque[_Waiting] = deque()
        self._verdict: asyncio.TimerHandle | None = None  # set while the test runs
        self.start()

    def start(self) -> None:
        """Call at the first subscription of each connection, and when the connection ends."""
        if self._verdict is not None:
            self._verdict.cancel()
        self._waiting.clear()
        self._verdict = None
        self._replays: bool | None = None
        self._connected_s = time.monotonic()
        self._last: tuple[bytes | None, float] = (None, -inf)
        self._test_began_s = self._quiet_s = 0.0
        self._unasked = 0  # copies that came after the link had stopped subscribing

    def is_news(self, payload: bytes) -> bool:
        """If so, the link subscribes again, and calls `pass_on` when the broker has answered."""
        now_s = time.monotonic()
        (last_payload, last_s), self._last = self._last, (payload, now_s)
        entry = _Waiting(payload, None)
        if payload == last_payload and now_s - last_s < _REPLAY_WITHIN_S:
            entry.suspected = "repeat"
        elif now_s - self._connected_s < _REPLAY_WITHIN_S:
            entry.suspected, last_s = "old", self._connected_s
        if entry.suspected and self._replays is None and not self._test(now_s, now_s - last_s):
            return False
        if (entry.suspected and self._replays) or len(self._waiting) >= _MOST_WAITING:
            return False
        self._waiting.append(entry)
        return True

    def pass_on(self, delivery: Delivery) -> None:
        if entry := next((each for each in self._waiting if each.delivery is None), None):
            entry.delivery = delivery
            self._flush()

    def _test(self, now_s: float, delay_s: float) -> bool:
        """Whether the link should still subscribe for a message that may be a copy."""
        if self._verdict is None:
            self._test_began_s, self._quiet_s = now_s, delay_s + _SLACK_S
        else:
            self._verdict.cancel()
        has_kept_coming = now_s - self._test_began_s > _KEEPS_COMING_S
        has_kept_coming |= len(self._waiting) >= _MOST_WAITING - 1
        self._unasked += has_kept_coming
        if self._unasked > _STRAGGLERS:  # it is the sender who repeats it
            self._decide(replays=False)
            return True
        loop = asyncio.get_running_loop()
        self._verdict = loop.call_later(self._quiet_s, self._decide, has_kept_coming)
        return not has_kept_coming

    def _decide(self, replays: bool) -> None:
        self._verdict, self._replays = None, replays
        self._flush()

    def _flush(self) -> None:
        while self._verdict is None and self._waiting and (delivery := self._waiting[0].delivery):
            suspected = self._waiting.popleft().suspected
            if not (suspected and self._replays):
                self._deliver(delivery)
            elif suspected == "old":
                self._deliver(replace(delivery, retained=True))
