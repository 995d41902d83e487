"""Some brokers send the last message again after every subscription, without the retain flag.

Such a copy looks like a new command. It gives itself away when the link subscribes once more,
because it then comes yet again. Only a message that arrives just after a subscription has to wait
for that test.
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


@dataclass(slots=True)
class _Waiting:
    payload: bytes
    # If it proves to be a copy: of a message from before we connected, or of one that we have had.
    suspected: Literal["old", "repeat"] | None
    due_s: float
    delivery: Delivery | None = None  # once the broker has answered our new subscription
    is_copy: bool = False


class ReplayFilter:
    """It passes messages on in order, and an old one as retained."""

    def __init__(self, deliver: Callable[[Delivery], None]) -> None:
        self._deliver = deliver
        self._connected_s = -inf
        self._last: tuple[bytes | None, float] = (None, -inf)
        self._waiting: deque[_Waiting] = deque()

    def start(self) -> None:
        """Call at the first subscription of each connection."""
        self._connected_s = time.monotonic()

    def is_news(self, payload: bytes) -> bool:
        """If so, the link subscribes again, and calls `pass_on` when the broker has answered."""
        if any(e.suspected and e.delivery and e.payload == payload for e in self._waiting):
            for each in self._waiting:
                each.is_copy = True
            return False
        now_s = time.monotonic()
        (last_payload, last_s), self._last = self._last, (payload, now_s)
        if (after_s := now_s - self._connected_s) < _REPLAY_WITHIN_S:
            entry = _Waiting(payload, "old", now_s + after_s + _SLACK_S)
        elif payload == last_payload and (after_s := now_s - last_s) < _REPLAY_WITHIN_S:
            entry = _Waiting(payload, "repeat", now_s + after_s + _SLACK_S)
        else:
            entry = _Waiting(payload, None, now_s)
        self._waiting.append(entry)
        return True

    def pass_on(self, delivery: Delivery) -> None:
        if entry := next((each for each in self._waiting if each.delivery is None), None):
            entry.delivery = delivery
            self._flush()

    def clear(self) -> None:
        self._waiting.clear()

    def _flush(self) -> None:
        while self._waiting and (delivery := (entry := self._waiting[0]).delivery):
            if (wait_s := entry.due_s - time.monotonic()) > 0:
                asyncio.get_running_loop().call_later(wait_s, self._flush)
                return
            self._waiting.popleft()
            if not (entry.is_copy and entry.suspected):
                self._deliver(delivery)
            elif entry.suspected == "old":
                self._deliver(replace(delivery, retained=True))
