"""From a device's host name to its addresses.

asyncio looks names up in a small pool of threads, and a lookup cannot be cancelled. There, a few
names that hang would keep every other device from connecting, and the process from ending.
"""

import asyncio
import ipaddress
import socket
import threading
from concurrent.futures import Future
from contextlib import suppress

_NUMERIC = socket.NI_NUMERICHOST | socket.NI_NUMERICSERV


class Lookup:
    """One at a time. It outlives a caller who gives up, and the next caller gets its answer."""

    def __init__(self, host: str) -> None:
        self._host = host
        self._answer: Future[list[str]] | None = None

    @property
    def is_overdue(self) -> bool:
        """The last caller gave up."""
        return self._answer is not None

    async def addresses(self) -> list[str]:
        with suppress(ValueError):
            return [str(ipaddress.ip_address(self._host))]
        if self._answer is None:
            self._answer = Future()
            self._answer.set_running_or_notify_cancel()  # from now on, it cannot be cancelled
            threading.Thread(target=self._ask, args=[self._answer], daemon=True).start()
        try:
            found = await asyncio.wrap_future(self._answer)
        except OSError:
            self._answer = None
            raise
        self._answer = None
        return found

    def _ask(self, answer: Future[list[str]]) -> None:
        try:
            found = socket.getaddrinfo(self._host, None, type=socket.SOCK_STREAM)
            # This spelling keeps the interface of a link-local address.
            answer.set_result([socket.getnameinfo(at, _NUMERIC)[0] for *_, at in found])
        except OSError as error:
            answer.set_exception(error)
