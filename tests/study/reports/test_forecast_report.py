"""Forecast errors in reports, comparisons and sweeps, on a case that is worked by hand.

A park is forecast at 8 MW with a sigma of 10 %, behind a line of 5 MW. To curtail a MW and buy it
back costs 10 + 50 €. With no margin 3 MW are curtailed, and at a risk of 5 %, 1.645 × 0.8 MW more.
"""

import numpy as np
import pytest
from commands import flexrelay
from matplotlib.patches import StepPatch
from systems import bid, feeders, line, profiles
from test_report import data_of, drawn, text_of

from flexrelay.study import InputError, compare, report, run, sweep
from flexrelay.study.reports.bands import bands_chart
from flexrelay.study.reports.bids import fates_of
from flexrelay.study.reports.frontier import comparison_frontiers, sweep_frontier
from flexrelay.study.reports.timeline import timeline_chart
from flexrelay.study.sweeps.figures import Figure, pivot
from flexrelay.study.sweeps.points import read_study

ACTUAL = [0.8, 0.9, 0.7, 0.1]
PLAIN, GUARDED = 4 * 60 * 3, 4 * 60 * (3 + 1.645 * 0.8)


def park(folder, actual=ACTUAL, dso=(), **periods):
    bids = [bid("up", "tso", "t", "up", 30, 50), bid("down", "tso", "t", "down", 30, 5)]
    spec = feeders(0, bids, load_mw=0, limit_mw=5)
    spec.grids["tso"]["buses"] = [{"bus": "t", "load_mw": 8}]
    spec.grids["dso"].update(dso)
    spec.periods = {"count": len(actual)} | periods
    asset = {"asset": "park", "kind": "wind", "operator": "dso", "bus": "end", "profile": "wind"}
    spec.tables = {
        "farm/assets.csv": [asset | {"capacity_mw": 10, "price": 10}],
        "farm/profiles.csv": profiles(wind=[0.8] * len(actual)),
        "farm/actual.csv": profiles(wind=actual),
        "farm/errors.csv": [{"profile": "wind", "sigma": 0.1}],
    }
    return spec.write(folder / "case")


def steps(axes, label):
    own = (x for x in axes.patches if isinstance(x, StepPatch) and x.get_label() == label)
    return next(own).get_data()


@pytest.fixture(scope="module")
def case(tmp_path_factory):
    return park(tmp_path_factory.mktemp("forecasts"))


@pytest.fixture(scope="module")
def compared(case, launcher):
    options = {"risk": [None, 0.05], "real_time": [False, True], "late_markup": 20, "samples": 1000}
    return compare(case, schemes="common", out=case.parent / "out", launcher=launcher, **options)


@pytest.fixture(scope="module")
def plain(compared):
    return compared.result("common", risk=None, real_time=False)


def test_a_band_has_the_draws_the_forecast_and_what_happened(plain):
    (axes,) = bands_chart(data_of(plain)).figure.axes
    assert axes.get_title() == "dso: line root-end"
    band = steps(axes, "90 % of the draws")
    assert band.values == pytest.approx([100 + 1.645 * 16] * 4, abs=3.5)
    assert band.baseline == pytest.approx([100 - 1.645 * 16] * 4, abs=3.5)
    assert steps(axes, "forecast").values == pytest.approx([100] * 4)
    assert steps(axes, "limit").values == pytest.approx([100] * 4)
    happened = np.array(drawn(axes, "what happened"))
    assert happened == pytest.approx(np.array([[1, 100], [2, 120], [3, 80], [4, 0]]), abs=1e-6)


@pytest.mark.slow
def test_a_page_tells_of_the_errors_and_keeps_private_tables_out_if_public(compared, plain):
    text = text_of(report(plain.folder))
    assert "On the forecast it was safe; 25.0 % of the periods were unsafe." in text
    assert "2.000 MWh of the awards were not delivered, and 7.000 MWh of imbalance" in text
    assert "not delivered MWh farm 2.000" in text and "market 720.00" in text
    assert "dso line root-end" in text and "95 % interval" in text
    guarded = compared.result("common", risk=0.05, real_time=False).folder
    text = text_of(report(guarded))
    assert "Safe in what happened, at" in text and "dso line root-end 5.0000 3.68" in text
    public = text_of(report(guarded, public=True))
    assert "No agent's private folder was read" in public and "No band is drawn" in public
    assert "kept to" not in public and "risk asked for" in public


def test_real_time_is_told_apart_from_the_first_market(compared):
    data = data_of(compared.result("common", risk=None, real_time=True))
    volume = timeline_chart(data).figure.axes[1]
    assert steps(volume, "up").values == pytest.approx([3] * 4)
    assert steps(volume, "up in real time").values[2] == pytest.approx(4)
    assert data.period == 4
    assert sum(fates_of(data)["tso"]["fsp", "up"].cleared_mw.values()) == pytest.approx(3)


