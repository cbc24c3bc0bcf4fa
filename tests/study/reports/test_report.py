"""What a report says, and that its figures carry the run's numbers."""

import html
import math
import re
import shutil
import subprocess
import sys
from itertools import combinations
from xml.etree import ElementTree

import matplotlib
import pytest
import systems_cascade
from commands import flexrelay
from systems import bid, feeders, line

from flexrelay.study import InputError, compare, report, run, sweep
from flexrelay.study.reports.bids import bids_chart, fates_of
from flexrelay.study.reports.grid_chart import grids_chart
from flexrelay.study.reports.grids import RunGrids
from flexrelay.study.reports.layout import place_buses
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.run_data import RunData
from flexrelay.study.reports.supply import supply_chart
from flexrelay.study.reports.sweep_charts import line_chart
from flexrelay.study.reports.sweep_heat_maps import heat_map
from flexrelay.study.reports.timeline import timeline_chart
from flexrelay.study.reports.tradeoffs import tradeoff_chart
from flexrelay.study.sweeps.figures import Figure

# The TSO lacks 5 MW. The DSO's cheap 5 MW would export 4 MW over a 2 MW line, so 3 MW are safe.
BIDS = [bid("cheap", "dso", "end", "up", 5, 10), bid("dear", "tso", "t", "up", 9, 100)]


