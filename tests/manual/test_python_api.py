"""The page on the Python API against the modules that it describes."""

import importlib
import inspect
import re

import pytest

from controller import laws
from testkit.support import ROOT

PAGE = (ROOT / "docs/reference/python.md").read_text()
CLASSES = dict(re.findall(r"^### `(\w+)`\n(.*?)(?=^#|\Z)", PAGE, re.MULTILINE | re.DOTALL))
IMPORTS = re.findall(r"^\| `(\w+\.[\w.]+)` \| ([^|]+) \|", PAGE, re.MULTILINE)


def names_in(text):
    return set(re.findall(r"`(\w+)`", text))


@pytest.mark.parametrize("module", sorted({module for module, _ in IMPORTS}))
def test_the_listed_names_import_and_cover_what_the_module_exports(module):
    listed = names_in(" ".join(names for path, names in IMPORTS if path == module))
    imported = importlib.import_module(module)
    assert [name for name in listed if not hasattr(imported, name)] == []
    assert set(getattr(imported, "__all__", ())) - listed == set()


def test_every_name_that_a_law_may_import_is_explained():
    assert set(laws.__all__) - names_in(PAGE) == set()


@pytest.mark.parametrize("name", CLASSES)
def test_a_table_lists_exactly_the_members_of_its_class(name):
    described = getattr(laws, name)
    members = {*vars(described), *inspect.get_annotations(described)}
    listed = names_in(" ".join(re.findall(r"^\| ([^|]+) \|", CLASSES[name], re.MULTILINE)))
    assert listed == {member for member in members if not member.startswith("_")}


def test_the_example_prints_what_its_comments_say(capsys):
    example = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1]
    exec(example, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"  # (.+)", example)
