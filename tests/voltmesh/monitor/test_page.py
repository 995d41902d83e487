"""The page in headless Chromium."""

import re

from playwright.async_api import expect

from testkit.support import until
from tests.voltmesh.monitor.feed import SITE, Switches, event, telemetry

MARKUP = "<img src=x onerror=alert(1)>"
STALE = re.compile(r"\bstale\b")


def tile(page, name):
    return page.locator(f'.tile[data-node="{name}"]')


async def charted(page, chart, trace):
    """The newest value of a line, once there is one."""
    script = """([chart, name]) => {
        const last = document.getElementById(chart).data?.find((t) => t.name === name)?.y.at(-1);
        return last != null && [last];
    }"""
    while not (found := await page.evaluate(script, [chart, trace])):
        await page.wait_for_timeout(100)
    return found[0]


async def test_a_site_from_healthy_to_unseen(mosquitto, feed, start_monitor, page):
    monitor = await start_monitor()
    held = telemetry(1.049, p_w=3000, p_setpoint_w=3000, q_setpoint_var=-700, curtailing=True)
    feed.join("pv1", telemetry(0.98), neighbours=["pv2"], period_s=60)
    feed.join("pv2", held, neighbours=["pv1", "pv3"], period_s=60, device={"model": MARKUP})
    feed.join("pv3", telemetry(1.02), neighbours=["pv2"])
    await page.goto(monitor.url)
    await expect(page.locator("#verdict")).to_contain_text("✓ In band0.980 to 1.049 pu")
    del feed.reporting[SITE, "pv3"]  # frozen: no will is sent
    await expect(page.locator("#curtailed")).to_contain_text("pv2held to 3.00 kW")
    await expect(page.locator("#mesh path")).to_have_count(2)
    await expect(page.locator("#controls")).to_be_hidden()
    assert await charted(page, "voltage-chart", "highest") == 1.049

    feed.reporting[SITE, "pv2"] = held | telemetry(1.061, mode="fallback", alarms=[MARKUP])
    feed.send("pv2", "event", event("mode", "fallback", MARKUP))
    await expect(tile(page, "pv2")).to_contain_text("▲ 1.061")
    await expect(page.locator("#verdict")).to_contain_text("Out of band")
    await expect(page.locator("#events")).to_contain_text(f"pv2 → fallback {MARKUP}")
    await tile(page, "pv2").click()
    await expect(page.locator("#detail-facts")).to_contain_text(MARKUP)
    await expect(page.locator("#detail-notes")).to_contain_text(f"for want of messages {MARKUP}")
    assert await charted(page, "node-q-chart", "set") == -700
    assert await page.locator("img[onerror]").count() == 0
    await page.keyboard.press("Escape")
    await expect(page.locator("#detail")).to_be_hidden()

    await expect(tile(page, "pv3")).to_have_class(STALE)
    await expect(page.locator("#problems")).to_contain_text("pv3 silent")
    await expect(page.locator("#mesh path.broken")).to_have_count(1)

    mosquitto.kill()
    await expect(page.locator("#banner")).to_contain_text("No broker")
    await expect(page.locator(".tile.stale")).to_have_count(3)
    mosquitto.start()
    await expect(tile(page, "pv1")).not_to_have_class(STALE)
    await expect(page.locator("#banner")).to_be_hidden()

    await monitor.stop()
    await expect(page.locator("#banner")).to_contain_text("No monitor")
    await expect(page.locator(".tile.stale")).to_have_count(3)
    await expect(page.locator("#verdict")).to_contain_text("Unknown")


async def test_250_nodes_and_a_second_site_on_a_phone(feed, start_monitor, page):
    demo = Switches()
    monitor = await start_monitor(controls=demo)
    for number in range(250):
        parent = [f"pv{number - 1 if number % 10 else number // 2}"] if number else []
        feed.join(f"pv{number}", telemetry(0.96 + number / 2500), neighbours=parent, period_s=60)
    cycle = {"seq": 1, "time": 0, "mode": "active", "nodes": 1, "report": {"price": 0.25}}
    feed.join("coordinator", cycle, "dc", period_s=60)
    converter = telemetry(1.0, voltage_v=380, voltage_setpoint_v=382, q_var=None)
    about = {"role": "dc-converter", "nominal_voltage_v": 380, "neighbours": ["coordinator"]}
    feed.join("x" * 64, converter, "dc", period_s=60, **about)
    await until(lambda: monitor.fleet.node("dc", "x" * 64))
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.emulate_media(color_scheme="dark")
    await page.goto(f"{monitor.url}#site={SITE}")
    fits = "document.documentElement.scrollWidth <= innerWidth"

    await expect(page.locator("#reporting")).to_contain_text("250 of 250 live")
    await expect(page.locator("#mesh path")).to_have_count(249)
    places = await page.locator(".tile").evaluate_all(
        "tiles => tiles.map((tile) => `${tile.offsetLeft} ${tile.offsetTop}`)"
    )
    assert len(set(places)) == 250
    assert await page.evaluate(fits)
    await page.select_option("#order", "voltage")
    await page.fill("#filter", "pv24")
    names = ["pv" + str(number) for number in (*range(249, 239, -1), 24)]
    await expect(page.locator("#rows a")).to_have_text(names)

    await expect(page.get_by_role("switch")).to_have_text(["Cloud", "Load step"])
    await page.get_by_role("switch", name="Load step").click()
    await expect(page.locator("#control-error")).to_contain_text("power flow <b>diverged</b>")

    await page.select_option("#sites", "dc")
    await expect(page.locator(".tile")).to_have_count(2)
    await expect(page.locator("#q-card")).to_be_hidden()
    assert await page.evaluate(fits)
    await tile(page, "x" * 64).click()
    assert await charted(page, "node-voltage-chart", "set") == 382
    await page.locator("#detail-facts").get_by_text("coordinator").click()
    await expect(page.locator("#detail-figures")).to_contain_text("price0.25")

    cap = {"quantity": "export_w", "value": 40e3, "source": MARKUP, "expires_in_s": 600}
    limits = [
        cap | {"value": 90e3, "source": "default", "expires_in_s": None, "binding": False},
        cap,
    ]
    feed.send("coordinator", "status", b"offline", "dc")  # the first machine's will
    feed.reporting["dc", "coordinator"] = cycle | {"limits": limits, "standby": True}
    await expect(page.locator("#limits li")).to_have_text(
        [
            f"Export at most 40.0 kW from {MARKUP}, 10 min left",
            "Export at most 90.0 kW from default, no expiry, another limit wins",
        ]
    )
    await expect(page.locator("#standby")).to_be_visible()
    assert await page.evaluate(fits)
