"""The monitor's I/O: it listens to the broker, and serves the page and the fleet's status."""

import asyncio
import secrets
import time
from functools import partial
from pathlib import Path

from aiohttp import web

from controller.daemon import http
from protocols.address import join_host_port
from protocols.mqtt import topics
from protocols.mqtt.config import MqttConfig
from protocols.mqtt.link import MqttLink
from voltmesh.monitor import intake, metrics, status
from voltmesh.monitor.controls import ControlRoutes, DemoControls
from voltmesh.monitor.fleet import Fleet
from voltmesh.monitor.history import SAMPLE_PERIOD_S
from voltmesh.reports.charts import plotly_js_path

STATUS_FORMAT = 1

_STATIC = Path(__file__).parent / "static"
_TYPES = {
    ".html": "text/html; charset=utf-8",
    ".css": "text/css; charset=utf-8",
    ".js": "text/javascript; charset=utf-8",
    ".svg": "image/svg+xml",
}
_HEADERS = {
    # Inline styles are plotly's. No script runs but the page's own files.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
_LOOPBACK_OF_WILDCARD = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class Monitor:
    """It publishes nothing. `url` has the real port once `start` has returned."""

    def __init__(
        self,
        mqtt: MqttConfig,
        listen: tuple[str, int],
        *,
        site: str | None = None,
        controls: DemoControls | None = None,
    ) -> None:
        self.fleet = Fleet()
        self._host, self._port = listen
        self._broker_url = mqtt.url
        self._controls = ControlRoutes(controls, self._host) if controls is not None else None
        senders = dict.fromkeys(intake.LEAVES, "+")
        senders |= dict.fromkeys(intake.COORDINATOR_LEAVES, topics.COORDINATOR)
        self._link = MqttLink(
            mqtt,
            f"voltmesh-monitor-{secrets.token_hex(3)}",
            [topics.topic(site or "+", sender, leaf) for leaf, sender in senders.items()],
            on_message=lambda delivery: self.fleet.receive(delivery, time.monotonic()),
            on_connect=lambda: self.fleet.set_connected(True, time.monotonic()),
        )
        self._runner = web.AppRunner(self._application(), access_log=None, shutdown_timeout=1)
        self._tasks: list[asyncio.Task[None]] = []

    @property
    def url(self) -> str:
        host = _LOOPBACK_OF_WILDCARD.get(self._host, self._host)
        return f"http://{join_host_port(host, self._port)}/"

    async def start(self) -> None:
        """Returns once the page is served. The broker may come later."""
        self._port = await http.start_listening(self._runner, self._host, self._port, "the page")
        self._tasks = [asyncio.create_task(work) for work in (self._link.run(), self._sample())]

    async def stop(self) -> None:
        tasks, self._tasks = self._tasks, []
        if not tasks:
            return
        await self._link.disconnect()
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)
        await self._runner.cleanup()

    def _application(self) -> web.Application:
        app = web.Application(client_max_size=http.MAX_REQUEST_BYTES)
        files = {f"/static/{path.name}": path for path in _STATIC.iterdir()}
        files |= {"/": _STATIC / "index.html", "/static/plotly.min.js": plotly_js_path()}
        app.add_routes(web.get(route, partial(_send_file, path)) for route, path in files.items())
        app.router.add_get("/healthz", self._healthz)
        app.router.add_get("/status", self._status)
        app.router.add_get("/metrics", self._metrics)
        app.router.add_get("/api/view", self._view)
        app.router.add_get("/api/feeder", self._feeder)
        if self._controls:
            app.add_routes(self._controls.routes())
        app.on_response_prepare.append(_add_headers)
        return app

    async def _sample(self) -> None:
        while True:
            await asyncio.sleep(SAMPLE_PERIOD_S)
            self.fleet.sample(self._catch_up())

    def _catch_up(self) -> float:
        """Tell the fleet of a lost broker, which the link does not announce. Returns the time."""
        now_s = time.monotonic()
        self.fleet.set_connected(self._link.connected, now_s, self._link.problem or "")
        return now_s

    def _own_status(self) -> status.Document:
        link = self._link
        return {
            "format": STATUS_FORMAT,
            "broker": {
                "url": self._broker_url,
                "connected": link.connected,
                "problem": link.problem,
            },
            "messages": self.fleet.received,
            "dropped": dict(self.fleet.dropped),
        }

    async def _healthz(self, _request: web.Request) -> web.Response:
        return http.health_response(status.unhealthy(self.fleet, self._catch_up()))

    async def _status(self, _request: web.Request) -> web.Response:
        now_s = self._catch_up()
        sites = {name: status.site_status(site, now_s) for name, site in self.fleet.sites.items()}
        return http.json_response({**self._own_status(), "sites": sites})

    async def _metrics(self, _request: web.Request) -> web.Response:
        return http.metrics_response(metrics.render(self.fleet, self._catch_up()))

    async def _view(self, request: web.Request) -> web.Response:
        """All that the page shows, whole each time, so that a missed answer costs nothing."""
        now_s = self._catch_up()
        sites = self.fleet.sites
        site = sites.get(request.query.get("site") or next(iter(sites), ""))
        node = site.nodes.get(request.query.get("node", "")) if site else None
        response = http.json_response(
            {
                **self._own_status(),
                "sites": sorted(sites),
                "site": status.site_status(site, now_s) if site else None,
                "history": status.site_history(site, now_s) if site else None,
                "feeder": status.site_feeder(site, now_s) if site else None,
                "detail": status.node_detail(node, now_s) if node else None,
                "controls": self._controls.describe() if self._controls else None,
            }
        )
        response.enable_compression()
        return response

    async def _feeder(self, request: web.Request) -> web.Response:
        site = self.fleet.sites.get(request.query.get("site", ""))
        response = http.json_response({"map": site.feeder.map if site else None})
        response.enable_compression()
        return response


async def _send_file(path: Path, _request: web.Request) -> web.FileResponse:
    return web.FileResponse(path, headers={"Content-Type": _TYPES[path.suffix]})


async def _add_headers(_request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(_HEADERS)