def test_a_comparison_has_a_frontier_for_each_share(compared):
    rows, late = compared._stored.runs, "real-time, late-markup 20"
    assert [row.label for row in rows] == ["", late, "risk 0.05", f"risk 0.05, {late}"]
    assert [row.inefficiency for row in rows] == [0] * 4
    periods, draws = comparison_frontiers(rows)
    ahead = np.array(drawn(periods.figure.axes[0], "common"))
    assert ahead == pytest.approx(np.array([[25, PLAIN], [0, GUARDED]]), rel=0.01)
    assert [x for x, _ in drawn(periods.figure.axes[0], f"common ({late})")] == [0, 0]
    assert [x for x, _ in drawn(draws.figure.axes[0], "common")] == pytest.approx([50, 5], abs=2)
    assert "Left out: 2 runs with real time" in draws.caption
    assert "common safe 25.0" in " ".join(repr(compared).split())


@pytest.mark.slow
def test_the_command_compares_margins_with_none(case, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = flexrelay("compare", case, "-s", "exact", "--risk", "none", "--risk", "0.05")
    text = " ".join(done.out.split())
    assert "exact unsafe 720.00 0.00" in text and "exact (risk 0.05) safe 0.0" in text
    assert "measured against common at the same risk" in text
    assert "takes a fraction or none" in flexrelay("compare", case, "--risk", "few").err


@pytest.mark.slow
def test_a_sweep_shows_the_errors_unasked(case, tmp_path):
    grid = {"case": str(case), "scheme": "exact", "risk": [0.05, "none"], "samples": 1000}
    done = sweep({"grid": grid}, out=tmp_path / "out", workers=1)
    table, periods, _ = done.figures[-3:]
    cells = pivot(done.table, table).loc["exact, no margins"]
    assert (cells["unsafe periods (%)"], cells["not delivered (MWh)"]) == ("25.00", "2.00")
    line = np.array(drawn(sweep_frontier(done.table, periods, ()).figure.axes[0], "exact"))
    assert line == pytest.approx(np.array([[25, PLAIN], [0, GUARDED]]), rel=0.01)
    costs = Figure("table", "", "risk", value="total_cost", where={"risk": "none"})
    assert pivot(done.table, costs).to_dict() == {"no margins": {"all": "720.00"}}
    assert "Cost against the draws that are unsafe" in text_of(report(done.folder))


def test_a_late_markup_goes_only_to_runs_with_real_time(case):
    grid = {"case": str(case), "scheme": "common", "real_time": [False, True], "late_markup": 20}
    early, late = read_study({"grid": grid})[1]
    assert (early.options, late.columns["label"]) == ({}, "common, real time")
    with pytest.raises(InputError, match="no effect without --real-time"):
        read_study({"grid": grid | {"real_time": False}})


@pytest.mark.slow
def test_one_period_has_its_lines_side_by_side(tmp_path, launcher):
    # The second line takes two thirds of the flow, so the first is half loaded when it is full.
    lines = [line("root", "end", 4, x_pu=0.2), line("root", "end", 4, x_pu=0.1)]
    case = park(tmp_path, [0.9], {"lines": lines})
    result = run(case, "exact", samples=1000, launcher=launcher)
    (axes,) = bands_chart(data_of(result)).figure.axes
    names = [label.get_text() for label in axes.get_xticklabels()]
    assert names == ["root-end (circuit 2)", "root-end"]
    assert steps(axes, "forecast").values == pytest.approx([100, 50])
    assert [y for _, y in drawn(axes, "what happened")] == pytest.approx([700 / 6, 350 / 6])
    high = 100 * (6 + 1.645 * 0.8) / 6
    assert steps(axes, "90 % of the draws").values == pytest.approx([high, high / 2], rel=0.03)


@pytest.mark.slow
def test_an_ac_grid_has_a_band_of_voltages_that_ends_at_its_limit(tmp_path, launcher):
    buses = [{"bus": "root"}, {"bus": "end", "v_max_pu": 1.02}]
    lines = [line("root", "end", r_pu=0.4, limit_mva=9)]
    case = park(tmp_path, [0.7, 0.8], {"buses": buses, "lines": lines, "grid_model": "ac"})
    (case / "farm" / "actual.csv").unlink()
    result = run(case, "exact", samples=1000, risk=0.05, launcher=launcher)
    loading, voltage = bands_chart(data_of(result)).figure.axes
    assert steps(voltage, "limit").values == pytest.approx([1.02] * 2)
    assert steps(voltage, "90 % of the draws").values == pytest.approx([1.02] * 2, abs=7e-4)
    band, forecast = steps(loading, "90 % of the draws"), steps(loading, "forecast").values
    assert (band.values + band.baseline) / 2 == pytest.approx(forecast, abs=2)
    assert not voltage.lines and "Safe on the forecast, at" in text_of(report(result.folder))


@pytest.mark.slow
def test_a_long_run_has_its_errors_by_day_and_the_worst_days_band(tmp_path, launcher):
    days = [{"name": f"d{i}", "weight": 1} for i in range(5)]
    case = park(tmp_path, [0.8] * 6 + [0.9, 0.7, 0.8, 0.1], count=2, days=days)
    result = run(case, "exact", samples=100, out=tmp_path / "out", launcher=launcher)
    text = text_of(report(result.folder, figures="svg"))
    assert "Worst day: d3" in text and text.count("stage cost €") == 1
    names = {file.stem for file in (result.folder / "figures").iterdir()}
    assert {"forecast-errors-by-day", "forecast-errors", "bands"} <= names
