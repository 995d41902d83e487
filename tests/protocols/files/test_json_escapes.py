"""A file that another program wrote as JSON reads as that program meant it."""

import json

import pytest

from protocols.files import yaml_tree


@pytest.mark.parametrize("note", ["Dach Süd \U0001f31e", "\\ud83c\\udf1e", "\\\U0001f31e", "a/b\n"])
@pytest.mark.parametrize("indent", [None, "\t"])
def test_escapes(note, indent):
    assert yaml_tree.parse(json.dumps({"note": note}, indent=indent)) == {"note": note}
