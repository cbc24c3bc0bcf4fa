"""The map of a report, in headless Chromium."""

import math
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from browsers import chromium
from large_map import noisy_day
from playwright.sync_api import expect
from systems import bid, feeders, line, profiles

from flexrelay.study import compare, report, run
from flexrelay.study.reports import map_data
from flexrelay.study.reports.grids import RunGrids
from flexrelay.study.reports.layout import east_scale, lay_out
from flexrelay.study.reports.map_data import MapData
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.run_data import RunData

LINE = "<script>alert(1)</script>"
BUS = "<b>&amp;</b>"
PHONE = {"viewport": {"width": 375, "height": 700}, "has_touch": True, "is_mobile": True}

expect.set_options(timeout=60_000)


def data_of(result):
    page = Page(None, public=False)
    page.befores = {result.folder: result.before}
    return RunData(result, page)


def street(relief_mw=5):
    """A load of 1, 3 and 1.5 MW behind a line of 2 MW, which runs east from `root`."""
    bids = [bid("relief", "dso", BUS, "up", relief_mw, 10), bid("back", "tso", "t", "down", 9, -1)]
    spec = feeders(0, bids)
    spec.grids["tso"]["buses"][0]["generation_profile"] = "use"
    spec.grids["dso"]["buses"] = [
        {"bus": "root", "x": 11.0, "y": 53.0},
        {"bus": BUS, "load_mw": 1, "load_profile": "use", "x": 11.01, "y": 53.0},
    ]
    spec.grids["dso"]["lines"] = [line("root", BUS, 2, name=LINE)]
    spec.periods = {"count": 3, "start": "2026-03-02 08:00"}
    spec.tables = {f"{name}/profiles.csv": profiles(use=[1, 3, 1.5]) for name in ("tso", "dso")}
    return spec


@pytest.fixture(scope="module")
def cleared(tmp_path_factory, launcher):
    work = tmp_path_factory.mktemp("map")
    result = run(street().write(work / "case"), "exact", out=work / "run", launcher=launcher)
    report(result.folder)
    return result


@pytest.fixture
def opened():
    """Opens a folder's page, which must then complain of nothing and ask for nothing else."""
    complaints = []

    def open_page(folder, **options):
        page, address = browser.new_page(**options), (folder / "report.html").as_uri()
        page.set_default_timeout(120_000)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: complaints.append(what))
        page.on("request", lambda asked: asked.url == address or complaints.append(asked.url))
        page.goto(address)
        if options.get("java_script_enabled", True):
            page.wait_for_selector(".map.drawn")
        return page

    with chromium() as browser:
        yield open_page
    assert not complaints


def middle_of(page, selector):
    """Of what is drawn, in the window's pixels."""
    page.locator(".plot").evaluate("plot => plot.scrollIntoView({block: 'center'})")
    box = page.locator(f".plot {selector}").first.bounding_box()
    return box["x"] + box["width"] / 2, box["y"] + box["height"] / 2


def row(page, title):
    return page.locator(".readout tr", has_text=title).locator("td.n")


def content_of(result):
    return MapData(RunGrids(data_of(result))).content()


def test_the_slider_and_the_switch_give_a_lines_figures(cleared, opened):
    page = opened(cleared.folder)
    expect(page.locator(".periods output")).to_have_text("period 2 (2026-03-02 09:00)")
    expect(page.locator(".plot .legendtext")).to_have_text(["at its limit", "substation"])
    expect(page.locator(".plot")).to_contain_text("from tso2 MW")
    page.get_by_role("button", name="Before").click()
    expect(page.locator(".plot .legendtext")).to_have_text(["overloaded", "substation"])
    expect(page.locator(".plot")).to_contain_text("from tso3 MW")

    at = middle_of(page, ".scatterlayer .js-line")
    page.mouse.move(*at)
    expect(page.locator(".readout h4")).to_have_text(f"Line {LINE}")
    expect(row(page, "loading")).to_have_text(["150.0 %", "100.0 %"])
    expect(row(page, "flow MW")).to_have_text(["3", "2"])
    page.mouse.click(*at)
    page.get_by_label("Period", exact=True).press("ArrowRight")
    page.mouse.move(0, 0)
    expect(page.locator(".periods output")).to_have_text("period 3 (2026-03-02 10:00)")
    expect(row(page, "flow MW")).to_have_text(["1.5", "1.5"])
    expect(page.locator(".plot .legendtext")).to_have_text(["50 to 80 %", "substation"])


def test_a_bus_has_its_price_and_activations_and_the_view_is_saved(cleared, opened):
    page = opened(cleared.folder)
    expect(page.locator("[name=measure] option")).to_have_text(["loading", "price", "activations"])
    expect(page.locator("[name=run]")).to_be_hidden()
    expect(page.locator("[name=view]")).to_be_hidden()
    page.locator("[name=measure]").select_option("activations")
    page.get_by_label("Find a line or a bus").fill("&amp")
    expect(page.locator(".readout h4")).to_have_text(f"Bus {BUS}")
    expect(page.locator(".readout")).to_contain_text("Price: 10.00 €/MWhrelief: 1 MW up")
    expect(page.locator(".map b, .readout script")).to_have_count(0)
    with page.expect_download() as saving:
        page.locator(".map [name=save]").click()
    assert saving.value.suggested_filename == "map.svg"
    texts = list(ElementTree.parse(saving.value.path()).getroot().itertext())
    assert {BUS, "up", "dso, period 2 (2026-03-02 09:00): activations"} <= set(texts)


