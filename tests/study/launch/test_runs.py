"""Runs with real processes, through the Python API."""

import gc
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from commands import edit
from harness import play
from systems import ONE_PERIOD, bid, feeders, random_system
from systems_mixed import negative_day

from flexrelay.protocols.catalogue import built_in
from flexrelay.study import Comparison, InputError, Launcher, Result, compare, run

PUBLISHED = {"pjm5": 15108.45, "bus102": 416.25, "bus102-congested": 876.65}


@pytest.mark.parametrize("scheme", built_in())
def test_every_scheme_gives_the_harness_result(launcher, scheme):
    result, played = run("forwarding-c", scheme, launcher=launcher), play("forwarding-c", scheme)
    assert (result.status, result.total_cost) == (played.status, played.cost)
    assert result.communication["bytes"] == played.summary.communication.bytes
    paid = result.activations.eval("mw * price * (2 * (direction == 'up') - 1)").sum()
    assert paid == pytest.approx(result.total_cost)
    assert result.operators.net_cost.sum() == pytest.approx(result.total_cost)


@pytest.mark.parametrize("case", ONE_PERIOD)
@pytest.mark.slow
def test_every_case_runs_and_exact_equals_common(launcher, case):
    common, exact = (run(case, scheme, launcher=launcher) for scheme in ("common", "exact"))
    assert exact.total_cost == pytest.approx(common.total_cost, abs=1e-5)
    assert exact.communication["rounds"] == 2
    if case in PUBLISHED:
        assert round(common.total_cost, 2) == PUBLISHED[case]


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.slow
def test_each_agent_has_a_process_of_its_own(method):
    with Launcher(method) as launcher:
        stored = run("pjm5", "exact", launcher=launcher).to_dict()
    assert set(stored["processes"]) == {"broker", "tso", "dso1", "fsp-tso", "fsp-dso1"}
    assert len({os.getpid(), *stored["processes"].values()}) == 6
    assert round(stored["total_cost"], 2) == PUBLISHED["pjm5"]


def test_a_run_folder_holds_the_documented_files(launcher, tmp_path):
    result = run("bus102", "envelope", out=tmp_path / "run", launcher=launcher)
    stored = json.loads((tmp_path / "run" / "result.json").read_text())
    assert (stored["format"], stored["options"]["pricing"]) == (1, "none")
    assert list(result.activations)[:8] == [
        *("period", "bid", "fsp", "operator", "layer", "direction", "mw", "price")
    ]
    assert list(result.messages) == ["seq", "round", "sender", "receiver", "type", "bytes", "body"]
    assert result.messages.bytes.sum() == stored["communication"]["bytes"]
    assert len(result.messages) == stored["communication"]["messages"]
    assert result.private_table("dso1", "voltages").v_pu.between(0.9, 1.1).all()
    assert Result(tmp_path / "run").to_dict() == stored


def test_a_run_never_overwrites_an_earlier_one(launcher, tmp_path):
    run("pjm5", "exact", out=tmp_path, launcher=launcher)
    with pytest.raises(InputError, match="not empty"):
        run("pjm5", "fragmented", out=tmp_path, launcher=launcher)
    assert Result(tmp_path).scheme == "exact"


def test_a_result_of_a_later_format_is_refused(launcher, tmp_path):
    run("pjm5", "exact", out=tmp_path, launcher=launcher)
    edit(tmp_path / "result.json", '"format": 1', '"format": 99')
    with pytest.raises(InputError, match="has format 99"):
        Result(tmp_path)


def test_temporary_files_last_as_long_as_the_result(launcher):
    result = compare("pjm5", schemes=["exact"], launcher=launcher).result("exact")
    gc.collect()
    folder = result.folder
    assert len(result.activations)
    del result
    gc.collect()
    assert not folder.exists()


def test_names_stay_text(launcher, pjm5):
    path = pjm5 / "fsp-dso1" / "bids.csv"
    header, *rows = path.read_text().splitlines()
    renamed = [f"=1+{i}," + row.partition(",")[2] for i, row in enumerate(rows)]
    path.write_text("\n".join([header, *renamed]))
    result = run(pjm5, "common", launcher=launcher)
    assert ",'=1+" in (result.folder / "activations.csv").read_text()
    assert result.activations.query("fsp == 'fsp-dso1'").bid.str.startswith("=1+").all()


