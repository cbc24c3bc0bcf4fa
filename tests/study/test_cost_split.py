"""The split of a cost into balancing, losses and congestion, and all that shows it."""

import copy
import json
import math
import os
import shutil

import pytest
from commands import edit, flexrelay
from reference import common_cost
from systems import bid, exact_but, feeders, line, random_system
from systems_ac import random_ac_system
from systems_outages import secured
from systems_uncertain import park

from flexrelay.market.errors import RunError, WriteError
from flexrelay.study import Comparison, InputError, Result, compare, report, run, sweep
from flexrelay.study.launch import references
from flexrelay.study.reports import building
from flexrelay.study.reports.cost_split import _chart, add_cost_split
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.run_data import RunData
from flexrelay.study.results import cost_split
from flexrelay.study.results.cost_split import SPLIT_FILE, Parts

PARTS = ["balancing", "losses", "congestion"]
# The TSO lacks 5 MW. The line lets 3 of the DSO's cheap 5 MW through, so 230 € in place of 50 €.
BIDS = [bid("cheap", "dso", "end", "up", 5, 10), bid("dear", "tso", "t", "up", 9, 100)]


@pytest.fixture
def case(tmp_path):
    return feeders(5, BIDS).write(tmp_path / "case")


@pytest.fixture
def split(tmp_path, launcher):
    def of(spec, scheme="common", **options):
        folder = spec.write(tmp_path / "split")
        return run(folder, scheme, launcher=launcher, cost_split=True, **options).cost_split

    return of


def whole(table):
    return table.loc["all", [*PARTS, "total"]].tolist()


def assert_sums(table):
    assert table[PARTS].sum(axis=1).tolist() == pytest.approx(table.total.tolist(), abs=1e-6)
    figures = table[[*PARTS, "total"]]
    assert figures.drop("all").sum().tolist() == pytest.approx(whole(table), abs=1e-5)


def by_hand(spec):
    """With limits too wide to bind."""
    spec = copy.deepcopy(spec)
    for grid in spec.grids.values():
        for row in grid["lines"]:
            for key in [key for key in row if "limit" in key or "angle" in key]:
                del row[key]
            row["limit_mw"] = None
        for row in grid["buses"]:
            row |= {"v_min_pu": 0.5, "v_max_pu": 1.5}
    for at in spec.interfaces:
        at |= {"min_mw": -5000, "max_mw": 5000}
    return spec


def section(*results, public=False):
    page = Page(None, public)
    add_cost_split(page, [(own.scheme, RunData(own, page)) for own in results])
    assert not page.private_read
    return page.html()


def test_each_operator_has_the_parts_of_what_it_pays(split):
    table = split(feeders(5, BIDS), "exact")
    assert table[[*PARTS, "total"]].T.to_dict("list") == {
        "all": [50, 0, 180, 230],
        "tso": [0, 0, 200, 200],
        "dso": [50, 0, -20, 30],
    }


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", ["radial", "voltage", "n-1"])
def test_balancing_is_what_another_solver_pays_with_no_limits(kind, seed, split):
    spec = (
        secured(random_system(seed, "meshed"), seed) if kind == "n-1" else random_system(seed, kind)
    )
    table = split(spec, "exact")
    free, limited = common_cost(by_hand(spec)), common_cost(spec)
    assert whole(table) == pytest.approx([free, 0, limited - free, limited], abs=1e-4)
    assert_sums(table)


@pytest.mark.parametrize(
    ("scheme", "options"),
    [
        ("filtering", {"pricing": "midpoint"}),
        ("aggregation", {"step": 0.3}),
        ("fragmented", {"settlement": "cleared", "strategy": "markup:20"}),
    ],
)
def test_a_scheme_is_measured_against_itself(scheme, options, split, tmp_path, launcher):
    spec = random_system(3)
    wide = by_hand(spec)
    for at, stated in zip(wide.interfaces, spec.interfaces, strict=True):
        at["min_mw"] = stated["min_mw"] - 3000
    free = run(wide.write(tmp_path / "wide"), scheme, launcher=launcher, **options)
    table = split(spec, scheme, **options)
    assert table.balancing["all"] == pytest.approx(free.total_cost)
    assert_sums(table)


