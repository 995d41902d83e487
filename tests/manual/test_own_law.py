import json
import os

import pytest

from testkit.scenarios import built_in, hurried, saved
from testkit.support import ROOT, voltmesh

KIND = "share_the_worst:ShareTheWorst"
WITH_THE_LAW = {**os.environ, "PYTHONPATH": str(ROOT / "examples")}


def assert_held_at_the_limit(result):
    assert result.returncode == 0, result.stderr
    summary = json.loads(result.stdout)
    units = summary["final"]["inverters"].values()
    assert summary["initial"]["voltage_max_pu"] > 1.06
    assert summary["final"]["voltage_max_pu"] == pytest.approx(1.05, abs=1e-3)
    assert all(unit["mode"] == "active" and unit["q_var"] < 0 for unit in units)


def test_the_manual_shows_the_example_as_it_is():
    source = (ROOT / "examples/share_the_worst.py").read_text()
    assert f"```python\n{source}```" in (ROOT / "docs/study/own-law.md").read_text()


def test_it_runs_in_virtual_time():
    assert_held_at_the_limit(voltmesh("sim", "sunny", "--law", KIND, "--json", env=WITH_THE_LAW))


def test_it_runs_in_the_daemons(tmp_path):
    keys = hurried(built_in("sunny", law={"kind": KIND, "gain": 25}), 0.2)
    keys["inverters"] = [{**unit, "available_kw": 800} for unit in keys["inverters"][1:3]]
    scenario = saved(keys, tmp_path / "own.yaml")
    assert_held_at_the_limit(
        voltmesh("demo", scenario, "--json", "--duration", 12, env=WITH_THE_LAW)
    )


def test_a_law_that_is_not_on_the_path_says_where_to_put_it():
    result = voltmesh("sim", "sunny", "--law", KIND)
    assert (result.returncode, "PYTHONPATH" in result.stderr) == (2, True)