def text_of(path):
    page = re.sub(r"<(style|script)\b.*?</\1>", "", path.read_text("utf-8"), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def data_of(result):
    return RunData(result, Page(None, public=False))


def drawn(axes, label):
    return next(x for x in axes.lines if x.get_label() == label).get_xydata().tolist()


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return feeders(5, BIDS).write(tmp_path_factory.mktemp("report") / "case")


@pytest.fixture(scope="module")
def compared(case, launcher):
    schemes = ["sequential", "filtering", "exact", "benders"]
    return compare(case, schemes=schemes, out=case.parent / "compared", launcher=launcher)


def test_an_unsafe_run_says_so_first_and_marks_the_overload(compared):
    text = text_of(report(compared.result("sequential").folder))
    assert re.match(r"(sequential on test )+Unsafe: 1 broken limit", text)
    assert "root-end: 200.0 %" in text
    assert "uses the private folders of dso" in text


def test_a_cascade_shows_its_tree_and_its_messages_by_level(tmp_path, launcher):
    case = systems_cascade.chain(6, systems_cascade.BIDS).write(tmp_path / "case")
    text = text_of(report(run(case, "exact", out=tmp_path / "a", launcher=launcher).folder))
    text = text.replace("\N{MINUS SIGN}", "-")
    assert "high tso 1 t -3.000 100.00 safe low high 2 end -3.000 20.00 safe" in text
    assert re.search(r"level 2 level 1 1 \d+ CostCurve level 1 the TSO 1 \d+ CostCurve", text)
    text = text_of(report(run(case, "sequential", out=tmp_path / "b", launcher=launcher).folder))
    assert "low high 2 end \N{MINUS SIGN}5.000 0.00 unsafe" in text


def test_each_choice_of_indivisible_bids_has_its_curve(tmp_path, launcher):
    bids = [bid("block", "dso", "end", "up", 2, 10, min_mw=2), BIDS[1]]
    result = run(feeders(5, bids).write(tmp_path / "case"), "exact", launcher=launcher)
    (axes,) = supply_chart(data_of(result)).figure.axes
    assert sorted(x.get_xydata().tolist() for x in axes.lines) == [[[-1, 20]], [[-1, 20]], [[1, 0]]]


def test_a_broken_voltage_is_marked_at_its_bus(tmp_path, launcher):
    spec = feeders(5, BIDS)
    spec.grids["dso"] |= {"grid_model": "lindistflow", "base_mva": 10}
    spec.grids["dso"]["lines"] = [line("root", "end", 9, r_pu=0.1)]
    spec.grids["dso"]["buses"][1]["v_max_pu"] = 1.02  # Exporting 4 MW gives 1.039.
    result = run(spec.write(tmp_path / "case"), "sequential", launcher=launcher)
    (axes,) = grids_chart(RunGrids(data_of(result))).figure.axes
    (marks,) = [x for x in axes.lines if x.get_marker() == "D"]
    assert marks.get_xydata().tolist() == [list(place_buses([("root", "end")])["end"])]
    assert "leaves out" not in axes.get_title("left")


def test_a_table_with_no_rows_still_has_columns(compared):
    assert list(compared.result("exact").history) == ["period", "iteration"]


def test_private_folders_may_be_absent_or_left_unread(compared, tmp_path):
    folder = shutil.copytree(compared.result("sequential").folder, tmp_path / "copy")
    (folder / "dso" / "flows.csv").write_text("not,a\ntable,of flows\n")
    with pytest.raises(InputError, match=r'flows\.csv has no column "period"'):
        report(folder)
    assert "--public leaves unread" in text_of(report(folder, public=True))
    for agent in ("tso", "dso", "fsp"):
        shutil.rmtree(folder / agent)
    text = text_of(report(folder))
    assert "No agent's private folder was read" in text
    assert "line root-end is 2 MW over its limit" in text


def test_flows_after_a_repair_that_does_not_count_are_called_so(tmp_path, launcher):
    bids = [bid(f"cheap-{dso}", dso, "end", "up", 4, 10) for dso in "ab"]
    bids += [
        bid("back", "a", "end", "down", 1, -1),
        bid("near", "a", "root", "up", 1, 500),
        BIDS[1],
    ]
    case = feeders(8, bids, names=("a", "b")).write(tmp_path / "case")
    result = run(case, "three-layer", launcher=launcher)
    assert "leaves out repairs by a" in result.warnings[0]
    text = text_of(report(result.folder))
    assert "a: highest loading 100.0 % after a Layer 3 repair that the verdict leaves out" in text
    assert text.count("that the verdict leaves out") == 1


@pytest.mark.parametrize("scheme", ["exact", "benders"])
def test_the_chosen_point(compared, scheme):
    axes = supply_chart(data_of(compared.result(scheme))).figure.axes[0]
    assert drawn(axes, "chosen point") == [pytest.approx([-2, 30])]


@pytest.mark.parametrize(("scheme", "forwarded"), [("sequential", "5.000"), ("filtering", "0")])
def test_bids_offered_forwarded_and_cleared(compared, scheme, forwarded):
    seen = data_of(compared.result(scheme))
    axes = bids_chart(seen, fates_of(seen)).figure.axes[1]
    assert [text.get_text() for text in axes.texts[:3]] == ["5.000", forwarded, forwarded]


def test_an_unsafe_result_shows_no_saving(compared):
    chart = tradeoff_chart(compared._stored.runs)
    for axes in chart.figure.axes:
        assert sorted(cost for _, cost in drawn(axes, "safe")) == pytest.approx([230] * 3 + [500])
        assert min(y for x in axes.lines for y in x.get_ydata()) == pytest.approx(230)
    assert "no saving: sequential" in chart.caption
    text = text_of(report(compared.folder))
    assert "5 runs: 4 safe, 1 unsafe" in text
    assert "Cheapest safe besides common: exact, benders, at 230.00 €" in text


def test_several_cases_and_an_infeasible_run(case, tmp_path, launcher):
    short = feeders(50, BIDS).write(tmp_path / "short")
    both = compare([case, short], schemes=["exact"], launcher=launcher)
    assert "4 runs: 2 safe, 2 infeasible" in text_of(report(both.folder))
    text = text_of(report(both.result("exact", "test-2").folder))
    assert "Infeasible: the market could not clear" in text
    assert "cleared MW" not in text


def test_a_run_that_did_not_converge(launcher):
    result = run("pjm5", "admm", max_iterations=2, launcher=launcher)
    text = text_of(report(result.folder))
    assert "Not converged: safe, but" in text
    assert "primal residual (MW)" in text


def test_periods_show_rates_and_not_weighted_totals(tmp_path, launcher):
    spec = feeders(5, BIDS)
    spec.periods = {"count": 2, "minutes": 30, "days": [{"name": "winter", "weight": 100}]}
    result = run(spec.write(tmp_path / "case"), "exact", launcher=launcher)
    cost, volume, flow, _ = timeline_chart(data_of(result)).figure.axes
    values = [list(axes.patches[0].get_data().values) for axes in (cost, volume, flow)]
    assert values == [pytest.approx([each] * 2) for each in (230, 5, -2)]


def test_many_dsos_give_a_page_of_the_worst_few(tmp_path, launcher):
    names = [f"d{i}" for i in range(12)]
    spec = feeders(5, [bid("cheap", "d9", "end", "up", 5, 10), BIDS[1]], names=names)
    result = run(spec.write(tmp_path / "case"), "sequential", launcher=launcher)
    text = text_of(report(result.folder))
    assert "d9: highest loading 200.0 %" in text
    assert "Shown: 5 of 12 DSOs" in text


def test_a_sweep(case, tmp_path, launcher):
    volume = {"name": "volume", "on": "volume", "operator": "dso", "values": [0.2, 1]}
    grid = [{"case": str(case), "scheme": ["sequential", "fragmented"]}]
    figures = [
        {"kind": "table", "title": "Rounds", "series": ["scheme"], "values": ["rounds"]},
        {"kind": "line", "title": "Cost", "x": "volume", "y": "total_cost", "series": ["scheme"]},
    ]
    study = {"format": 1, "name": "small", "factors": [volume], "grid": grid, "figures": figures}
    swept = sweep(study, out=tmp_path / "swept", workers=1)
    text = text_of(report(swept.folder))
    assert "6 runs: 5 safe, 1 unsafe" in text
    assert "volume (factor)" in text

    asked = Figure("line", "cost", "volume", "total_cost", where={"scheme": "sequential"})
    chart = line_chart(swept.table, asked)
    costs = chart.figure.axes[0].lines[0].get_ydata()
    assert list(costs) == pytest.approx([410, math.nan], nan_ok=True)
    assert "Left out: 1 run " in chart.caption

    chart = heat_map(swept.table, Figure("heatmap", "map", "volume", "scheme", "inefficiency"))
    cells = chart.figure.axes[0].collections[0].get_array().filled(math.nan).ravel().tolist()
    expected = [0, 0, 100 * 90 / 410, 100 * 270 / 230, 0, math.nan]
    assert cells == pytest.approx(expected, nan_ok=True, abs=1e-6)

    both = Figure("heatmap", "maps", "volume", "scheme", values=("inefficiency", "rounds"))
    left, right = heat_map(swept.table, both).figure.axes[:2]
    assert left.texts[0].get_text() == f"{sum(expected[:5]) / 5:.2f}"
    assert right.get_title() == "rounds"

    points = swept.folder / "points.jsonl"
    points.write_text(points.read_text().splitlines(keepends=True)[0])
    assert "5 not run yet" in text_of(report(swept.folder))


def test_figures_for_a_paper_keep_names_as_text(tmp_path, launcher):
    name = r"$\bad{<&$"
    spec = feeders(5, [bid("cheap", "dso", name, "up", 5, 10), BIDS[1]])
    spec.grids["dso"]["buses"][1]["bus"] = name
    spec.grids["dso"]["lines"] = [line("root", name, 2)]
    folder = run(spec.write(tmp_path / "c"), "exact", out=tmp_path / "r", launcher=launcher).folder
    for kind in ("svg", "pdf"):
        done = flexrelay("report", folder, "--figures", kind)
        assert (done.status, done.out.split()[-1]) == (0, str(folder / "report.html"))
    assert matplotlib.rcParams["text.parse_math"]
    assert name in "".join(ElementTree.parse(folder / "figures/grids.svg").getroot().itertext())
    assert (folder / "figures/supply-curves.pdf").read_bytes().startswith(b"%PDF")


def test_bad_input(compared, tmp_path):
    for arguments, message in (
        ([tmp_path / "missing"], "is not a folder"),
        ([tmp_path], "holds no finished run"),
        ([compared.folder, "--figures", "png"], "svg"),
    ):
        done = flexrelay("report", *arguments)
        assert done.status == 2
        assert message in done.err


def test_no_two_lines_of_a_feeder_cross():
    lines = [(str(bus // 3), str(bus)) for bus in range(1, 60)]
    places = {bus: complex(*place) for bus, place in place_buses(lines).items()}

    def apart(one, other):
        a, b = (places[bus] for bus in one)
        first, second = (((b - a).conjugate() * (places[bus] - a)).imag for bus in other)
        return first * second < 0

    assert len(set(places.values())) == 60
    assert not any(apart(x, y) and apart(y, x) for x, y in combinations(lines, 2))


def test_the_command_line_starts_without_matplotlib():
    code = "import sys, flexrelay.study.cli.main; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-P", "-c", code]).returncode == 0
