"""The manual's examples run, and its links lead somewhere."""

import re

import pytest
from pages import ROOT, blocks, follow

PAGES = ["README.md", *(f"docs/{page.name}" for page in sorted((ROOT / "docs").glob("*.md")))]
# These have tests of their own, which also check what the examples print.
CHECKED_ELSEWHERE = {"docs/extending.md"}
WITH_EXAMPLES = [
    page
    for page in PAGES
    if page not in CHECKED_ELSEWHERE and {"sh", "python"} & {block[0] for block in blocks(page)}
]


@pytest.mark.parametrize("page", WITH_EXAMPLES)
def test_examples(page, launcher, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert all(follow(page, launcher) or [capsys.readouterr().out])


@pytest.mark.parametrize("page", PAGES)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([\w./-]+)#?([\w-]*)\)", (ROOT / page).read_text()):
        path = (ROOT / page).parent / target
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [
                heading.lower().replace(" ", "-").replace("'", "") for heading in headings
            ]
