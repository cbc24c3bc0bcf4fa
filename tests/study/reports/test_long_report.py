"""The page of a long run, against plain pandas sums of the run's own tables."""

import html
import random
import re
import shutil
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from commands import edit
from systems import bid, feeders, line, profiles

from flexrelay.study import InputError, compare, report, run
from flexrelay.study.reports.durations import extremes_of, loading_chart, voltage_chart
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.run_data import RunData
from flexrelay.study.reports.seasons import days_chart, months_chart, runs_chart
from flexrelay.study.reports.timeline import timeline_chart
from flexrelay.study.results.calendar import Calendar

DATES = [{"name": str(date(2016, 1, 28) + timedelta(i)), "weight": 1} for i in range(8)]


def varying(needs_mw, **periods):
    """`sequential` buys the DSO's cheap bid first, which overloads its line beyond 3 MW."""
    bids = [bid("cheap", "dso", "end", "up", 5, 10), bid("dear", "tso", "t", "up", 9, 100)]
    spec = feeders(0, bids)
    spec.grids["tso"]["buses"][0] |= {"imbalance_mw": 1, "imbalance_profile": "need"}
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
    days = pd.DataFrame({"unsafe": need > 3, "need": need}).groupby(need.index // 4)
    worst = days.agg({"unsafe": "sum", "need": "max"}).sort_values(["unsafe", "need"]).index[-1]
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
    assert "Worst day: day 33, 2 Feb It costs the most" in text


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
