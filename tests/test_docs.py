"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from commands import flexrelay
from pages import ROOT, blocks, follow

PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted((ROOT / "docs").glob("*.md")))]
# These have tests of their own, which also check what the examples print.
CHECKED_ELSEWHERE = {"docs/extending.md", "docs/tutorial.md"}
WITH_EXAMPLES = [
    page
    for page in PAGES
    if page not in CHECKED_ELSEWHERE and {"sh", "python"} & {block[0] for block in blocks(page)}
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_examples(page, launcher, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert all(follow(page, launcher) or [capsys.readouterr().out])


def test_the_tutorial_prints_what_it_shows(launcher, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = "docs/tutorial.md"
    printed = {line.rstrip() for out in follow(page, launcher) for line in out.splitlines()}
    shown = "".join(text for language, _, text in blocks(page) if language == "text")
    assert set(shown.splitlines()) - printed == {"..."}


def test_the_demo_prints_the_readmes_table(launcher, tmp_path):
    printed = flexrelay(
        "compare", "forwarding-b", "--out", tmp_path / "demo", launcher=launcher
    ).out
    (table,) = [text for language, _, text in blocks("README.md") if language == "text"]
    assert set(table.splitlines()) <= set(printed.splitlines())


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(" ", "-").replace("'", "") for heading in headings
            ]