def test_a_dragged_map_still_knows_what_is_under_the_pointer(cleared, opened):
    page = opened(cleared.folder)
    page.get_by_label("Zoom in").click()
    page.wait_for_function("() => document.querySelector('.plot').layout.dragmode")
    x, y = middle_of(page, ".scatterlayer .js-line")
    height = "document.querySelector('.plot').data[0].y[0]"
    first = page.evaluate(f"() => {height}")
    page.mouse.move(x, y + 40)
    page.mouse.down()
    page.mouse.move(x, y + 120, steps=4)
    page.mouse.up()
    page.wait_for_function(f"() => {height} < {first} - 70")
    page.mouse.move(x, y + 80)
    expect(page.locator(".readout h4")).to_have_text(f"Line {LINE}")
    page.mouse.move(x, y)
    expect(page.locator(".readout h4")).to_have_text("dso")


def test_on_a_phone_a_tap_reads_a_line_and_nothing_scrolls_sideways(cleared, opened):
    page = opened(cleared.folder, **PHONE)
    page.touchscreen.tap(*middle_of(page, ".scatterlayer .js-line"))
    expect(row(page, "loading")).to_have_text(["150.0 %", "100.0 %"])
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_a_figure_stands_in_for_the_map_in_print_and_without_scripts(cleared, opened):
    page = opened(cleared.folder)
    expect(page.locator('[data-name="grids"]')).to_be_hidden()
    page.emulate_media(media="print")
    for own in (page, opened(cleared.folder, java_script_enabled=False)):
        expect(own.locator(".map")).to_be_hidden()
        expect(own.locator('[data-name="grids"]')).to_be_visible()


def test_an_infeasible_run_shows_what_cannot_be_mended(tmp_path, launcher, opened):
    result = run(street(relief_mw=0.25).write(tmp_path / "case"), "exact", launcher=launcher)
    report(result.folder, figures="svg")
    assert "cannot be mended" in (result.folder / "figures/grids.svg").read_text("utf-8")
    page = opened(result.folder)
    expect(page.locator(".periods output")).to_contain_text("period 2")
    expect(page.get_by_role("button", name="After")).to_be_disabled()
    expect(page.locator(".plot .legendtext").last).to_have_text("cannot be mended")
    page.mouse.move(*middle_of(page, ".scatterlayer .js-line"))
    expect(row(page, "loading")).to_have_text(["150.0 %"])
    expect(page.locator(".readout")).to_contain_text(f"line {LINE} stays 0.75 MW over its limit")


def test_a_comparison_has_a_chooser_of_runs_and_one_of_operators(tmp_path, launcher, opened):
    bids = [bid("cheap", "b", "end", "up", 5, 10), bid("dear", "tso", "t", "up", 9, 100)]
    case = feeders(5, bids, names=("a", "b")).write(tmp_path / "case")
    found = compare(case, schemes=["exact", "sequential"], launcher=launcher)
    report(found.folder)
    page = opened(found.folder)
    expect(page.locator(".periods")).to_be_hidden()
    expect(page.locator("[name=run]")).to_have_value("sequential")
    expect(page.locator("[name=view] option")).to_have_text(["a", "b"])
    expect(row(page, "highest loading")).to_have_text(["50.0 %", "200.0 %"])
    page.locator("[name=run]").select_option("exact")
    expect(row(page, "highest loading")).to_have_text(["50.0 %", "100.0 %"])
    page.locator("[name=view]").select_option("a")
    expect(row(page, "highest loading")).to_have_text(["50.0 %", "50.0 %"])


@pytest.mark.slow
def test_a_day_of_2000_buses_makes_a_page_under_10_mb(tmp_path, launcher, opened):
    folder = noisy_day(tmp_path, launcher=launcher)
    assert report(folder).stat().st_size < 10_000_000
    page = opened(folder)
    page.get_by_label("Period", exact=True).fill("95")
    page.get_by_label("Find a line or a bus").fill("bus MV1.101 Bus 1999")
    last = (folder / "dso/voltages.csv").read_text().splitlines()[-1].split(",")
    expect(row(page, "voltage p.u.").last).to_have_text(f"{float(last[2]):.4f}")


