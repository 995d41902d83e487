"""The schemas, judged by jsonschema on the project's own files."""

import json
from functools import cache

import pytest
import yaml
from jsonschema import Draft202012Validator

from testkit.support import ROOT, voltmesh
from voltmesh import schemas

COPIES = ROOT / "docs" / "schemas"
NODE = {"site": "a", "node": 18, "device": {"url": "tcp://a", "nominal_voltage_v": 230}}


@cache
def validator(name):
    return Draft202012Validator(json.loads(schemas.text(name)))


def test_the_copies_are_current(tmp_path):
    assert voltmesh("schema", "--out", tmp_path).returncode == 0
    made, kept = ({p.name: p.read_text() for p in each.iterdir()} for each in (tmp_path, COPIES))
    stale = [name for name in made | kept if made.get(name) != kept.get(name)]
    assert stale == [], "run: voltmesh schema --out docs/schemas"
    for text in made.values():
        Draft202012Validator.check_schema(json.loads(text))


def test_an_unknown_name_gets_the_nearest():
    result = voltmesh("schema", "nodes")
    assert (result.returncode, result.stdout) == (2, "")
    assert "did you mean 'node'" in result.stderr


@pytest.mark.parametrize(
    ("name", "folder"),
    [("profile", "firmware_configs/devices"), ("scenario", "simulator/scenario/builtin")],
)
def test_the_shipped_files_fit(name, folder):
    paths = list((ROOT / folder).glob("*.yaml"))
    assert paths
    for path in paths:
        validator(name).validate(yaml.safe_load(path.read_text()))


@pytest.mark.parametrize(
    ("change", "fits"),
    [
        ({"law": "volt-var"}, True),
        ({"law": {"kind": "volt-var", "volt_watt": True}}, True),
        ({"law": {"kind": "my.laws:Own", "gain": 3}}, True),
        ({"law": "none", "record": {"dir": "a"}, "home_assistant": True}, True),
        ({}, False),
        ({"law": "volt-vra"}, False),
        ({"law": {"kind": "volt-var", "volt_wat": True}}, False),
        ({"law": {"kind": "consensus"}}, False),
        ({"law": "none", "period_s": 0}, False),
        ({"law": "none", "limits": {"q_max": 4}}, False),
    ],
)
def test_a_node_file_s_mistakes_are_found(change, fits):
    assert validator("node").is_valid(NODE | change) == fits


def test_a_peer_message_s_body_is_its_law_s():
    message = {"format": 1, "law": "consensus", "boot": "b", "seq": 1}
    assert validator("peer").is_valid(message | {"body": {"alpha": 1, "degree": 1}})
    assert not validator("peer").is_valid(message | {"body": {"alpha": 2, "degree": 1}})