def test_an_interface_is_a_limit(split):
    spec = feeders(5, BIDS, limit_mw=None)
    spec.interfaces[0]["min_mw"] = -2
    assert whole(split(spec)) == [50, 0, 180, 230]


def test_a_margin_is_congestion_and_real_time_is_cleared_again(split, tmp_path, launcher):
    options = {"risk": 0.05, "real_time": True}
    free = run(by_hand(park(9)).write(tmp_path / "wide"), "exact", launcher=launcher, **options)
    table = split(park(9), "exact", samples=10, **options)
    assert free.total_cost and table.balancing["all"] == pytest.approx(free.total_cost)
    assert table.congestion["all"] > 0
    assert_sums(table)


def test_losses_are_what_a_power_flow_by_hand_gives(split):
    spec = feeders(5, BIDS[1:], load_mw=10, limit_mw=None)
    spec.grids["dso"] |= {"grid_model": "ac", "lines": [line("root", "end", x_pu=0, r_pu=0.1)]}
    v_pu = (1 + math.sqrt(1 - 4 * 0.1 * 0.1)) / 2
    losses_mw = 10 / v_pu - 10
    assert whole(split(spec))[:3] == pytest.approx([500, 100 * losses_mw, 0], abs=0.01)


def test_a_tap_still_holds_its_own_bus_where_no_other_voltage_is_limited(split):
    """The tap could go to 1.25 p.u., and the losses that this saves are no congestion."""
    spec = feeders(5, BIDS[1:], load_mw=10, limit_mw=None)
    tap = line("root", "bar", x_pu=0.01, ratio_min=0.8, ratio_max=1.2)
    spec.grids["dso"] |= {"grid_model": "ac", "lines": [tap, line("bar", "end", r_pu=0.2)]}
    spec.grids["dso"]["buses"].append({"bus": "bar"})
    table = split(spec)
    assert table.losses["all"] > 10 and table.congestion["all"] == pytest.approx(0, abs=0.01)


def test_an_ac_feeder_agrees_with_its_tables_edited_by_hand(split, tmp_path, launcher):
    spec = random_ac_system(1, "radial")
    free = run(by_hand(spec).write(tmp_path / "wide"), "exact", launcher=launcher).total_cost
    table = split(spec, "exact")
    assert table.total["all"] - table.congestion["all"] == pytest.approx(free, rel=1e-4)
    assert table.losses["all"] and table.congestion["all"] > 0
    assert_sums(table)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["common", "envelope"])
def test_grids_that_are_solved_together_are_split_too(scheme, launcher):
    table = run("three-levels", scheme, launcher=launcher, cost_split=True).cost_split
    assert (table.loc["all", PARTS] > 100).all() and not table.note["all"]
    assert_sums(table)


def test_losses_stay_with_balancing_if_no_market_clears_without_them(split):
    """The TSO's surplus is less than the losses, and nobody can go down."""
    spec = feeders(-0.05, BIDS[1:], load_mw=10, limit_mw=None)
    spec.grids["dso"] |= {"grid_model": "ac", "lines": [line("root", "end", r_pu=0.1)]}
    row = split(spec).loc["all"]
    assert math.isnan(row.balancing) and math.isnan(row.losses)
    assert row.congestion == pytest.approx(0, abs=0.01) and row.total > 0
    assert "no limits and no losses is infeasible" in row.note


def test_a_reference_that_is_infeasible_gives_its_reason(split):
    """With no limit the DSO takes all of a bid that pays, and the TSO cannot make up for it."""
    bids = [bid("pays", "dso", "end", "down", 5, 10), bid("dear", "tso", "t", "up", 2, 100)]
    row = split(feeders(0, bids), "fragmented").loc["all"]
    assert math.isnan(row.congestion) and "the market with no limits is infeasible" in row.note


