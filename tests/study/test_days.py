"""Days with batteries, as a user runs, audits, draws and sweeps them."""

import shutil

import pytest
from commands import flexrelay
from systems import RESERVES, asset, bid, day

from flexrelay.scenarios.format.locate import locate
from flexrelay.study import InputError, compare, report, run, sweep
from flexrelay.study.reports.convergence import convergence_chart
from flexrelay.study.reports.page import Page
from flexrelay.study.reports.run_data import RunData
from flexrelay.study.reports.timeline import timeline_chart


@pytest.fixture(scope="module")
def exact(launcher):
    return run("batteries", "exact", launcher=launcher)


@pytest.fixture
def small(tmp_path):
    battery = asset("battery", 1, 4, energy_mwh=2, initial_mwh=1, final_mwh=1)
    return day([2, -2], battery).write(tmp_path / "small")


def test_the_bounds_are_in_the_results_unit(exact):
    last = exact.history.iloc[-1]
    assert last.lower_bound <= exact.total_cost <= last.upper_bound + 1e-6
    assert last.upper_bound - last.lower_bound <= 1e-3 * exact.total_cost


def test_the_audit_counts_plans_and_every_agent_replays(exact, launcher):
    told = exact.disclosure.query("sender == 'dso1' and receiver == 'tso'").set_index("kind")
    asked = exact.messages.query("type == 'Tariffs' and receiver == 'dso1'")
    assert told["count"]["plans"] == sum(len(body[0]["questions"]) for body in asked.body)
    assert told["count"]["curve points"] > 0 and exact.recovery.prices_recovered.sum() > 0
    assert flexrelay("replay", exact.folder, launcher=launcher).out.count(": same") == 6


def test_the_report_draws_the_day(exact):
    data = RunData(exact, Page(None, public=False))
    *_, flow, price, charge = timeline_chart(data).figure.axes
    stored = exact.private_table("fsp1", "assets").groupby("period").energy_left_mwh.sum()
    drawn = {patch.get_label(): list(patch.get_data().values) for patch in charge.patches}
    assert drawn["fsp1"] == pytest.approx(list(stored))
    assert len(flow.patches) == len(price.patches) == 2
    (bounds,) = convergence_chart(data).figure.axes
    assert list(bounds.lines[1].get_ydata()) == list(exact.history.lower_bound)
    assert "charge" not in timeline_chart(RunData(exact, Page(None, public=True))).caption


@pytest.mark.parametrize(
    ("linked", "unit", "hours"), [(True, "€, times the day's weight", 1), (False, "€/h", 2 * 7)]
)
def test_the_convergence_plot_names_its_unit(linked, unit, hours, tmp_path, launcher):
    own = asset("demand", 1, 4, **({"energy_mwh": 1} if linked else {}))
    bids = [*RESERVES, bid("dear", "dso", "end", "up", 5, 150)]
    spec = day([2, 2], own, bids=bids, days=[{"name": "winter", "weight": 7}])
    result = run(spec.write(tmp_path / "case"), "benders", launcher=launcher)
    (axes,) = convergence_chart(RunData(result, Page(None, public=False))).figure.axes
    assert axes.get_ylabel() == f"cost ({unit})"
    assert hours * axes.lines[0].get_ydata()[-1] == pytest.approx(result.total_cost)


def test_one_iteration_draws_no_convergence(small, launcher):
    result = run(small, "exact", launcher=launcher)
    assert len(result.history) == 1 and "Convergence" not in report(result.folder).read_text()


def test_one_by_one_is_measured_against_the_day(small, launcher):
    table = compare(small, schemes="exact", one_by_one=True, launcher=launcher).table
    assert list(table.label) == ["", "one-by-one"] and list(table.one_by_one) == [False, True]
    assert list(table.total_cost) == pytest.approx([208, 304])


def test_the_usual_comparison_keeps_benders_brief_over_a_day(small, launcher):
    assert compare(small, launcher=launcher).result("benders").options["max_iterations"] == 20


def test_a_factor_on_batteries_leaves_the_other_bids(small):
    factor = {"name": "size", "on": "volume", "kind": "battery", "values": [0, 1, 2]}
    study = {"grid": {"case": str(small), "scheme": "exact"}, "factors": [factor]}
    table = sweep(study, workers=1).table.query("scheme == 'exact'")
    assert list(table.total_cost) == pytest.approx([400, 208, 16])
    with pytest.raises(InputError, match='unknown kind of asset "batery"'):
        sweep(study | {"factors": [factor | {"kind": "batery"}]})


def test_no_folder_at_hand_stands_in_for_a_studys_bundled_case(tmp_path, monkeypatch):
    (tmp_path / "studies").mkdir()
    study = tmp_path / "studies" / "mine.toml"
    study.write_text('format = 1\nname = "mine"\n[[grid]]\ncase = "pjm5"\nscheme = "common"\n')
    shutil.copytree(locate("bus42"), tmp_path / "pjm5")
    monkeypatch.chdir(tmp_path)
    assert list(sweep(study, workers=1).table.total_cost) == pytest.approx([15108.45], abs=0.01)
