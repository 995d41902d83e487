"""What a program written against the release can call, import and ask for is still there."""

import functools
import importlib
import json
import subprocess
import sys
from itertools import takewhile

import pytest

from protocols.moved import MODULES
from tests.compat import live_site, surface
from tests.compat.samples import RELEASE, stored


def test_every_command_keeps_its_flags_and_arguments():
    now = surface.commands()
    for name, before in stored("commands.json").items():
        assert set(before["options"]) <= set(now[name]["options"]), name
        assert set(now[name]["required"]) <= set(before["required"]), name
        assert len(now[name]["arguments"]) >= len(before["arguments"]), name


def test_every_module_imports_with_its_names():
    missing = [
        f"{module}:{name}"
        for module, names in stored("modules.json").items()
        for imported in [importlib.import_module(module)]
        for name in names.split()
        if not hasattr(imported, name)
    ]
    assert missing == []


@pytest.mark.parametrize(("place", "before"), stored("signatures.json").items())
def test_a_public_function_takes_the_same_arguments(place, before):
    module, _, name = place.partition(":")
    found = functools.reduce(getattr, name.split("."), importlib.import_module(module))
    before, now = before.split(), surface.parameters(found).split()
    by_position = [each.rstrip("=") for each in takewhile(lambda each: each[0] != "*", before)]
    assert [each.rstrip("=") for each in now[: len(by_position)]] == by_position
    assert {each.strip("*=") for each in before} <= {each.strip("*=") for each in now}
    required_now, required_before = (
        {each.lstrip("*") for each in listed if not each.endswith("=")} for listed in (now, before)
    )
    assert required_now <= required_before


def test_a_running_site_keeps_its_topics_routes_and_keys(tmp_path, mosquitto):
    payloads, routes = live_site.observe(RELEASE / "live.yaml", tmp_path, mosquitto.port)
    for route, keys in stored("routes.json").items():
        steady = {key for key in keys if not key.startswith(live_site.CHANGING)}
        assert steady - set(routes[route]) == set(), route
    for topic, payload in stored("payloads.json").items():
        if not topic.endswith("status"):
            assert json.loads(payloads[topic]).keys() >= json.loads(payload).keys(), topic


@pytest.mark.parametrize("package", ["controller", "protocols", "simulator", "voltmesh"])
def test_an_old_path_can_be_a_program_s_first_import(package):
    old, new = next(pair for pair in MODULES.items() if pair[0].startswith(package))
    program = f"import {old}; import {new}; assert {old} is {new}"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
