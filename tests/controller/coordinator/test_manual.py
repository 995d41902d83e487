"""The examples of the two pages run, and the pages name every key."""

import re

import pytest
import yaml
from msgspec import structs

from controller.config import CoordinatorConfig
from controller.laws.feedback_opf.settings import CoordinatorSettings, Options, PlannedNode
from testkit.feedback_opf import report, watched_pu
from testkit.scenarios import bench_of, built_in
from testkit.support import ROOT

COORDINATOR, LAW = (
    ROOT / "docs" / page for page in ("install/coordinator.md", "laws/feedback-opf.md")
)


def example(page, language):
    return re.search(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)[1]


@pytest.mark.parametrize(
    ("section", "page"),
    [
        (CoordinatorConfig, COORDINATOR),
        (Options, LAW),
        (CoordinatorSettings, LAW),
        (PlannedNode, LAW),
    ],
)
def test_every_key_is_explained(section, page):
    text = page.read_text()
    assert [field.name for field in structs.fields(section) if f"`{field.name}`" not in text] == []


def test_the_scenario_charges_its_battery_and_meets_its_export_limit():
    bench = bench_of(yaml.safe_load(example(LAW, "yaml"))).run(30)
    assert report(bench)["export_w"] == pytest.approx(1000e3, abs=5e3)
    assert report(bench)["charging_w"] == pytest.approx(300e3, abs=1e3)
    assert bench.plant.state.voltage_max_pu < 1.05


def test_the_law_of_ones_own_lowers_the_voltage(tmp_path, monkeypatch):
    (tmp_path / "follow.py").write_text(example(COORDINATOR, "python"))
    monkeypatch.syspath_prepend(tmp_path)
    bench = bench_of(built_in("sunny"), "follow:Follow")
    before_pu = max(watched_pu(bench))
    assert report(bench.run(40))["worst_pu"] == pytest.approx(max(watched_pu(bench)), abs=5e-4)
    assert max(watched_pu(bench)) < before_pu - 0.02
    assert set(bench.modes().values()) == {"active"}
