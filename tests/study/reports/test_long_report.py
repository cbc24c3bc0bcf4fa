"""The page of a long run, against plain pandas sums of the run's own tables."""

import html
import random
import re
import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from commands import edit, flexrelay
from systems import asset, bid, feeders, line, profiles

from flexrelay.study import InputError, compare, report, run
from flexrelay.study.reports.durations import (
    extremes_of,
    loading_chart,
    runs_durations_chart,
    voltage_chart,
)
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.run_data import RunData
from flexrelay.study.reports.seasons import days_chart, months_chart, runs_chart
from flexrelay.study.reports.timeline import timeline_chart
from flexrelay.study.results.calendar import Calendar

pytestmark = pytest.mark.slow

DATES = [{"name": str(date(2016, 1, 28) + timedelta(i)), "weight": 1} for i in range(8)]


def varying(needs_mw, **periods):
    """`sequential` buys the DSO's cheap bid first, which overloads its line beyond 3 MW."""
    bids = [bid("cheap", "dso", "end", "up", 5, 10), bid("dear", "tso", "t", "up", 9, 100)]
    spec = feeders(0, bids)
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
    spec.grids["tso"]["buses"][0]["generation_mw"] += 0.2  # What bus NA draws.
    spec.grids["dso"] |= {"grid_model": "lindistflow", "base_mva": 10}
    spec.grids["dso"]["buses"][1]["v_max_pu"] = 1.025
    spec.grids["dso"]["buses"].append({"bus": "NA", "load_mw": 0.5, "generation_mw": 0.3})
    spec.grids["dso"]["lines"] = [line("root", "end", 2, r_pu=0.1), line("root", "NA", 1, r_pu=0.3)]
    spec.periods, spec.tables = periods, {"tso/profiles.csv": profiles(need=needs_mw)}
    return spec


def needs(count, seed=0):
    rng = random.Random(seed)
    return [round(rng.uniform(0, 4.5), 3) for _ in range(count)]


def read(folder, **options):
    """The page's text, and its tables by name."""
    page = report(folder, **options).read_text("utf-8")

    def plain(markup):
        return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", markup)).split())

    tables = {}
    for name, table in re.findall(r'class="table" data-name="(.*?)">(.*?)</table>', page, re.S):
        header, *rows = (
            [plain(cell) for cell in re.findall(r"<t[hd]\b.*?</t[hd]>", row, re.S)]
            for row in re.findall(r"<tr>.*?</tr>", table, re.S)
        )
        tables[name] = pd.DataFrame(rows, columns=header).set_index(header[0])
    return plain(re.sub(r"<(style|script)\b.*?</\1>", "", page, flags=re.S)), tables


def figures(cells):
    return [float(cell.strip("* ").replace(",", "").replace("−", "-")) for cell in cells]


def sums(folder, group_of, hours_of, count):
    """Costs from the activations, and hours unsafe from the DSO's flows and voltages."""
    paid, flows, voltages = (
        pd.read_csv(folder / f"{name}.csv") for name in ("activations", "dso/flows", "dso/voltages")
    )
    table = pd.DataFrame(index=range(1, count + 1))
    table["hours"] = table.index.map(hours_of)
    rates = (paid.mw * paid.price).groupby(paid.period).sum()
    table["cost"] = table.hours * rates.reindex(table.index, fill_value=0)
    broken = {*flows.query("abs(flow_mw) > limit_mw + 1e-6").period}
    broken |= {*voltages.query("v_pu > v_max_pu + 1e-6").period}
    table["unsafe"] = table.hours * table.index.isin(broken)
    return table.groupby(table.index.map(group_of), sort=False).sum()


