"""Deadlines in comparisons and sweeps, on a case that is worked by hand.

The TSO lacks 5 MW, and a feeder is 1 MW over its limit. Its FSP's 5 MW at 10 € mend both, for 50 €.
A DSO that clears alone buys 1 MW, and the TSO 4 MW at 100 €, for 410 €. With no bids nothing is
bought, which costs nothing and is unsafe.
"""

import json
import tomllib

import pandas as pd
import pytest
from commands import flexrelay
from systems import bid, feeders
from test_report import text_of

from flexrelay.protocols.catalogue import built_in
from flexrelay.study import Comparison, InputError, Sweep, compare, report, sweep
from flexrelay.study.comparisons.agenda import agenda_of
from flexrelay.study.reports.sweep_charts import line_chart
from flexrelay.study.reports.tradeoffs import tradeoff_chart
from flexrelay.study.sweeps.derived import references
from flexrelay.study.sweeps.design import bundled_studies
from flexrelay.study.sweeps.figures import Figure, pivot
from flexrelay.study.sweeps.points import read_study

TOGETHER, ALONE = 50, 410
SLOW = {"clock": "simulated", "latency": 100}
NOTE = "measured against common with no deadline and nobody absent"


def congested(shortage_mw=5):
    bids = [bid("cheap", "dso", "end", "up", 5, 10, "local")]
    bids += [bid("dear", "tso", "t", "up", 9, 100, "plant")]
    return feeders(shortage_mw, bids, load_mw=3)


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return congested().write(tmp_path_factory.mktemp("deadlines") / "case")


@pytest.fixture(scope="module")
def compared(case, launcher):
    options = SLOW | {"deadline": [None, 0.05, 0.15, 1]}
    return compare(case, schemes="exact", out=case.parent / "out", launcher=launcher, **options)


def points_of(**grid):
    return read_study({"grid": {"case": "pjm5", "scheme": "exact", **grid}})[1]


def test_lateness_is_measured_against_one_common_market_with_no_deadline(compared):
    table = Comparison(compared.folder).table.set_index(["scheme", "label"])
    assert table.index.is_unique and len(table) == 9
    assert table.loc["common", "benchmark"].total_cost == pytest.approx(TOGETHER)
    for scheme in ("common", "exact"):
        own = table.loc[scheme].loc[["", "deadline 0.05", "deadline 0.15", "deadline 1"]]
        assert list(own.status) == ["safe", "unsafe", "safe", "safe"]
        assert list(own.total_cost) == pytest.approx([TOGETHER, 0, ALONE, TOGETHER])
        shares = [0, float("nan"), ALONE / TOGETHER - 1, 0]
        assert list(own.inefficiency) == pytest.approx(shares, nan_ok=True)
        assert list(own.late_agents.fillna(-1)) == [-1, 3, 1, 0]
        assert own.simulated_s.iloc[0] == own.simulated_s.iloc[3] == pytest.approx(0.4)
    stored = pd.read_csv(compared.folder / "comparison.csv")
    assert list(stored)[-2:] == ["simulated_s", "late_agents"]


def test_a_comparison_says_how_to_read_it(compared):
    for text in (" ".join(repr(compared).split()), text_of(report(compared.folder))):
        assert NOTE in text and "All but the benchmark have latency 100, clock simulated" in text
        assert "0.400" in text and "agents" in text
    rows = [row for row in compared._stored.runs if row.untimed or row.label == "deadline 0.15"]
    lines = tradeoff_chart(rows).figure.axes[0].lines
    (level,) = (own for own in lines if own.get_label() == "common market's cost")
    assert level.get_ydata()[0] == pytest.approx(TOGETHER)


def test_tables_have_no_column_of_time_that_no_run_fills(case, launcher):
    plain = compare(case, schemes="common", launcher=launcher)
    assert not {"simulated_s", "late_agents", "untimed"} & {*plain.table}
    timed = compare(case, schemes="common", launcher=launcher, **SLOW)
    assert "late_agents" not in timed.table and NOTE not in repr(timed)
    assert list(timed.table.label) == ["clock simulated, latency 100"]


