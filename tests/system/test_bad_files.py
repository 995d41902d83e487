"""A wrong file gets exit 2 and its line, from every command that reads one."""

import sys

import pytest

from voltmesh import cli

NODE = """\
site: elm-street
node: pv18
device:
  url: tcp://127.0.0.1:1
  nominal_voltage_v: 230
law: {kind: volt-var}
limits:
  rating_kva: 10
"""
SCENARIO = """\
grid: baran-wu-33
load_scale: 0.3
law: {kind: consensus}
inverters:
  - name: pv18
    bus: 18
    rating_kva: 900
"""
WRONG_NODES = {
    "unknown key": ("nominal_voltage_v: 230", "nominal_voltage_v: 230\n  revert: 9", 6, "revert_s"),
    "duplicate key": ("law:", "node: pv19\nlaw:", 6, "line 2"),
    "negative rating": ("kva: 10", "kva: -10", 8, "rating_kva"),
    "unknown law": ("volt-var", "volt-war", 6, "volt-var"),
    "no broker": ("limits:", "commands: true\nlimits:", 7, "add mqtt"),
    **{f"{sign} in a name": ("pv18", f"'pv{sign}18'", 2, sign) for sign in "+#/"},
    **{f"{sign} in a site": ("elm-street", f"'elm{sign}'", 1, sign) for sign in "+#/"},
}
WRONG_SCENARIOS = {
    "unknown key": ("load_scale", "lod_scale", 2, "load_scale"),
    "duplicate key": ("    bus: 18\n", "    bus: 18\n    bus: 19\n", 7, "line 6"),
    "missing bus": ("bus: 18", "bus: 81", 6, "81"),
    "negative rating": ("900", "-900", 7, "rating_kva"),
    "unknown setting": ("consensus}", "consensus, metod: tree}", 3, "method"),
    "unknown grid": ("baran-wu-33", "baran-wu-32", 1, "baran-wu-33"),
    "same name twice": ("900\n", "900\n  - {name: pv18, bus: 3, rating_kva: 5}\n", 8, "pv18"),
    **{f"{sign} in a name": ("pv18", f"'pv{sign}18'", 5, sign) for sign in "+#/"},
}


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    def run(command, text, mistake):
        right, wrong, line, hint = mistake
        path = tmp_path / "mine.yaml"
        path.write_text(text.replace(right, wrong, 1))
        name, *options = command.split()
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", ["voltmesh", name, str(path), *options])
        with pytest.raises(SystemExit) as ended:
            cli.main()
        printed = capsys.readouterr()
        assert (ended.value.code, printed.out) == (2, "")
        assert f"{path}:{line}" in printed.err
        assert hint in printed.err.replace(str(path), "")
        assert list(tmp_path.iterdir()) == [path]

    return run


@pytest.mark.parametrize("mistake", WRONG_NODES)
@pytest.mark.parametrize("command", ["check", "run", "commission"])
def test_a_wrong_node_file(refusal, command, mistake):
    refusal(command, NODE, WRONG_NODES[mistake])


@pytest.mark.parametrize("mistake", WRONG_SCENARIOS)
@pytest.mark.parametrize(
    "command",
    [
        "check",
        "sim --json --out out",
        "compare --out out",
        "demo --json",
        "plant",
        "provision --out out --mqtt mqtt://127.0.0.1",
        "schedule",
    ],
)
def test_a_wrong_scenario(refusal, command, mistake):
    refusal(command, SCENARIO, WRONG_SCENARIOS[mistake])


@pytest.mark.parametrize(
    ("name", "text", "hint"),
    [
        ("sim", NODE, "looks like a node file"),
        ("coordinator", NODE, "looks like a node file"),
        ("run", SCENARIO, "looks like a scenario"),
        ("run", "dc_grid: ring.yaml", "looks like a scenario"),
        ("sim", "grid: baran-wu-33\nlimits: {}\ncommands: true\nmeter: {}", "unknown key 'limits'"),
    ],
)
def test_a_file_of_another_kind_is_named_as_that(command, tmp_path, name, text, hint):
    (tmp_path / "file.yaml").write_text(text)
    ended = command(name, tmp_path / "file.yaml")
    assert (ended.status, hint in ended.stderr) == (2, True)
