"""A comparison that is cut short: what it keeps, its report, and how it goes on."""

import os
import shutil
import signal

import pandas as pd
import pytest
from commands import edit, finish, flexrelay, heed_ctrl_c, start, wait_for
from systems import asset, day, exact_but

from flexrelay.study import Comparison, InputError, RunError, compare, report, run
from flexrelay.study.comparisons.agenda import agenda_of

SCHEMES = ["fragmented", "aggregation", "exact"]


def stop_before(count):
    def progress(done, *_):
        if done == count:
            raise KeyboardInterrupt

    return progress


def cut_short(count, *cases, **options):
    with pytest.raises(KeyboardInterrupt):
        compare(*cases, progress=stop_before(count), **options)


def files(folder):
    return sorted(path.relative_to(folder) for path in folder.rglob("*"))


@pytest.mark.parametrize("count", [0, 2])
def test_what_is_done_is_reported_and_not_run_again(count, launcher, tmp_path):
    same = {"schemes": SCHEMES, "launcher": launcher, "out": tmp_path / "out"}
    cut_short(count, "pjm5", **same)
    part = Comparison(same["out"])
    assert (part.missing, len(part.table)) == (4 - count, count)
    assert len(pd.read_csv(same["out"] / "comparison.csv")) == count
    assert f"{4 - count} not run yet" in repr(part)
    page = report(same["out"])
    assert f"{4 - count} not run yet" in page.read_text("utf-8")
    page.unlink()
    for before in same["out"].glob("*/*/before"):
        shutil.rmtree(before)
    (begun := same["out"] / "pjm5" / "aggregation").mkdir(parents=True)
    (begun / "messages.jsonl").write_text('{"seq": 1, "sen')
    resumed, whole = compare("pjm5", **same), compare("pjm5", schemes=SCHEMES, launcher=launcher)
    assert [*resumed.table.market_s[:count]] == [*part.table.market_s]
    ours, theirs = (each.table.drop(columns="market_s") for each in (resumed, whole))
    assert ours.equals(theirs) and files(resumed.folder) == files(whole.folder)
    assert not resumed.missing
    with pytest.raises(InputError, match="never overwritten"):
        compare("pjm5", **same)


def test_only_the_same_comparison_resumes(pjm5, launcher, tmp_path):
    same = {"schemes": SCHEMES, "launcher": launcher, "out": tmp_path / "out"}
    cut_short(1, pjm5, **same)
    for other in ({"step": 0.5}, {"schemes": SCHEMES[:2]}, {"schemes": SCHEMES[::-1]}):
        with pytest.raises(InputError, match="unfinished comparison of other data, options"):
            compare(pjm5, **same | other)
    edit(pjm5 / "fsp-dso1" / "bids.csv", "\n", "\n\n")
    with pytest.raises(InputError, match="unfinished comparison of other data"):
        compare(pjm5, **same)
    assert len(Comparison(same["out"]).table) == 1


def test_a_long_run_goes_on_from_its_last_day(launcher, tmp_path):
    days = [{"name": f"day {i}", "weight": 1} for i in range(6)]
    case = day([1, 2] * 6, count=2, days=days).write(tmp_path / "case")
    same = {"launcher": launcher, "latency": 15}
    cut_short(1, case, schemes="exact", out=tmp_path / "out", **same)
    folder = tmp_path / "out" / Comparison(tmp_path / "out").table.case[0] / "exact-latency-15"

    def after_two_days(done, *_):
        if done >= 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(case, "exact", out=folder, progress=after_two_days, **same)
    (folder / "kept").touch()
    resumed = compare(case, schemes="exact", out=tmp_path / "out", **same)
    assert resumed.result("exact").folder == folder and (folder / "kept").exists()
    assert [*resumed.table.total_cost] == pytest.approx([6 * 300] * 2)


def test_a_failed_run_is_tried_again(launcher, tmp_path):
    same = {"schemes": [exact_but(tmp_path / "crash.py", dso="1 / 0"), "exact"]}
    same |= {"launcher": launcher, "out": tmp_path / "out"}
    cut_short(2, "pjm5", **same)
    told = []
    with pytest.raises(RunError, match="ZeroDivisionError"):
        compare("pjm5", progress=lambda done, *_: told.append(done), **same)
    assert told == [1, 2]
    assert [*Comparison(same["out"]).table.status] == ["safe", "failed", "safe"]


def test_the_usual_schemes_run_quickest_first_and_keep_their_places(launcher, tmp_path):
    def order(*cases, schemes=None):
        return [entry.variant.scheme for entry in agenda_of(cases, schemes, {}).entries]

    assert order("pjm5")[-3:] == ["exact", "aggregation", "benders"]
    assert order("pjm5", "bus42")[-10:] == ["exact"] * 2 + ["aggregation"] * 8
    assert order("pjm5", schemes=["benders", "envelope"]) == ["common", "benders", "envelope"]
    case = day([1, -1], asset("battery", 1, 4, energy_mwh=2)).write(tmp_path / "case")
    cut_short(10, case, launcher=launcher, out=tmp_path / "out")
    table = compare(case, launcher=launcher, out=tmp_path / "out").table
    assert [*table.scheme[-3:]] == ["aggregation", "benders", "exact"]
    assert "max-iterations 20" in table.label[10] and set(table.status) == {"safe"}


def test_a_case_may_be_only_begun(launcher, tmp_path):
    cut_short(3, "pjm5", "bus42", schemes="exact", launcher=launcher, out=tmp_path)
    assert repr(Comparison(tmp_path)).startswith("4 runs: 3 safe, 1 not run yet")
    assert "is unfinished" in report(tmp_path).read_text("utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL], ids=["ctrl-c", "kill"])
def test_the_same_command_finds_its_folder(stop, launcher, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ("compare", "pjm5", "-s", "benders", "-s", "exact", "--latency", 100)
    first = start(*command, start_new_session=True, preexec_fn=heed_ctrl_c)
    wait_for(lambda: any(f.stat().st_size for f in tmp_path.glob("runs/*/*/b*/messages.jsonl")))
    os.killpg(first.pid, stop)
    stopped = finish(first)
    assert stop == signal.SIGKILL or "the same command resumes" in stopped.err
    (folder,) = (tmp_path / "runs").iterdir()
    before = Comparison(folder).table.market_s[0]
    assert flexrelay(*command, launcher=launcher).status == 0
    table = Comparison(folder).table
    assert [*(tmp_path / "runs").iterdir()] == [folder] and table.market_s[0] == before
    assert [*table.total_cost] == pytest.approx([15108.45] * 3, abs=0.01)