def test_the_command_makes_all_that_it_names_absent_together(case, launcher, tmp_path):
    command = ("compare", case, "-s", "common", "--clock", "simulated", "--deadline")
    absent = ("--absent", "dso", "--absent", "local", "--out", tmp_path / "out", "--json")
    done = flexrelay(*command, "none", "--deadline", 1, *absent, launcher=launcher)
    labels = [row["label"] for row in json.loads(done.out)["runs"]]
    assert labels == ["benchmark", "", "deadline 1, absent dso local"]
    assert Comparison(tmp_path / "out").result("common", absent=("dso", "local")).status == "unsafe"
    assert 'seconds or none, not "soon"' in flexrelay(*command, "soon").err


def test_in_python_a_list_of_absences_is_an_axis(case, launcher):
    options = {
        "deadline": 1,
        "absent": ["none", "dso"],
        "link": [{"dso": "fibre"}, {"dso": "mobile"}],
    }
    both = compare(case, schemes="common", launcher=launcher, clock="simulated", **options)
    assert both.table.label.is_unique
    assert list(both.table.total_cost) == pytest.approx([TOGETHER] * 3 + [ALONE] * 2)


def test_an_option_goes_only_to_the_runs_that_have_a_use_for_it():
    points = points_of(deadline=["none", 2], absent=["none", "dso1", ["dso1", "fsp-tso"]])
    told = [(p.columns.get("deadline"), p.columns["label"]) for p in points]
    absent = [(2, "exact, absent dso1"), (2, "exact, absent dso1 fsp-tso")]
    assert told == [(None, "common"), (None, "exact"), (2, "exact"), *absent]
    clocks = points_of(clock=["real", "simulated"], compute=1, deadline=2)
    assert [p.options.get("compute") for p in clocks] == [None, None, 1]
    outages = points_of(outage_share=[0, 0.1], outage_length=5, deadline=2)
    assert [p.options.get("outage_length") for p in outages] == [None, None, 5]
    with pytest.raises(InputError, match="--absent needs a --deadline"):
        points_of(absent=["none", "dso1"])


@pytest.mark.parametrize(
    ("more", "benchmarks"),
    [
        ({"deadline": [1, 2]}, 1),
        ({"deadline": [1, 2], "controls": ["fixed", "all"]}, 2),
        # The seed then decides more than the links.
        ({"deadline": [1, 2], "case": "fleets"}, 3),
        ({"deadline": [1, 2], "strategy": "markup:10"}, 3),
        ({}, 6),
    ],
)
def test_runs_share_a_benchmark_where_only_their_times_differ(more, benchmarks):
    options = {"network": ["fibre", "mobile"], "seed": [1, 2, 3]} | more
    assert len({point.benchmark for point in points_of(**options)}) == benchmarks
    entries = agenda_of([options.pop("case", "pjm5")], "exact", options).entries
    assert len({entry.benchmark for entry in entries}) == benchmarks


def test_a_reference_is_the_run_with_the_same_deadline_or_else_with_none():
    grid = {"case": "pjm5", "scheme": ["exact", "fragmented"], "deadline": [1, 2]}
    points = read_study({"grid": grid, "reference": "exact"})[1]
    assert references(points, "exact") == {1: 1, 2: 2, 3: 1, 4: 2}
    assert references(points, "common") == dict.fromkeys(range(5), 0)


def test_a_sweep_has_the_share_of_unsafe_runs_and_the_cost_of_the_safe_ones(case, tmp_path):
    # Some seeds delay the bids past the deadline, and none lets the DSO be heard.
    grid = {"case": case, "scheme": "exact", "seed": [1, 2, 3, 4, 5, 6], "deadline": [0.05, 0.18]}
    sweep({"grid": grid | SLOW | {"jitter": 100}}, out=tmp_path / "out", workers=1)
    done = Sweep(tmp_path / "out")
    table, unsafe = done.table, done.table[done.table.deadline == 0.18].status == "unsafe"
    assert len(table) == 13 and 0 < unsafe.sum() < 6
    assert {"simulated_s", "late_agents"} <= {*pd.read_csv(tmp_path / "out" / "sweep.csv")}
    _, cost, share, _ = done.figures
    (axes,) = line_chart(table, share).figure.axes
    assert axes.get_xscale() == "log"
    assert list(axes.lines[0].get_ydata()) == pytest.approx([100, 100 * unsafe.mean()])
    means, some, none = line_chart(table, cost).figure.axes[0].lines
    assert list(means.get_ydata()) == pytest.approx([float("nan"), ALONE], nan_ok=True)
    assert (list(some.get_xdata()), list(none.get_xdata())) == ([0.18], [0.05])
    text = text_of(report(done.folder))
    assert NOTE in text and f"720.00 ({unsafe.sum()} of 6 unsafe)" in text
    assert "Each point is of 6 runs that differ in seed. A cost is the mean of the safe" in text
    assert [own.partition(": ")[0] for own in done.warnings] == ["12 runs of exact on case"]


