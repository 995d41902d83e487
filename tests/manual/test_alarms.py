"""The troubleshooting page lists exactly the alarms that the source can raise."""

import ast
import re

import pytest

from testkit.support import ROOT

NAME = re.compile(r"[a-z]+(-[a-z0-9]+)*")
ABOUT_ALARMS = re.compile("alarm|trouble", re.IGNORECASE)
# These stand where the name of an alarm could: two modes, and a reason for dropping a message.
NOT_ALARMS = {"no-device", "closed-loop", "mailbox-full"}


def keys_of(node):
    """An alarm is a name with a reason: a mapping's entry, or a pair."""
    match node:
        case ast.Dict(keys=keys):
            return keys
        case ast.Subscript(slice=key, ctx=ast.Store()) | ast.Tuple(elts=[key, _]):
            return [key]
        case ast.Call(func=ast.Attribute(attr="setdefault"), args=[key, _]):
            return [key]
    return []


def label_of(node):
    match node:
        case ast.FunctionDef(name=label) | ast.keyword(arg=str(label)):
            return label
        case ast.Assign(targets=[target]) | ast.AnnAssign(target) | ast.AugAssign(target):
            return ast.unparse(target)
        case ast.Call(func=ast.Attribute(value=target)):
            return ast.unparse(target)
    return ""


def texts_of(node, constants):
    match node:
        case ast.Constant(value=str(text)):
            return [text]
        case ast.Name(id=name) if name in constants:
            return texts_of(constants[name], {})
        case ast.IfExp(body=first, orelse=second):
            return texts_of(first, constants) + texts_of(second, constants)
    return []


def alarms_in(source):
    """A hyphenated key counts anywhere. A single word counts only in code about alarms."""
    tree = ast.parse(source)
    constants = {label_of(node): node.value for node in tree.body if hasattr(node, "value")}

    def search(node, is_about_alarms):
        is_about_alarms = is_about_alarms or ABOUT_ALARMS.search(label_of(node))
        for key in keys_of(node):
            for text in texts_of(key, constants):
                if NAME.fullmatch(text) and (is_about_alarms or "-" in text):
                    yield text
        for child in ast.iter_child_nodes(node):
            yield from search(child, is_about_alarms)

    return set(search(tree, False))


def raised():
    return set().union(*(alarms_in(path.read_text()) for path in ROOT.glob("controller/**/*.py")))


def listed():
    page = (ROOT / "docs/install/troubleshooting.md").read_text()
    return set(re.findall(r"^\| `([a-z0-9-]+)` \| [^|]+ \| [^|]+ \|$", page, re.MULTILINE))


def test_every_alarm_is_listed_with_a_cause_and_a_cure():
    assert raised() - NOT_ALARMS - listed() == set()


def test_every_listed_alarm_can_be_raised():
    assert listed() - raised() == set()


@pytest.mark.parametrize(
    ("source", "alarm"),
    [
        ('self._alarms["overload"] = why', "overload"),
        ('found["new-fault"] = why', "new-fault"),
        ('Proposal(None, alarms={"stuck": why})', "stuck"),
        ('Orders(None, {}, {"new-fault": why})', "new-fault"),
        ('def alarms(self): return (("stuck", why),)', "stuck"),
        ('alarms.setdefault("stuck", why)', "stuck"),
        ('STUCK = "stuck"\nalarms[STUCK] = why', "stuck"),
    ],
)
def test_each_way_of_raising_an_alarm_is_found(source, alarm):
    assert alarms_in(source + '\nreport["state"] = 1') == {alarm}
