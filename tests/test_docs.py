"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
import scheme_table
from commands import flexrelay
from pages import ROOT, blocks, follow

PAGES = [
    "README.md",
    "CONTRIBUTING.md",
    *(page.relative_to(ROOT).as_posix() for page in sorted((ROOT / "docs").rglob("*.md"))),
]
# These have tests of their own, which also check what the examples print.
CHECKED_ELSEWHERE = {"docs/guides/own-scheme.md", "docs/tutorial.md"}
# The other guides show draws and simulated times, which the solver's last digits can move.
SHOWING_OUTPUT = {f"docs/guides/{name}.md" for name in ("congestion", "sweeps", "baselines")}
BYTES = re.compile(r"\d[\d,]*(?= B\b| bytes)|(?<=\d )\d+(,\d{3})+$")
WITH_EXAMPLES = [
    page
    for page in PAGES
    if page not in CHECKED_ELSEWHERE and {"sh", "python"} & {block[0] for block in blocks(page)}
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_examples(page, launcher, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    printed = follow(page, launcher)
    assert all(printed or [capsys.readouterr().out])
    if page in SHOWING_OUTPUT:
        assert_printed(page, "".join(printed))


def sizes_by_line(text):
    """Each line without its count of bytes, and that count."""
    sizes = {}
    for line in (" ".join(line.split()) for line in text.splitlines()):
        size = BYTES.search(line)
        sizes[BYTES.sub("", line)] = int(size[0].replace(",", "")) if size else 0
    return sizes


def assert_printed(page, printed):
    shown = sizes_by_line("".join(text for language, _, text in blocks(page) if language == "text"))
    shown.pop("...", None)
    found = sizes_by_line(printed)
    # The solver's last digits, which differ between processors and versions, count as bytes.
    assert {line: found.get(line) for line in shown} == pytest.approx(shown, rel=0.05)


def test_the_tutorial_prints_what_it_shows(launcher, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert_printed("docs/tutorial.md", "".join(reversed(follow("docs/tutorial.md", launcher))))


@pytest.mark.slow
def test_the_demo_prints_the_readmes_table(launcher, tmp_path):
    demo = re.findall(r"^DEMO := (.*)", (ROOT / "Makefile").read_text(), re.MULTILINE)[0].split()
    done = flexrelay("compare", *demo, "--out", tmp_path / "demo", launcher=launcher)
    assert_printed("README.md", done.out)


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in headings]


def test_the_table_of_schemes_is_what_runs_give(launcher, tmp_path):
    """If not: python tests/scheme_table.py"""
    (shown,) = scheme_table.GENERATED.findall(scheme_table.PAGE.read_text("utf-8"))
    assert shown == scheme_table.table(tmp_path, launcher)


def test_the_front_page_leads_to_every_page():
    front = (ROOT / "docs" / "README.md").read_text("utf-8")
    listed = {f"docs/{page}" for page in re.findall(r"\]\(([\w/-]+\.md)", front)}
    assert listed == {page for page in PAGES if page.startswith("docs/")} - {"docs/README.md"}