def dated_sums(folder, letters=7):
    return sums(folder, lambda p: DATES[(p - 1) // 4]["name"][:letters], lambda p: 6, 32)


def assert_shows(table, expected, cost="cost €"):
    assert list(table.index[: len(expected)]) == list(expected.index)
    for title, column in (("hours", "hours"), ("hours unsafe", "unsafe"), (cost, "cost")):
        shown = figures(table[title][: len(expected)])
        assert shown == pytest.approx(list(expected[column]), abs=0.00501)


@pytest.fixture(scope="module")
def compared(tmp_path_factory, launcher):
    folder = tmp_path_factory.mktemp("long")
    case = varying(needs(32), count=4, minutes=360, days=DATES).write(folder / "case")
    return compare(case, schemes=["sequential"], out=folder / "compared", launcher=launcher)


@pytest.fixture(scope="module")
def dated(compared):
    return compared.result("sequential")


@pytest.fixture(scope="module")
def weighted(tmp_path_factory, launcher):
    days = [day | {"weight": 10 * i + 5} for i, day in enumerate(DATES[:5])]
    case = varying(needs(10, 1), count=2, minutes=720, days=days)
    return run(
        case.write(tmp_path_factory.mktemp("long") / "case"), "sequential", launcher=launcher
    )


def weight_h(period):
    return 12 * (10 * ((period - 1) // 2) + 5)


def test_months_and_days(dated):
    text, tables = read(dated.folder)
    months, days = dated_sums(dated.folder), dated_sums(dated.folder, 10)
    assert 0 < months.unsafe.min() < months.hours.min()
    assert_shows(tables["months"], months)
    assert_shows(tables["days"], days)
    assert f"Unsafe for {months.unsafe.sum()} of 192 hours, on {sum(days.unsafe > 0)} of 8" in text
    assert figures(tables["months"]["cost €"])[-1] == pytest.approx(dated.total_cost, abs=0.005)
    calendar = Calendar(dated._summary.periods)
    for column, bars, steps in zip(
        ("cost", "unsafe"),
        months_chart(calendar).figure.axes,
        days_chart(calendar, calendar.days[0]).figure.axes,
        strict=True,
    ):
        assert [bar.get_height() for bar in bars.patches] == pytest.approx(list(months[column]))
        assert list(steps.patches[0].get_data().values) == pytest.approx(list(days[column]))


def test_hours_of_each_limit(dated):
    _, tables = read(dated.folder)
    flows, voltages = (dated.private_table("dso", name) for name in ("flows", "voltages"))
    overloaded = 6 * len(flows.query("abs(flow_mw) > limit_mw + 1e-6"))
    too_high = 6 * len(voltages.query("v_pu > v_max_pu + 1e-6"))
    assert 0 < too_high < overloaded
    limits = tables["limits by hours"]
    assert list(limits.element) == ["line root-end", "the voltage at bus end"]
    assert figures(limits["hours broken"]) == [overloaded, too_high]
    assert figures(limits["largest excess"])[0] == pytest.approx(-flows.flow_mw.min() - 2)
    assert figures(tables["unsafe operators"]["hours unsafe"]) == [overloaded]


def test_the_worst_day_shows_only_its_own_periods(dated):
    text, tables = read(dated.folder)
    need = pd.Series(needs(32))
    worst = need.idxmax() // 4
    periods = range(4 * worst + 1, 4 * worst + 5)
    assert worst and f"Worst day: {DATES[worst]['name']}" in text
    assert set(figures(tables["limits"].period)) == {p for p in periods if need[p - 1] > 3}
    most = need[[p - 1 for p in periods]].max()
    assert f"highest loading {100 * (most - 1) / 2:.1f} %" in text
    assert figures([tables["bids"]["cleared MW"]["cheap"]]) == [most]
    day = RunData(dated, Page(None, public=False), periods)
    assert {period for entry in day.journal for period in entry.periods} == set(periods)
    cost, volume, *_ = (axes.patches[0].get_data() for axes in timeline_chart(day).figure.axes)
    assert list(cost.edges[:-1] + 0.5) == list(periods)
    assert list(volume.values) == pytest.approx([need[p - 1] for p in periods])
    assert list(cost.values) == pytest.approx([10 * need[p - 1] for p in periods])


def test_days_with_weights_have_no_months_even_if_named_by_date(weighted):
    text, tables = read(weighted.folder)
    assert "months" not in tables and "count each day at its weight" in text
    expected = sums(weighted.folder, lambda p: DATES[(p - 1) // 2]["name"], weight_h, 10)
    assert_shows(tables["days"], expected)


def test_duration_curves_weigh_each_period(weighted, monkeypatch):
    monkeypatch.setattr("flexrelay.study.reports.tables._CHUNK_BYTES", 128)
    data = RunData(weighted, Page(None, public=False))
    grids = extremes_of(data)
    flows, voltages = (weighted.private_table("dso", name) for name in ("flows", "voltages"))
    loading = (100 * flows.flow_mw.abs() / flows.limit_mw).groupby(flows.period).max()
    v_pu = voltages.groupby("period").v_pu
    for chart, label, values, sign in (
        (loading_chart, "most loaded line", loading, 1),
        (voltage_chart, "highest voltage", v_pu.max(), 1),
        (voltage_chart, "lowest voltage", v_pu.min(), -1),
    ):
        (axes,) = chart(data, grids).figure.axes
        (curve,) = [x for x in axes.lines if x.get_label() == label]
        hourly = sign * np.sort(np.repeat(sign * values, values.index.map(weight_h)))[::-1]
        ends, levels = curve.get_xydata().T
        assert curve.get_drawstyle() == "steps-pre" and ends[-1] == len(hourly) == 3000
        assert levels[np.searchsorted(ends, np.arange(3000) + 0.5)] == pytest.approx(hourly)


def test_a_run_with_no_days_counts_from_1_january(tmp_path, launcher):
    need = [min(mw, 2.9) for mw in needs(70)]
    need[64:66] = 8, 9
    case = varying(need, count=70, minutes=720).write(tmp_path / "case")
    result = run(case, "exact", launcher=launcher)
    text, tables = read(result.folder)
    assert "counted from 1 January" in text and "Safe in all 840 hours" in text
    expected = sums(result.folder, lambda p: "Jan" if p <= 62 else "Feb", lambda p: 12, 70)
    assert_shows(tables["months"], expected)
    assert "Worst day: day 33, 2 Feb This day costs the most" in text


def test_public_reads_no_private_table_and_bad_ones_are_named(dated, tmp_path):
    folder = shutil.copytree(dated.folder, tmp_path / "copy")
    edit(folder / "dso" / "voltages.csv", "\n2,", "\n33,")
    with pytest.raises(InputError, match=r"voltages\.csv has period 33"):
        report(folder)
    edit(folder / "dso" / "flows.csv", "\n2,", "\ntwo,")
    with pytest.raises(InputError, match=r"flows\.csv: .*Row #4.*two"):
        report(folder)
    text, tables = read(folder, public=True)
    assert "No agent's private folder was read" in text
    assert re.search("No duration curve is drawn: [^.]* --public leaves unread", text)
    assert_shows(tables["months"], dated_sums(dated.folder))


def test_a_comparison_by_month(compared):
    _, tables = read(compared.folder)
    assert "messages" not in tables
    runs = []
    for scheme in ("common", "sequential"):
        result = compared.result(scheme)
        months = dated_sums(result.folder)
        costs = tables["cost by month"][f"{scheme}, €"]
        assert figures(costs) == pytest.approx([*months.cost, months.cost.sum()], abs=0.005)
        assert [cell.startswith("*") for cell in costs[:2]] == list(months.unsafe > 0)
        unsafe = figures(tables["hours unsafe by month"][f"{scheme}, h unsafe"])
        assert unsafe == [*months.unsafe, months.unsafe.sum()]
        assert figures([tables["runs"]["hours unsafe"][scheme]]) == unsafe[-1:]
        runs.append((scheme, Calendar(result._summary.periods).months))
    cost, hours = runs_chart(runs, "month").figure.axes
    assert list(cost.lines[1].get_ydata()) == pytest.approx(list(months.cost))
    assert list(hours.lines[1].get_ydata()) == list(months.unsafe)


def test_a_comparison_has_duration_curves_and_the_worst_day(compared, dated):
    text, tables = read(compared.folder)
    worst = re.search(r"Worst day: (\S+)", read(dated.folder)[0])[1]
    assert f"Worst day under sequential: {worst}" in text and "dso: most loaded line" in text
    runs, loadings = [], []
    for scheme in ("common", "sequential"):
        result = compared.result(scheme)
        day, shown = dated_sums(result.folder, 10).loc[worst], tables["runs on the worst day"]
        row = figures(shown.loc[scheme, ["hours unsafe", "cost €"]])
        assert row == pytest.approx([day.unsafe, day.cost], abs=0.005)
        runs.append((scheme, extremes_of(RunData(result, Page(None, public=False)))))
        flows = result.private_table("dso", "flows")
        loadings.append((100 * flows.flow_mw.abs() / flows.limit_mw).groupby(flows.period).max())
    curves = runs_durations_chart(runs, np.full(32, 6)).figure.axes[0].lines
    for curve, loading in zip(curves[:2], loadings, strict=True):
        assert list(curve.get_ydata()[1:]) == pytest.approx(sorted(loading, reverse=True))
    text, public = read(compared.folder, public=True)
    assert "No agent's private folder was read" in text and "No duration curve" in text
    assert public["cost by month"].equals(tables["cost by month"])


def test_infeasible_days_are_never_a_cost_of_zero(tmp_path, launcher):
    need = needs(32)
    for day in (1, 4, 5, 6, 7):
        need[4 * day + 2] = 99
    case = varying(need, count=4, minutes=360, days=DATES).write(tmp_path / "case")
    result = run(case, "sequential", launcher=launcher)
    text, tables = read(result.folder)
    cleared = dated_sums(result.folder, 10).iloc[[0, 2, 3]]
    assert (
        f"Infeasible on 5 of 8 days. The other 72 hours cost {cleared.cost.sum():,.2f} €, and "
        f"{cleared.unsafe.sum()} of them are unsafe."
    ) in text
    costs = tables["days"]["cost of the hours that cleared €"]
    assert list(costs.index[costs != ""]) == list(cleared.index)
    months = tables["months"]
    assert figures(months["hours infeasible"]) == [24, 96, 120]
    assert months["cost of the hours that cleared €"]["2016-02"] == ""
    calendar = Calendar(result._summary.periods)
    cost, _ = days_chart(calendar, calendar.days[0]).figure.axes
    assert list(np.flatnonzero(~np.isnan(cost.patches[0].get_data().values))) == [0, 2, 3]
    assert len(cost.collections[0].get_paths()) == 5
    (bar,) = months_chart(calendar).figure.axes[0].patches
    assert bar.get_hatch() and bar.get_height() == pytest.approx(cleared.cost.sum())
    data = RunData(result, Page(None, public=False))
    assert loading_chart(data, extremes_of(data)).figure.axes[0].lines[0].get_xdata()[-1] == 72
    assert flexrelay("audit", result.folder).status == 0
    assert "4 periods from 5" in flexrelay("trace", result.folder, "--day", "2016-01-29").out


def test_a_day_that_cleared_in_part(tmp_path, launcher):
    case = varying([4, 1, 99, 1], count=4, minutes=360).write(tmp_path / "case")
    result = run(case, "sequential", piece=2, launcher=launcher)
    assert "The other 12 hours cost 300.00 €, and 6 of them" in read(result.folder)[0]
    day = RunData(result, Page(None, public=False), range(1, 5))
    for axes, known in zip(timeline_chart(day).figure.axes, ([40, 10], [4, 1]), strict=False):
        values = axes.patches[0].get_data().values
        assert list(values) == pytest.approx([*known, np.nan, np.nan], nan_ok=True)


def test_a_run_that_ends_early_beside_one_that_does_not(tmp_path, launcher):
    """On the third day, `fragmented` cannot reach the DSO's bid, and the TSO's own falls short."""
    need = [1.0] * 32
    need[9] = 10
    spec = varying(need, count=4, minutes=360, days=DATES, carry_charge=True)
    spec.tables["pool/assets.csv"] = [asset("battery", 0.1, 500, energy_mwh=1, down_price=-500)]
    case = spec.write(tmp_path / "case")
    both = compare(case, schemes=["fragmented"], out=tmp_path / "both", launcher=launcher)
    text, _ = read(both.result("fragmented").folder)
    assert "Infeasible on 2016-01-30, which ends the run." in text
    _, tables = read(both.folder)
    assert list(tables["cost by month"]["fragmented, €"]) == ["infeasible", "not run", "infeasible"]
    assert figures(tables["runs"]["hours run"])[0] == 192 > figures(tables["runs"]["hours run"])[1]


@pytest.mark.parametrize("days", [DATES, []], ids=["long", "short"])
def test_the_worst_loading_after_an_outage(days, tmp_path, launcher, monkeypatch):
    """With the strong circuit out, the weak one carries all that the cheap bid sends up."""
    monkeypatch.setattr("flexrelay.study.reports.tables._CHUNK_BYTES", 256)
    need = needs(32 if days else 4)
    need[2] = 4.8
    spec = varying(need, count=4, minutes=360, days=days)
    grid = spec.grids["dso"] | {"grid_model": "dc", "security": "n-1"}
    grid["lines"] = [*grid["lines"], line("root", "end", 20)]
    grid["lines"][0] |= {"emergency_limit_mw": 2.5}
    spec.grids["dso"] = grid
    result = run(spec.write(tmp_path / "case"), "sequential", launcher=launcher)
    text, tables = read(result.folder)
    lost = "line root-end (circuit 2)"
    assert f"after an outage is 152.0 %: in dso, line root-end with {lost} out." in text
    assert list(tables["outages"].iloc[0]) == [
        "line root-end",
        lost,
        "3",
        "3.800",
        "2.500",
        "152.0",
    ]
    assert list(tables["skipped outages"].iloc[:, 0]) == ["line root-NA"]
    assert set(tables["limits"]["with this line out"]) == {lost}
    assert re.search(r"out, line root-end is at 1\d\d\.\d %", text) and "Layer 3 repair" not in text
    if days:
        (limit,) = tables["limits by hours"].to_dict("records")
        assert limit["with this line out"] == lost
        assert float(limit["hours broken"]) == 6 * sum(mw > 3.5 for mw in need)
        assert list(tables["extremes"].loc["dso"]) == ["95.0", "152.0"]
    text, tables = read(result.folder, public=True)
    assert f"with {lost} out, is 1.3 MW over" in text and "outages" not in tables


@pytest.mark.parametrize("command", ["report", "audit", "trace"])
def test_an_unfinished_run_says_so(command, dated, tmp_path):
    folder = shutil.copytree(dated.folder, tmp_path / "copy")
    (folder / "result.json").rename(folder / "pieces.jsonl")
    done = flexrelay(command, folder)
    if command == "trace":
        assert done.status == 0 and "has not finished" in done.out
    else:
        assert done.status == 2 and "under way or was cut short" in " ".join(done.err.split())
