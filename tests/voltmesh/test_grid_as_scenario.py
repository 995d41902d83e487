"""A grid that is given in place of a scenario leads to `voltmesh init`."""

import json

import pytest

GRIDS = {
    "Master.DSS": "Clear\nNew Circuit.a basekv=4.16\n",
    "case9.m": "function mpc = case9\n",
    "pandapower.json": '{"_module": "pandapower.auxiliary", "_class": "pandapowerNet"}',
    "input.json": '{"version": "1.0", "type": "input", "data": {}}',
    "street/lines.csv": "from,to,r_ohm,x_ohm\n",
}


@pytest.mark.parametrize("verb", ["sim", "compare", "check"])
@pytest.mark.parametrize("name", GRIDS)
def test_a_grid_file_or_folder(command, tmp_path, verb, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text(GRIDS[name])
    path = tmp_path / name.split("/")[0]
    result = command(verb, path)
    assert (result.status, f"voltmesh init {path}" in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize("name", ["baran-wu-33", "simbench:1-LV-rural1--2-sw"])
def test_a_named_grid(command, name):
    result = command("sim", name)
    assert (result.status, f"voltmesh init {name}" in result.stderr) == (2, True), result.stderr


def test_a_scenario_in_json_is_no_grid(command, tmp_path):
    (tmp_path / "site.json").write_text(json.dumps({"grid": "baran-wu-33"}))
    assert "a good scenario" in command("check", tmp_path / "site.json").stdout
