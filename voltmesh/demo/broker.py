"""The embedded broker, as a process of its own so that the demo can cut it off."""

import asyncio
import logging
import sys
from collections import deque
from typing import Any

from amqtt.broker import Broker
from amqtt.session import Session


class _Broker(Broker):  # type: ignore[misc]
    """amqtt, with fixes for two faults that stop a large fleet."""

    async def _run_broadcast(self, running_tasks: deque[asyncio.Task[Any]]) -> None:
        """When busy it takes in a message from every client for each one that it passes on."""
        for _ in range(max(self._broadcast_queue.qsize(), 1)):
            await super()._run_broadcast(running_tasks)

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
        """It serves a new client everyone's subscriptions, and drops it if one is added then."""
        if any(held is session for held, _ in self.subscriptions.get(subscription[0], ())):
            await super()._publish_retained_messages_for_subscription(subscription, session)


async def serve(address: str) -> None:
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": address}}
    await _Broker({"listeners": listeners, "plugins": anonymous}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # it warns of every client that leaves
    asyncio.run(serve(sys.argv[1]))