def test_the_figures_of_a_cascade_are_those_of_its_tables(launcher):
    result = run("three-levels", "exact", launcher=launcher)
    grids = {grid["operator"]: grid for grid in content_of(result)["grids"]}
    for name, grid in grids.items():
        voltages = result.private_table(name, "voltages").set_index("bus").v_pu[grid["buses"]]
        assert grid["after"]["v_pu"] == [pytest.approx(list(voltages), abs=5e-5)]
        own = result.activations.query("operator == @name")
        signs = own.direction.map({"up": 1, "down": -1})
        sums = own[["mw", "mvar"]].mul(signs, axis=0).groupby(own.bus).sum()
        for bus, expected in sums.iterrows():
            shown = [x[2:] for x in grid["activations"][0] if grid["buses"][x[0]] == bus]
            assert sum(map(np.array, shown)) == pytest.approx(list(expected), rel=2e-3, abs=2e-3)
    assert any(mvar < 0 for *_, mvar in grids["farmland"]["activations"][0])
    for at in result.interfaces.itertuples():
        parent = "tso" if at.dso == "region" else "region"
        for name, bus, inward in ((at.dso, at.dso_bus, 1), (parent, at.tso_bus, -1)):
            buses = [grids[name]["buses"][own["bus"]] for own in grids[name]["substations"]]
            shown = grids[name]["after"]["substation_mw"][0][buses.index(bus)]
            assert shown == pytest.approx(inward * at.flow_mw, rel=5e-4)


def test_a_later_day_has_the_coordinates_that_period_1_recorded(cleared):
    (grid,) = RunGrids(data_of(cleared).during(range(2, 4))).grids
    assert grid.layout.points.tolist() == [[11, 53], [11.01, 53]]
    assert grid.before["flow_mw"].tolist() == [[3], [1.5]]


def test_parallel_circuits_keep_their_own_flows(tmp_path, launcher):
    spec = feeders(0, [], load_mw=3)
    spec.grids["dso"]["lines"] = [line("root", "end", 4), line("root", "end", 0.5, x_pu=0.2)]
    result = run(spec.write(tmp_path / "case"), "common", launcher=launcher)
    found = content_of(result)
    (grid,) = found["grids"]
    assert grid["lines"] == ["root-end", "root-end (circuit 2)"]
    assert grid["before"]["loading"] == [[0.5, 2.0]]
    assert [mark["place"] for mark in found["marks"]] == [("line", 1)]


def test_a_limit_that_only_an_outage_breaks_gets_a_ring(tmp_path, launcher):
    spec = feeders(
        0, [bid("up", "dso", "end", "up", 5, 9), bid("down", "tso", "t", "down", 5, 1)], 3
    )
    spec.grids["dso"] |= {"lines": [line("root", "end", 2)] * 2, "security": "n-1"}
    marks = content_of(run(spec.write(tmp_path / "case"), "common", launcher=launcher))["marks"]
    assert {(x["side"], x["place"]) for x in marks} == {("before", ("line", i)) for i in (0, 1)}


@pytest.mark.parametrize(
    ("corners", "views"),
    [
        ([(11, 53), (11.1, 53.1)], ["all together", "a", "b"]),
        ([(11, 53), (11, 53)], ["a", "b"]),
        ([(11, 53), (650_000, 5_900_000)], ["a", "b"]),
        ([(0, 0), (0.005, 0)], ["a", "b"]),
    ],
)
def test_operators_are_drawn_together_if_they_share_coordinates(corners, views, tmp_path, launcher):
    spec = feeders(0, [], names=("a", "b"))
    for name, (x, y) in zip("ab", corners, strict=True):
        for i, bus in enumerate(spec.grids[name]["buses"]):
            bus |= {"x": x + i / 100, "y": y + i / 100}
    found = content_of(run(spec.write(tmp_path / "case"), "common", launcher=launcher))
    assert [view["name"] for view in found["views"]] == views


def test_too_much_for_a_page_is_cut_around_the_worst_period(cleared, monkeypatch):
    monkeypatch.setattr(map_data, "MOST_CELLS", 2)
    found = content_of(cleared)
    assert found["periods"] == ["period 2 (2026-03-02 09:00)"]
    assert found["grids"][0]["before"]["flow_mw"] == [[3.0]]
    assert "Shown: 1 of 3 periods" in found["remark"]


def test_a_page_without_a_map_carries_no_library(cleared, tmp_path):
    page = report(shutil.copytree(cleared.folder, tmp_path / "copy"), public=True).read_text(
        "utf-8"
    )
    assert "application/gzip" not in page and len(re.findall("'sha256-", page)) == 1


def test_buses_that_share_a_place_or_have_none_are_drawn_apart():
    lines = [("high", "low"), ("low", "joint"), ("joint", "end")]
    known = {"high": (10.0, 60.0), "low": (10.0, 60.0), "end": (10.2, 60.0)}
    layout = lay_out(["high", "low", "joint", "end"], lines, known, "high")
    high, low, joint, end = layout.points.tolist()
    assert (layout.is_map, layout.guessed) == (True, 1)
    assert (high, joint, end) == ([10, 60], pytest.approx([10.1, 60]), [10.2, 60])
    assert 0 < math.dist(high, low) < 0.02
    assert east_scale(layout.points) == pytest.approx(0.5, abs=1e-3)
    assert east_scale(np.array([[650_000, 5_900_000]])) == 1