def drawn_runs(**columns):
    """Safe, cut short, unsafe at a lower and at a higher cost, infeasible and failed."""
    status = ["safe", "safe", "unsafe", "unsafe", "infeasible", "failed"]
    design = {"point": range(6), "scheme": "benders", "seed": range(6), "latency": 1, **columns}
    costs = {"total_cost": [100, 200, 0, 900, None, None]}
    costs["inefficiency"] = [0, 1, None, 8, None, None]
    verdicts = {"status": status, "converged": [True, False, *[None] * 4], "unsafe_under_ac": None}
    return pd.DataFrame(design | verdicts | costs)


def test_a_mean_over_seeds_counts_a_search_that_was_cut_short_and_no_unsafe_cost():
    values = ("total_cost", "inefficiency", "unsafe_runs")
    (cells,) = pivot(drawn_runs(), Figure("table", "", values=values, over="seed")).to_numpy()
    others = " (2 of 6 unsafe; 1 of 6 infeasible; 1 of 6 failed)"
    assert list(cells) == [f"150.00{others}", f"50.00{others}", "60.00"]
    chart = line_chart(drawn_runs(), Figure("line", "", "latency", "total_cost", over="seed"))
    assert list(chart.figure.axes[0].lines[0].get_ydata()) == [150]


@pytest.mark.parametrize(("columns", "mean"), [({}, 100), ({"deadline": 5}, 150)])
def test_any_mean_counts_a_search_that_a_deadline_has_ended(columns, mean):
    table = drawn_runs(**columns)
    chart = line_chart(table, Figure("line", "", "latency", "total_cost"))
    assert list(chart.figure.axes[0].lines[0].get_ydata()) == [mean]
    cells = pivot(table, Figure("table", "", values=("inefficiency",)))
    assert cells.iloc[0, 0].startswith(f"{mean - 100}.00 (some")


def test_a_caption_names_all_else_that_a_mean_is_over():
    table = drawn_runs(absent=[None, "dso"] * 3, network="mobile")
    mixed = Figure("line", "", "latency", "unsafe_runs", over="seed")
    assert "6 runs that differ in seed and absent." in line_chart(table, mixed).caption
    apart = Figure("line", "", "latency", "unsafe_runs", over="seed", facet="conditions")
    chart = line_chart(table, apart)
    assert [a.get_title("left") or a.get_title() for a in chart.figure.axes] == [
        "mobile",
        "mobile, dso absent",
    ]
    assert "3 runs that differ in seed." in chart.caption
    present = Figure("table", "", values=("unsafe_runs",), where={"absent": "none"})
    assert pivot(table, present).iloc[0, 0] == "66.67"


def test_only_a_line_or_a_table_takes_over():
    figure = {"kind": "convergence", "title": "mine", "over": "seed"}
    with pytest.raises(InputError, match="only a line or a table takes `over`"):
        read_study({"grid": {"case": "pjm5", "scheme": "exact", "seed": 1}, "figures": [figure]})


def test_the_bundled_study_has_every_scheme_on_every_link_and_one_benchmark():
    benchmark, *points = read_study("deadlines")[1]
    assert not benchmark.options and {point.benchmark for point in points} == {0}
    met = {(p.scheme, p.options["network"], p.options.get("absent")) for p in points}
    assert len(met) == 4 * len(built_in())


@pytest.mark.slow
def test_the_manual_has_the_bundled_study_s_figures(tmp_path):
    study = tomllib.loads(bundled_studies()["deadlines"].read_text("utf-8"))
    study["grid"] = study["grid"][2] | {"scheme": "exact"}
    done = sweep(study, out=tmp_path / "out")
    asked = next(own for own in done.figures if own.title.endswith("(s) on narrowband"))
    cells = ["unsafe", "261.82 (1 of 10 unsafe)", "139.09", "104.02", "86.49"]
    assert list(pivot(done.table, asked).loc["exact"]) == cells