def test_two_runs_at_once_do_not_collide():
    with ThreadPoolExecutor() as pool:
        results = list(pool.map(run, PUBLISHED, ["exact"] * 3))
    assert [round(result.total_cost, 2) for result in results] == list(PUBLISHED.values())


def test_a_script_needs_no_main_guard_and_may_sit_beside_an_agents_py(tmp_path):
    (tmp_path / "agents.py").write_text("raise SystemExit('the wrong agents.py')")
    (tmp_path / "study.py").write_text(
        "import asyncio\n"
        "from flexrelay.study import run\n"
        "print(run('pjm5', 'exact').status)\n"
        "async def notebook_cell():\n"
        "    print(run('pjm5', 'common').status)\n"
        "asyncio.run(notebook_cell())\n"
    )
    done = subprocess.run(
        [sys.executable, "study.py"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.stdout, done.stderr) == ("safe\nsafe\n", "")


def test_a_comparison_measures_each_run_against_common(launcher, tmp_path):
    schemes = ["sequential", ("aggregation", {"step": [1.3, 0.5]})]
    compare("forwarding-b", schemes=schemes, pricing="midpoint", out=tmp_path, launcher=launcher)
    comparison = Comparison(tmp_path)
    table = comparison.table
    assert list(table.label) == ["", "midpoint", "step 1.3", "step 0.5"]
    assert table.inefficiency[2] == pytest.approx(680.4803 / 626.713 - 1, abs=1e-6)
    assert table.total_cost[1] < table.total_cost[0] and table.inefficiency.isna()[1]
    assert comparison.result("aggregation", step=0.5).total_cost == table.total_cost[3]
    assert len(comparison.results) == 4


def test_a_comparison_refuses_an_option_that_no_scheme_takes():
    with pytest.raises(InputError, match="--step has no meaning for these schemes"):
        compare("pjm5", schemes=["filtering"], step=0.5)


def test_a_comparison_keeps_a_row_for_a_scheme_that_cannot_take_the_bids(launcher, tmp_path):
    case = random_system(0, minimums=True).write(tmp_path / "case")
    table = compare(case, schemes=["benders", "aggregation"], launcher=launcher).table
    assert list(table.status) == ["safe", "unsupported", "safe"]
    assert "use --scheme exact" in table.note[1]


def test_each_run_is_measured_against_the_common_market_with_its_rules(launcher, tmp_path):
    bids = [bid("small", "dso", "end", "up", 1, 10), bid("large", "tso", "t", "up", 5, 50)]
    case = feeders(1, bids).write(tmp_path / "case")
    table = compare(
        case, schemes=["idealized", "exact"], entry_threshold=2, launcher=launcher
    ).table
    assert list(table.scheme) == ["common", "common", "idealized", "exact"]
    assert (list(table.total_cost), list(table.inefficiency)) == ([50, 10, 50, 10], [0] * 4)


def test_nothing_is_measured_against_an_unsafe_benchmark(launcher, tmp_path):
    case = feeders(2, [bid("scarce", "tso", "t", "up", 1, 10)]).write(tmp_path / "case")
    table = compare(case, schemes=["multilevel"], non_served_price=50, launcher=launcher).table
    assert list(table.non_served_mwh) == [1, 1] and table.inefficiency.isna().all()


def test_a_long_search_shows_its_bounds_as_it_goes(launcher, tmp_path):
    said, case = [], negative_day(1).write(tmp_path / "case")
    slow = {"latency": 150, "max_iterations": 4, "progress": lambda *told: said.append(told[2])}
    result = run(case, "exact", launcher=launcher, out=tmp_path / "run", **slow)
    rows = json.loads((tmp_path / "run" / "result.json").read_text())["history"]
    lines = {
        f"clearing; iteration {i}, best cost {row['upper_bound']:,.2f} €, "
        f"bound {row['lower_bound']:,.2f} €"
        for i, row in enumerate(rows, 1)
    }
    shown = {line for line in said if "iteration" in line}
    assert shown and shown <= lines and not list(tmp_path.glob("run/*/search.txt"))
    cost, gap = result.total_cost, result.extra_cost_bound
    assert (
        f"The common market costs at least {cost - gap:,.2f} €, so the gap to the optimum is at "
        f"most {gap:,.2f} €, or {100 * gap / cost:.2f} %"
    ) in " ".join(str(result).split())
