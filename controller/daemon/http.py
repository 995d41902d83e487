"""/healthz, /status and /metrics. Import this only where it is used: aiohttp is large."""

import contextlib
import os
from collections.abc import AsyncIterator
from typing import Any

import msgspec
from aiohttp import web

from controller.daemon import status
from protocols import prometheus
from protocols.address import join_host_port, parse_host_port
from protocols.errors import VoltmeshError

MAX_REQUEST_BYTES = 1024


async def start_listening(runner: web.AppRunner, host: str, port: int, what: str) -> int:
    """Returns the port, which the kernel chooses if it was 0."""
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except (OSError, UnicodeError) as error:
        await runner.cleanup()
        cause = "no such host"
        if isinstance(error, OSError) and error.errno and error.errno > 0:
            cause = os.strerror(error.errno).lower()  # asyncio's own text repeats the address
        raise VoltmeshError(
            f"cannot serve {what} on {join_host_port(host, port)}: {cause}; "
            "choose another address or port"
        ) from None
    return int(runner.addresses[0][1])


def json_response(document: dict[str, Any], code: int = 200) -> web.Response:
    body = msgspec.json.encode(document)
    return web.Response(body=body, status=code, content_type="application/json")


def health_response(problems: list[str]) -> web.Response:
    return json_response({"ok": not problems, "problems": problems}, 503 if problems else 200)


def metrics_response(body: bytes) -> web.Response:
    return web.Response(body=body, headers={"Content-Type": prometheus.CONTENT_TYPE})


@contextlib.asynccontextmanager
async def serving(listen: str, daemon: status.Observed) -> AsyncIterator[str]:
    """Gives the address. All is worked out when it is asked for, so a cycle pays nothing."""

    async def healthz(_request: web.Request) -> web.Response:
        return health_response(status.problems(daemon))

    async def document(_request: web.Request) -> web.Response:
        return json_response(status.document(daemon))

    async def metrics(_request: web.Request) -> web.Response:
        return metrics_response(status.metrics(daemon))

    app = web.Application(client_max_size=MAX_REQUEST_BYTES)
    app.add_routes(
        [web.get("/healthz", healthz), web.get("/status", document), web.get("/metrics", metrics)]
    )
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    host, port = parse_host_port(listen)
    port = await start_listening(runner, host, port, f"{daemon.station.info.node}'s http.listen")
    try:
        yield join_host_port(host, port)
    finally:
        await runner.cleanup()
