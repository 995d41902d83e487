"""A daemon's HTTP port. Open it first: a daemon that cannot have it must not join the broker."""

from contextlib import AbstractAsyncContextManager, nullcontext
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from controller.daemon.status import Observed


def status_port(daemon: "Observed") -> AbstractAsyncContextManager[str | None]:
    """Gives the address, or None if the daemon's file has no `http`."""
    if daemon.config.http is None:
        return nullcontext()
    from controller.daemon.http import serving  # aiohttp is large

    return serving(daemon.config.http.listen, daemon)
