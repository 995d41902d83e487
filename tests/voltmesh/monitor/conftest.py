import asyncio
from contextlib import AsyncExitStack

import pytest
from playwright.async_api import async_playwright, expect

from protocols.mqtt.config import MqttConfig
from testkit.support import need_program, until
from tests.voltmesh.monitor.feed import Feed
from voltmesh.monitor.server import Monitor

# The browser must not call home: these tests stay on loopback.
CHROMIUM_FLAGS = (
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync"),
)


@pytest.fixture
async def feed(mosquitto):
    with Feed(mosquitto.port) as publisher:
        ticking = asyncio.create_task(publisher.keep_reporting())
        yield publisher
        ticking.cancel()


@pytest.fixture
async def start_monitor(mosquitto):
    async def start(**options):
        monitor = Monitor(MqttConfig(mosquitto.url), ("127.0.0.1", 0), **options)
        await monitor.start()
        started.push_async_callback(monitor.stop)
        await until(lambda: monitor.fleet.connected)
        return monitor

    async with AsyncExitStack() as started:
        yield start


@pytest.fixture
async def page():
    """A test fails if a script throws, breaks the page's policy, or asks another host."""
    chromium = need_program("chromium")
    expect.set_options(timeout=60_000)
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)
        tab = await browser.new_page(viewport={"width": 1280, "height": 900})
        tab.set_default_timeout(60_000)
        faults, logged, asked = [], [], []
        tab.on("pageerror", lambda error: faults.append(error.stack))
        tab.on("console", lambda message: logged.append(message.text))
        tab.on("request", lambda request: asked.append(request.url))
        yield tab
        await browser.close()
    faults += [text for text in logged if "Content Security Policy" in text]
    faults += [url for url in asked if not url.startswith("http://127.0.0.1:")]
    assert faults == []
