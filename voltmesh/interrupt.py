"""Ctrl-C as an ordinary way for a command to end."""

import asyncio
from collections.abc import Coroutine
from typing import Any

from controller.daemon.service import stopping_on_signals


async def run_until_signalled(work: Coroutine[Any, Any, None]) -> None:
    """A signal cancels `work`, and this returns once that has cleaned up."""
    task = asyncio.create_task(work)

    def stop() -> None:
        if not task.cancelling():
            task.cancel()

    with stopping_on_signals(stop):
        await asyncio.wait([task])
    if not task.cancelled():
        task.result()
