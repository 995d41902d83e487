"""Poking the demo's plant from the page. A monitor of a real site has none of these routes."""

import asyncio
import ipaddress
from typing import Any, Protocol
from urllib.parse import urlsplit

import msgspec
from aiohttp import web

from protocols.errors import VoltmeshError


class DemoControls(Protocol):
    """The switches are "cloud", "load" and "broker". A VoltmeshError is shown to the visitor."""

    def available(self) -> dict[str, bool]:
        """Which switches can be used. The broker's cannot when it is the user's own."""

    def state(self) -> dict[str, bool]:
        """Which are on: a cloud over the feeder, the load stepped up, the broker cut."""

    async def toggle(self, what: str, on: bool) -> None: ...

    async def set_node(self, name: str, running: bool) -> None:
        """Kill a daemon or start it again. Raises KeyError for an unknown name."""


class _Order(msgspec.Struct, forbid_unknown_fields=True):
    on: bool


class ControlRoutes:
    """`POST /api/demo/{switch}` and `POST /api/demo/nodes/{name}`, each with `{"on": bool}`."""

    def __init__(self, controls: DemoControls, listen_host: str) -> None:
        self._controls = controls
        self._own_names = {"localhost", listen_host.lower()}
        self._killed: set[str] = set()
        self._one_at_a_time = asyncio.Lock()

    def routes(self) -> list[web.RouteDef]:
        return [
            web.post("/api/demo/nodes/{node}", self._obey),
            web.post("/api/demo/{switch}", self._obey),
        ]

    def describe(self) -> dict[str, Any]:
        return {
            "available": self._controls.available(),
            "on": self._controls.state(),
            "killed": sorted(self._killed),
        }

    async def _obey(self, request: web.Request) -> web.Response:
        self._check_origin(request)
        try:
            on = msgspec.json.decode(await request.read(), type=_Order).on
        except (msgspec.DecodeError, ValueError):
            raise web.HTTPBadRequest(text='send {"on": true} or {"on": false}') from None
        try:
            async with self._one_at_a_time:
                if "node" in request.match_info:
                    await self._set_node(request.match_info["node"], on)
                else:
                    await self._toggle(request.match_info["switch"], on)
        except VoltmeshError as error:
            raise web.HTTPConflict(text=str(error)) from None
        return web.json_response(self.describe())

    async def _toggle(self, switch: str, on: bool) -> None:
        if not self._controls.available().get(switch):
            raise web.HTTPNotFound(text="this demo has no such switch")
        await self._controls.toggle(switch, on)

    async def _set_node(self, name: str, running: bool) -> None:
        try:
            await self._controls.set_node(name, running)
        except KeyError:
            raise web.HTTPNotFound(text="this demo runs no such node") from None
        (self._killed.discard if running else self._killed.add)(name)

    def _check_origin(self, request: web.Request) -> None:
        host = request.headers.get("Host", "")
        own_origin = f"http://{host}"
        if not self._is_own(host) or request.headers.get("Origin", own_origin) != own_origin:
            raise web.HTTPForbidden(
                text="the controls obey only their own page, opened by IP address or as localhost"
            )
        # No form can send this type, and a script elsewhere needs a preflight that is not granted.
        if request.content_type != "application/json":
            raise web.HTTPUnsupportedMediaType(text="send Content-Type: application/json")

    def _is_own(self, host: str) -> bool:
        """Anybody can point a name of theirs at this address (DNS rebinding), and their page then
        has a matching Origin. An IP address cannot be taken over like that."""
        try:
            name = urlsplit(f"//{host}").hostname or ""
            if name not in self._own_names:
                ipaddress.ip_address(name)
        except ValueError:
            return False
        return True