def test_a_limit_that_keeps_a_scheme_from_a_bad_trade_is_explained(split):
    row = split(feeders(0, [bid("pays", "dso", "end", "down", 5, 10), BIDS[1]]), "fragmented")
    assert whole(row) == [450, 0, -360, 90] and "below zero" in row.note["all"]


@pytest.mark.parametrize(
    ("scheme", "shortage_mw", "options", "congestion", "note"),
    [
        ("sequential", 5, {}, 0, "left limits broken"),
        ("exact", 50, {}, math.nan, "the run is infeasible"),
        ("exact", 5, {"deadline": 60, "clock": "simulated", "latency": 10}, 180, ""),
        ("exact", 5, {"deadline": 1, "clock": "simulated", "absent": "dso"}, math.nan, "lateness"),
    ],
)
def test_a_figure_or_a_reason(scheme, shortage_mw, options, congestion, note, split):
    row = split(feeders(shortage_mw, BIDS), scheme, **options).loc["all"]
    assert row.congestion == pytest.approx(congestion, nan_ok=True)
    assert note in row.note and bool(note) == bool(row.note)


def test_the_references_clear_once_and_only_on_demand(case, launcher, tmp_path, monkeypatch):
    played, carry_out = [], references.carry_out

    def counted(plan, folder, _, *more):
        played.append(plan.reference)
        return carry_out(plan, folder, launcher._handle, *more)

    monkeypatch.setattr(references, "carry_out", counted)
    result = run(case, "exact", out=tmp_path / "out", launcher=launcher)
    assert not played and "congestion" not in result._repr_html_()
    assert result.cost_split.congestion["all"] == 180
    shutil.rmtree(case)
    again = Result(tmp_path / "out")
    assert again.cost_split.equals(result.cost_split) and "180.00" in again._repr_html_()
    assert played == ["unlimited"]


def test_an_edited_scenario_gives_no_figure_until_it_is_as_it_was(case, launcher):
    result = run(case, "exact", launcher=launcher)
    read = (bids := case / "fsp" / "bids.csv").read_bytes()
    edit(bids, "100", "900")
    assert "is not the scenario as this run read it" in result.cost_split.note["all"]
    bids.write_bytes(read)
    assert references.split_of(Result(result.folder), launcher._handle).whole.congestion == 180


def test_a_failure_is_told_and_not_kept(case, launcher, monkeypatch):
    def fail(*_):
        raise RunError("no luck")

    monkeypatch.setattr(references, "carry_out", fail)
    result = run(case, "exact", launcher=launcher, cost_split=True)
    assert "could not be cleared: no luck" in result.cost_split.note["all"]
    assert not (result.folder / SPLIT_FILE).exists()
    (result.folder / SPLIT_FILE).write_text("{")
    assert "remove that file" in Result(result.folder).cost_split.note["all"]


def test_the_terminal_shows_the_split_or_how_to_get_it(case, launcher, tmp_path):
    def printed(out, *more, on=case):
        done = flexrelay(
            "run", on, "-s", "exact", "--out", tmp_path / out, *more, launcher=launcher
        )
        return " ".join(done.out.split())

    assert "add --cost-split" in printed("a")
    text = printed("b", "--cost-split")
    assert "all 50.00 180.00 230.00" in text and "add --cost-split" not in text
    told = json.loads(printed("c", "--cost-split", "--json"))
    assert told.pop("cost_split")["whole"]["congestion"] == 180
    assert told == Result(tmp_path / "c").to_dict()
    plate = feeders(5, BIDS[1:], names=()).write(tmp_path / "plate")
    assert "--cost-split" not in printed("d", on=plate)


