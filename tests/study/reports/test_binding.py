"""Which limits matter, over a run: in Python, in the terminal and on a page."""

import re
from html import unescape
from pathlib import Path

import pytest
from systems import RESERVES, bid, day, profiles

from flexrelay.market.errors import InputError
from flexrelay.study import run
from flexrelay.study.reports.binding import add_binding_limits
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.run_data import RunData
from flexrelay.study.results import binding
from flexrelay.study.results.binding import binding_blocks, binding_limits
from flexrelay.study.results.result import Result

RELEASED = sorted((Path(__file__).parents[2] / "released").glob("*/stored/**/result.json"))
NAME = "=<script>"


@pytest.fixture(scope="module")
def runs(launcher, tmp_path_factory):
    """The line is full in one half-hour of a day that counts 10 times, and in both of one that
    counts 3 times. A MW more then saves 150 € of shedding, and 100 € for taking that up."""
    days = [{"name": "a", "weight": 10}, {"name": "b", "weight": 3}]
    shed = bid("shed", "dso", "end", "up", 5, 150)
    spec = day([0, 0], bids=[*RESERVES, shed], minutes=30, days=days)
    loads = profiles(load=[3, 1, 3, 4], need=[2, 0, 2, 3])
    spec.tables = {"dso/profiles.csv": loads, "tso/profiles.csv": loads}
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": -1}
    spec.grids["dso"]["buses"][1] |= {"load_profile": "load"}
    spec.grids["dso"]["lines"][0] |= {"limit_mw": 2, "name": NAME}
    case = spec.write(tmp_path_factory.mktemp("binding") / "case")
    schemes = ("common", "centralized")
    return {s: run(case, s, launcher=launcher, out=case.parent / s) for s in schemes}


def page_of(results, public=False):
    page = Page(None, public)
    add_binding_limits(page, [(title, RunData(own, page)) for title, own in results.items()])
    return page


def text_of(page):
    return unescape(re.sub(r"<[^>]+>", " ", page.html()))


def test_hours_and_values_count_each_period_at_its_weight(runs, monkeypatch):
    monkeypatch.setattr(binding, "_CHUNK_ROWS", 2)
    result = runs["common"]
    (row,) = binding_limits(result.folder, result._summary).itertuples()
    assert (row.operator, row.element, row.from_bus) == ("dso", f"line {NAME}", "root")
    assert (row.limit, row.hours, row.unpriced_hours) == (2, 8, 0)
    assert (row.shadow_value, row.value_of_1_pct) == (8 * 250, 8 * 250 * 0.02)
    assert binding_limits(result.folder, result._summary, "tso").empty
    assert binding_limits(result.folder, result._summary, periods=range(3, 5)).hours.item() == 3
    with pytest.raises(InputError, match='"pool" is no operator of this run: tso, dso'):
        binding_limits(result.folder, result._summary, "pool")


def test_hours_with_no_price_have_no_value(runs):
    result = runs["centralized"]
    table = binding_limits(result.folder, result._summary)
    assert table.unpriced_hours.item() == 8 and table.shadow_value.isna().all()
    assert not list(binding_blocks(result.folder, result._summary))
    assert "none is known to have cost anything" in text_of(page_of({"": result}))


def test_the_terminal_shows_the_best(runs):
    (table,) = binding_blocks(runs["common"].folder, runs["common"]._summary)
    assert table.rows == [("dso", f"line {NAME}", "2 MW", "8", "40.00")]


def test_a_page_names_the_limit_that_matters_most(runs):
    page = page_of({"common": runs["common"]})
    assert f"matters most is line {NAME}, in dso. It binds for 8 h" in text_of(page)
    assert NAME not in page.html() and page.private_read == {"dso"}
    assert re.search(r"40\.00\s+\*", text_of(page_of(runs)))


def test_nothing_of_it_is_public(runs):
    page = page_of(runs, public=True)
    assert NAME not in text_of(page) and not page.private_read
    for file in (path for path in runs["common"].folder.iterdir() if path.is_file()):
        assert b"shared_price" not in file.read_bytes() and NAME.encode() not in file.read_bytes()


@pytest.mark.parametrize("path", RELEASED[:2])
def test_a_released_folder_has_none(path):
    result = Result(path.parent)
    table = binding_limits(result.folder, result._summary)
    assert table.empty and {"operator", "hours", "shadow_value"} <= set(table)
    assert "Which limits" not in text_of(page_of({"": result}))
