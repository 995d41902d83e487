"""The command reference against the real command line."""

import re

import pytest
import typer

from testkit.support import ROOT, voltmesh
from voltmesh.cli import build_app
from voltmesh.study.runner import STOPPED

COMMANDS = typer.main.get_command(build_app([])).commands
_, *PARTS = re.split(
    r"^## (.+)\n", (ROOT / "docs/reference/commands.md").read_text(), flags=re.MULTILINE
)
SECTIONS = dict(zip(PARTS[::2], PARTS[1::2], strict=True))


def first_column(section):
    return " ".join(re.findall(r"^\| ([^|]+) \|", section, re.MULTILINE))


def test_every_command_has_a_section():
    assert {title for title in SECTIONS if title.islower()} == set(COMMANDS)


@pytest.mark.parametrize("name", COMMANDS)
def test_a_section_lists_exactly_the_options_of_its_command(name):
    section = SECTIONS[name]
    if "(#broker-options)" in section:
        section += SECTIONS["Broker options"]
    options = {
        option
        for parameter in COMMANDS[name].params
        for option in (*parameter.opts, *parameter.secondary_opts)
        if option.startswith("--")
    }
    assert set(re.findall(r"`(--[a-z0-9-]+)", first_column(section))) == options


def test_the_exit_codes_are_the_real_ones(tmp_path):
    collapsing = tmp_path / "collapsing.yaml"
    collapsing.write_text("grid: baran-wu-33\nevents: [{at_s: 1, kind: load, scale: 50}]\n")
    success = voltmesh("--version").returncode
    failure = voltmesh("sim", collapsing).returncode
    bad_input = voltmesh("check", tmp_path / "missing.yaml").returncode
    listed = re.findall(r"\d+", first_column(SECTIONS["Exit codes"]))
    assert [success, failure, bad_input, STOPPED] == [int(code) for code in listed]
