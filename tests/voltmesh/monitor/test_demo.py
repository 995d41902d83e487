"""A visitor pokes the real demo: its broker, its plant, and a process for each daemon."""

import asyncio
import json
import re
from urllib.request import urlopen

import pytest
from playwright.async_api import expect

from testkit.scenarios import hurried, saved, street
from testkit.support import running, until

SCENARIO = """
grid: baran-wu-33
load_scale: 0.3
period_s: 0.2
lag_s: 0.1
law: {kind: consensus}
inverters:
  - {name: pv18, bus: 18, rating_kva: 1200, available_kw: 400}
  - {name: pv33, bus: 33, rating_kva: 1200, available_kw: 400}
"""


async def total_q_nears(page, q_var):
    async with asyncio.timeout(60):
        while True:
            status = await page.evaluate("fetch('status').then((answer) => answer.json())")
            if status["sites"]["pair"]["q_var"] == pytest.approx(q_var, rel=0.1):
                return
            await asyncio.sleep(0.1)


async def test_each_control_reaches_the_plant_and_shows_on_the_page(tmp_path, page):
    (tmp_path / "pair.yaml").write_text(SCENARIO)
    said = tmp_path / "said.txt"
    arguments = ("demo", tmp_path / "pair.yaml", "--duration", 280)
    with said.open("w") as out, running(*arguments, stdout=out, stderr=out):
        await page.goto((await until(lambda: re.search(r"http://\S+/", said.read_text())))[0])
        await expect(page.locator("#reporting")).to_contain_text("2 of 2 live2 active")
        await expect(page.locator("#verdict")).to_contain_text("✓ In band")
        await expect(page.locator("#curtailed")).to_contain_text("800 kW into the grid")

        await page.get_by_role("switch", name="Cloud").click()
        await expect(page.locator("#curtailed")).to_contain_text("200 kW into the grid")
        await expect(page.get_by_role("switch", name="Cloud")).to_be_checked()

        await total_q_nears(page, 549e3)  # where `voltmesh sim` settles, at each load
        await page.get_by_role("switch", name="Load step").click()
        await total_q_nears(page, 949e3)

        await page.select_option("#victim", "pv33")
        await page.locator("#kill").click()
        await expect(page.locator("#problems")).to_contain_text("pv33 offline")
        await expect(page.locator("#events")).to_contain_text("pv18 → fallback no neighbour")
        await expect(page.locator("#verdict")).not_to_contain_text("✓ In band")
        await page.get_by_role("button", name="Restart").click()
        await expect(page.locator("#reporting")).to_contain_text("2 of 2 live2 active")

        await page.get_by_role("switch", name="Cut the broker").click()
        await expect(page.locator("#banner")).to_contain_text("No broker")
        await expect(page.locator(".tile.stale")).to_have_count(2)
        await page.get_by_role("switch", name="Cut the broker").click()
        await expect(page.locator("#reporting")).to_contain_text("2 of 2 live2 active")
    assert "Traceback" not in said.read_text()


async def test_a_real_coordinator_estimates_the_buses_that_have_no_node(tmp_path):
    keys = hurried(street(3, span_km=0.4, source_voltage_pu=1.03, law="feedback-opf"), 0.2)
    keys["inverters"] = [keys["inverters"][1] | {"rating_kva": 30, "available_kw": 28}]
    said = tmp_path / "said.txt"
    arguments = ("demo", saved(keys, tmp_path / "street.yaml"), "--duration", 280)
    with said.open("w") as out, running(*arguments, stdout=out, stderr=out):
        url = (await until(lambda: re.search(r"http://\S+/", said.read_text())))[0]

        def estimated():
            with urlopen(f"{url}status") as answer:
                return json.load(answer)["sites"].get("street", {}).get("estimated")

        await until(lambda: (now := estimated()) and 1.045 < now["highest_pu"]["value"] < 1.051)
        with urlopen(f"{url}api/feeder?site=street") as answer:
            drawn = json.load(answer)["map"]
    assert sorted(drawn["buses"]) == list("0123") and drawn["buses"][drawn["nodes"]["pv2"]] == "2"
