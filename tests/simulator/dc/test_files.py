"""DC scenarios as users write them, and the node files that come of them."""

import re
from pathlib import Path

import pytest

from controller.config import load_node
from protocols.errors import InputError
from simulator.bench import simulate
from simulator.scenario import load_scenario
from simulator.scenario.fleet import check_fleet, plan_fleet, plan_fleet_on_paper
from testkit.support import ROOT

GRID = """\
dc_grid:
  nominal_voltage_v: 380
  lines:
    - {from: a, to: b, r_ohm: 0.2}
    - {from: b, to: c, r_ohm: 0.3}
    - {from: c, to: d, r_ohm: 0.4}
  loads:
    - {bus: a, p_kw: 1}
    - {bus: c, p_kw: 8}
"""
REST = """\
converters:
  - {name: one, bus: a, rating_kw: 10}
  - {name: two, bus: d, rating_kw: 10}
law:
  kind: dc-game
  max_current_a: {a-b: 30}
"""
GOOD = GRID + REST
NODE = """\
site: lab
node: one
device: {url: "tcp://127.0.0.1:502", profile: dc-converter, nominal_voltage_v: 380}
mqtt: {url: "mqtt://127.0.0.1"}
law:
  kind: dc-game
  role: converter
  base_kw: 10
  base_voltage_v: 380
  voltage_weight: 500
  neighbours:
    - {node: two, r_ohm: 0.2}
"""


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def checked(text):
    Path("my.yaml").write_text(text)
    scenario = load_scenario("my.yaml")
    return scenario, check_fleet(scenario, plan_fleet_on_paper(scenario))[0]


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("r_ohm: 0.3", "r_ohm: 0", 5, "resistance must be 1e-06 to"),
        ("r_ohm: 0.3", "r_ohm: -1", 5, "resistance must be"),
        (", r_ohm: 0.3", "", 5, "'r_ohm' is missing"),
        ("r_ohm: 0.3", "r_ohm_per_km: 3", 5, "needs length_km"),
        ("r_ohm: 0.3", "r_ohm: 0.3, x_ohm: 1", 5, "unknown key 'x_ohm'"),
        ("from: b, to: c", "from: c, to: c", 5, "both ends"),
        ("bus: c, p_kw", "bus: e, p_kw", 9, "no bus 'e'"),
        ("p_kw: 8", "p_kw: 8 kW", 9, "with no unit"),
        ("380", "0.38", 2, "at least 1"),
        ("bus: d, rating", "bus: z, rating", 12, r"converters\[1\].bus: there is no bus 'z'"),
        ("bus: d, rating", "bus: a, rating", 12, "'one' is on this bus already"),
        ("name: two", "name: ONE", 12, "is taken"),
        ("d, rating_kw", "d, rating_kva", 12, "did you mean 'rating_kw'"),
        ("d, rating_kw: 10", "d, rating_kw: 10, absorb_kw: 11", 12, "more than rating_kw"),
        ("d, rating_kw: 10", "d, rating_kw: 10, profile: sma", 12, "kind: dc-converter"),
        ("a-b: 30", "b-a: 30", 15, "did you mean 'a-b'"),
        ("a-b: 30", "b-c: 30", 15, "only a converter at one of its ends"),
        (None, "  converters: {too: {}}", 16, "did you mean 'two'"),
        (None, "  energy_price: 20", 13, "at 'one'.*raise voltage_weight to 2040.*price to 5.91"),
        (None, "  converters:\n    two: {voltage_weight: 1}", 17, "two.voltage_weight: .*raise"),
        (None, "  mode: negotiation", 16, "give that converter meter: true"),
        (None, "grid: baran-wu-33", 1, "not both"),
        (None, "inverters: [{name: pv, bus: a, rating_kva: 5}]", 16, "takes converters"),
        (None, "trips: true", 16, "does not apply to a DC grid"),
        (None, "meters: [{name: m, bus: b, phase: a}]", 16, "does not apply"),
        (None, "events: [{at_s: 1, kind: sun, scale: 0}]", 16, "does not apply"),
        (None, "node: {fallback: {volt_watt: true}}", 16, "droop_pct"),
        ("dc-game\n  max_current_a: {a-b: 30}", "consensus", 13, "is for AC"),
        (GRID, "grid: baran-wu-33\n", 2, "need a dc_grid"),
        (GRID, "dc_grid: orihuela\n", 1, "did you mean 'orihuela-14'"),
        (GRID, "dc_grid: absent.yaml\n", 1, "there is no file"),
        (REST, "", 1, "add converters"),
        (GOOD, "grid: baran-wu-33\nlaw: dc-game", 2, "is for DC"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_a_mistake_is_named_with_its_file_line_and_cure(old, new, line, words):
    with pytest.raises(InputError, match=rf"^my.yaml:{line}: .*{words}"):
        checked(GOOD.replace(old, new) if old else GOOD + new)


def test_a_grid_may_stand_in_its_own_file_whose_mistakes_name_that_file():
    Path("grid.yaml").write_text(GRID)
    assert checked("dc_grid: grid.yaml\n" + REST)[0].grid == checked(GOOD)[0].grid
    Path("grid.yaml").write_text(GRID.replace("bus: c", "bus: e"))
    with pytest.raises(InputError, match=r"^grid.yaml:9: "):
        checked("dc_grid: grid.yaml\n" + REST)


def test_a_grid_past_the_limit_is_refused():
    lines = [{"from": bus, "to": bus + 1, "r_ohm": 1} for bus in range(1000)]
    with pytest.raises(InputError, match="1,001 buses is past the limit of 1,000"):
        load_scenario("dc-380", dc_grid={"nominal_voltage_v": 380, "lines": lines})


def test_every_other_bus_gets_a_meter_with_a_name_of_its_own():
    scenario, nodes = checked(GOOD.replace("name: two", "name: Bus-B"))
    assert [(meter.name, meter.bus) for meter in scenario.meters] == [
        ("bus-b.2", "b"),
        ("bus-c", "c"),
    ]
    assert nodes["bus-c"].device.profile == "dc-meter"


def test_islands_and_too_much_load_are_noted():
    text = GOOD.replace("  loads:", "    - {from: x, to: y, r_ohm: 1}\n  loads:")
    island, overload = checked(text + "load_scale: 3")[0].notes
    assert "no converter reaches bus x, y" in island
    assert "take 27 kW and the converters give 20 kW" in overload


def test_parallel_lines_are_one_link_that_keeps_the_limit_of_each():
    text = GOOD.replace("  loads:", "    - {from: a, to: b, r_ohm: 0.6, name: thin}\n  loads:")
    scenario, nodes = checked(text.replace("a-b: 30", "a-b: 30, thin: 2"))
    assert nodes["one"].law["neighbours"] == ({"node": "bus-b", "r_ohm": 0.15, "max_current_a": 8},)
    assert simulate(scenario)["final"]["line_current_a"]["thin"] == pytest.approx(2, abs=0.01)


def test_real_devices_get_the_dc_profiles_and_a_missing_one_is_named():
    real = 'device: "tcp://127.0.0.1:502"'
    text = GOOD.replace("rating_kw: 10", f"rating_kw: 10, {real}")
    text = text.replace("name: one", 'name: one, meter: {url: "tcp://127.0.0.1:503"}')
    text += f"meters:\n  - {{name: mb, bus: b, {real}}}\n"
    with pytest.raises(InputError, match=r"my.yaml:16: meters: .*list a meter for bus c"):
        plan_fleet(checked(text)[0], "mqtt://127.0.0.1", None)
    scenario = checked(text + f"  - {{name: mc, bus: c, {real}}}\n")[0]
    nodes = check_fleet(scenario, plan_fleet(scenario, "mqtt://127.0.0.1", None))[0]
    one = nodes["one"]
    assert (one.device.profile, one.meter.profile) == ("dc-converter", "dc-meter")
    assert (nodes["mc"].device.profile, nodes["mc"].nominal_voltage_v) == ("dc-meter", 380)


def test_a_node_file_is_checked_for_convergence_too():
    path = Path("node.yaml")
    path.write_text(NODE)
    assert load_node(path).law_choice.settings.conductance_pu == pytest.approx(72.2)
    path.write_text(NODE.replace("500", "30"))
    with pytest.raises(InputError, match=r"^node.yaml:10: .*raise voltage_weight to 35.7"):
        load_node(path)


def test_the_example_in_the_manual_runs_in_band_and_holds_its_line():
    page = (ROOT / "docs/laws/dc-game.md").read_text()
    summary = simulate(checked(re.search(r"```yaml\n(.*?)```", page, re.S)[1])[0])
    assert (summary["seconds_out_of_band"], summary["alarms"]) == (0, {})
    assert summary["final"]["line_current_a"]["store-hall"] == pytest.approx(25, abs=0.01)