def test_a_comparison_has_each_extra_cost_and_each_split(case, launcher, tmp_path):
    schemes = ("-s", "fragmented", "-s", "sequential", "--cost-split")
    done = flexrelay("compare", case, *schemes, "--out", tmp_path / "out", launcher=launcher)
    text, compared = " ".join(done.out.split()), Comparison(tmp_path / "out")
    assert "fragmented safe 500.00 117.39 270.00" in text and "common 50.00 180.00 230.00" in text
    assert "Under sequential, the run left limits broken" in text
    assert compared.table.extra_cost.tolist() == pytest.approx([0, 270, math.nan], nan_ok=True)
    assert "extra_cost" in (tmp_path / "out" / "comparison.csv").read_text("utf-8")
    totals = compared.cost_split.query("operator == 'all'").set_index("scheme")
    assert totals.congestion.to_dict() == {"common": 180, "fragmented": 0, "sequential": 0}
    page = section(*compared.results)
    assert "from 0.00 € under fragmented to 180.00 € under common" in page
    page = section(compared.result("common"), compared.result("sequential"))
    assert "Congestion cost 180.00 € under common." in page and "sequential, unsafe" in page


def test_an_extra_cost_needs_no_benchmark_that_costs_something(tmp_path, launcher):
    bids = [bid("free", "dso", "end", "up", 5, 0), BIDS[1]]
    case = feeders(3, bids).write(tmp_path / "case")
    compared = compare(case, schemes="fragmented", launcher=launcher).table
    swept = sweep({"grid": {"case": str(case), "scheme": "fragmented"}}, workers=1).table
    for table in (compared, swept):
        row = table.set_index("scheme").loc["fragmented"]
        assert row.extra_cost == 300 and row.isna().inefficiency


def test_a_report_splits_a_quick_run_by_itself(case, launcher, monkeypatch):
    result = run(case, "exact", launcher=launcher)
    report(result.folder, launcher=launcher)
    assert "Use flexrelay report --cost-split." in section(result)
    monkeypatch.setattr(building, "QUICK_S", math.inf)
    report(result.folder, launcher=launcher, public=True)
    report(result.folder, launcher=launcher, cost_split=False)
    assert "once without --public" in section(result, public=True)
    with pytest.raises(InputError, match="which --public forbids"):
        report(result.folder, public=True, cost_split=True)
    report(result.folder, launcher=launcher)
    assert "Congestion cost 180.00 €" in section(result, public=True)


def test_a_report_runs_a_plugin_only_if_it_is_asked_to(case, launcher, tmp_path, monkeypatch):
    monkeypatch.setattr(building, "QUICK_S", math.inf)
    result = run(case, plugin := exact_but(tmp_path / "mine.py"), launcher=launcher)
    assert "report --cost-split" in section(result)
    os.utime(plugin, (later := os.path.getmtime(result.folder / "result.json") + 5, later))
    assert "has changed or gone since the run" in section(result)
    os.utime(plugin, (0, 0))
    assert flexrelay("report", result.folder, "--cost-split", launcher=launcher).status == 0
    assert "Congestion cost 180.00 €" in section(result)


def test_a_folder_that_cannot_keep_the_split_still_gives_it(case, launcher, monkeypatch):
    def refuse(*_):
        raise WriteError("read-only")

    monkeypatch.setattr(cost_split, "write_stored", refuse)
    result = run(case, "exact", launcher=launcher, cost_split=True)
    assert result.cost_split.congestion["all"] == 180
    assert not (result.folder / SPLIT_FILE).exists()


def test_the_chart_stacks_costs_and_earnings_apart_and_needs_something_to_say():
    rows = [("tso", Parts(5, 2, 200, 207)), ("dso", Parts(50, 0, -20, 30))]
    (axes,) = _chart(rows, "operators").figure.axes
    congestion = axes.containers[-1]
    assert [(bar.get_x(), bar.get_width()) for bar in congestion] == [(7, 200), (0, -20)]
    assert _chart([rows[0], ("dso", Parts(0, 0, 1, 1))], "operators") is None
