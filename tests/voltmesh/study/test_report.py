"""The report in Chromium, from a file and with no network."""

import csv

import pytest
from playwright.sync_api import sync_playwright

from testkit.scenarios import saved, street
from testkit.support import need_program
from tests.voltmesh.monitor.conftest import CHROMIUM_FLAGS

MARKUP = '=</script><img src=x onerror="throw 1"><b>%{y}'


@pytest.fixture(scope="module")
def browser():
    chromium = need_program("chromium")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=CHROMIUM_FLAGS)


@pytest.fixture
def opened(browser, tmp_path):
    page, faults = browser.new_page(offline=True), []
    page.set_default_timeout(120_000)
    page.on("pageerror", lambda error: faults.append(error.stack))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda asked: asked.is_navigation_request() or faults.append(asked.url))

    def open_report():
        page.goto((tmp_path / "report.html").as_uri())
        return page

    yield open_report
    page.close()
    assert faults == []


def drawn(page, chart):
    return page.locator(chart).first.evaluate("chart => chart.data")


def test_the_charts_show_the_runs_and_names_stay_text(command, opened, tmp_path):
    keys = street(2, span_km=0.4, duration_s=20, laws={MARKUP: "volt-var"})
    keys["grid"]["lines"].append({"from": "2", "to": MARKUP, "r_ohm": 0.1, "x_ohm": 0.1})
    keys["inverters"][1] |= {"bus": MARKUP, "phase": "a"}
    options = ("--laws", MARKUP, "--json", "--out", tmp_path)
    runs = command("compare", saved(keys, tmp_path / "s.yaml"), *options).document["runs"]
    page, final = opened(), runs[1]["final"]

    assert page.locator("td:first-child").all_inner_texts() == ["none", MARKUP, "optimum"]
    assert drawn(page, "#over-time")[2]["y"][-1] == pytest.approx(final["voltage_max_pu"], abs=1e-4)
    along = drawn(page, "#along")[2]["y"]
    assert max(filter(None, along)) == pytest.approx(final["voltage_max_pu"], abs=1e-4)
    q_kvar = [each for each in drawn(page, "#inverters .chart") if each.get("yaxis") == "y2"][1]
    assert q_kvar["y"][-1] == pytest.approx(final["inverters"]["pv1"]["q_var"] / 1e3, abs=1e-3)

    page.locator("#moment").fill("0")
    assert drawn(page, "#along")[2]["y"] == drawn(page, "#along")[0]["y"] != along
    page.evaluate("Plotly.Fx.hover('over-time', {xval: 10})")
    assert f"{MARKUP}, highest" in page.locator("#over-time .hoverlayer").text_content()
    page.get_by_role("button", name="none").click()
    assert len(drawn(page, "#over-time")) == 4
    with (tmp_path / "voltages.csv").open() as file:
        assert list(csv.reader(file))[-1][2] == f"'{MARKUP}"


def test_a_sweep_is_drawn_against_its_key(command, sunny, opened, tmp_path):
    options = ("--laws", "none", "--sweep", "solar_scale=1,0.2", "--out", tmp_path)
    command("compare", sunny(), *options)
    page = opened()
    assert page.locator("h2").first.inner_text() == "Hosting capacity"
    none = drawn(page, "#sweep .chart")[0]
    assert (none["x"], none["y"]) == ([0.2, 1], [0, 40])
