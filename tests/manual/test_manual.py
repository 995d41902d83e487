"""The manual against the product: its links lead somewhere, and it names every key."""

import re

import pytest
from msgspec import structs

from controller.config import NodeConfig
from controller.limits import Limits
from simulator.scenario import builtin_scenarios
from simulator.scenario.file import Inverter, Meter, ScenarioFile
from testkit.support import ROOT, voltmesh

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.MULTILINE | re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", prose(page), re.MULTILINE)
    headings = [re.sub(r"\]\([^)]*\)", "", text) for text in headings]  # a link shows only its text
    return {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}


def links(page):
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        yield (page.parent / path).resolve() if path else page.resolve(), anchor


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_every_link_leads_somewhere(page):
    broken = [
        (target.name, anchor)
        for target, anchor in links(page)
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert broken == []


def test_every_page_is_listed():
    lists = (ROOT / "README.md", ROOT / "docs/laws/README.md")
    listed = {target for page in lists for target, _ in links(page)}
    assert {page.resolve() for page in PAGES[1:]} - listed == set()


@pytest.mark.parametrize(
    ("section", "page"),
    [
        *(
            (section, "reference/files.md")
            for section in (NodeConfig, ScenarioFile, Inverter, Meter)
        ),
        (Limits, "install/safety.md"),
    ],
)
def test_every_key_is_explained(section, page):
    text = (ROOT / "docs" / page).read_text()
    keys = [field.encode_name for field in structs.fields(section)]
    assert [key for key in keys if not re.search(f"`{key}[`:]", text)] == []


def test_every_built_in_scenario_is_named():
    text = (ROOT / "docs/reference/files.md").read_text()
    assert [name for name in builtin_scenarios() if f"`{name}`" not in text] == []


def test_the_example_files_pass_the_check(tmp_path):
    examples = re.findall(
        r"```yaml\n(.*?)```", (ROOT / "docs/reference/files.md").read_text(), re.DOTALL
    )
    for number, text in enumerate(examples):
        (tmp_path / f"{number}.yaml").write_text(text)
    result = voltmesh("check", *sorted(tmp_path.iterdir()))
    assert re.findall("a good (node file|scenario)", result.stdout) == ["node file", "scenario"]


def test_the_worked_study_shows_its_scenario_as_it_is():
    shown = re.search(
        r"```yaml\n(.*?)```", (ROOT / "docs/study/worked-study.md").read_text(), re.DOTALL
    )
    assert (ROOT / "examples/simbench-day/rural.yaml").read_text().endswith(shown[1])
