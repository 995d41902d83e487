"""The embedded broker, as a process of its own so that the demo can cut it off."""

import asyncio
import logging
import sys

from amqtt.broker import Broker


async def serve(address: str) -> None:
    anonymous = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    listeners = {"default": {"type": "tcp", "bind": address}}
    await Broker({"listeners": listeners, "plugins": anonymous}).start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # it warns of every client that leaves
    asyncio.run(serve(sys.argv[1]))
