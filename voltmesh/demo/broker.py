"""The embedded broker, as a process of its own so that the demo can cut it off."""

import asyncio
import logging
import sys

from amqtt.broker import Broker
from amqtt.session import Session


class _Broker(Broker):  # type: ignore[misc]
    """amqtt sends a new client the retained messages of everyone's subscriptions, not only its own.

    It then drops that client if anyone subscribes meanwhile, so a large fleet never connects.
    """

    async def _publish_retained_messages_for_subscription(
        self, subscription: tuple[str, int], session: Session
    ) -> None:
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
