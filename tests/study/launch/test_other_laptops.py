"""What macOS and Windows do differently, as far as Linux can play it."""

import os
import signal
import sys

import psutil
import pytest
from commands import edit, finish, start, wait_for
from systems import exact_but, feeders

from flexrelay.study import Launcher, Result, RunError, compare, run
from flexrelay.study.launch.start_server import usual_start_method

pytestmark = pytest.mark.slow


def test_macos_spawns(monkeypatch):
    monkeypatch.delenv("FLEXRELAY_START_METHOD", raising=False)
    monkeypatch.setattr(sys, "platform", "darwin")
    assert usual_start_method() == "spawn"


def pids(result):
    return result.to_dict()["processes"]


def test_spawned_processes_serve_run_after_run_as_forked_ones_do(launcher, tmp_path):
    with Launcher("spawn") as spawning:
        spawned = compare("bus42", schemes=["benders", "exact"], launcher=spawning).table
        first, second = (run("bus42", "exact", launcher=spawning) for _ in range(2))
    forked = compare("bus42", schemes=["benders", "exact"], launcher=launcher).table
    columns = ["status", "total_cost", "rounds", "bytes"]
    assert spawned[columns].equals(forked[columns])
    assert pids(first) == pids(second) and first.total_cost == second.total_cost
    assert (
        first.to_dict()["isolation"]
        == run("pjm5", "exact", launcher=launcher).to_dict()["isolation"]
    )
    assert not any(map(psutil.pid_exists, pids(first).values()))


def test_a_plugin_gets_new_processes_that_end_with_its_run(tmp_path):
    scheme = exact_but(tmp_path / "own.py")
    with Launcher("spawn") as spawning:
        runs = [pids(run("pjm5", s, launcher=spawning)) for s in ("common", scheme, "exact")]
        assert not any(map(psutil.pid_exists, runs[1].values()))
    assert runs[0] == runs[2] and not set(runs[0].values()) & set(runs[1].values())


SURVIVORS = """
import gc, os, sys
def write(descriptor, data, write=os.write):
    if data == b"\\n" and sys.orig_argv[-2].endswith(".spawned"):
        found, seen, kinds = gc.get_objects(), set(), set()
        gc.unfreeze()
        found += gc.get_objects()
        gc.freeze()
        while found:
            each = found.pop()
            if id(each) not in seen:
                seen.add(id(each))
                found += gc.get_referents(each)
                found += each if type(each) is dict else ()
                if type(each) is str and each.startswith((chr(68) + "1002", chr(70) + "SP3")):
                    kinds.add(each)
        open(os.environ["SURVIVORS"], "a").write(f"{sorted(kinds)}\\n")
    return write(descriptor, data)
os.write = write
"""


def test_a_process_that_serves_again_holds_no_name_of_a_bus_or_bid(tmp_path, monkeypatch):
    (site := tmp_path / "site").mkdir()
    (site / "sitecustomize.py").write_text(SURVIVORS)
    monkeypatch.setenv("PYTHONPATH", str(site), prepend=os.pathsep)
    monkeypatch.setenv("SURVIVORS", str(tmp_path / "found"))
    with Launcher("spawn") as spawning:
        run("pjm5", "common", launcher=spawning, ac_check=True, timeout=60)
    assert set((tmp_path / "found").read_text().splitlines()) == {"[]"}


def test_a_spawned_process_that_dies_is_replaced_or_ends_its_run():
    with Launcher("spawn") as spawning:
        first = run("pjm5", "exact", launcher=spawning)
        os.kill(pids(first)["dso1"], signal.SIGKILL)
        dead = psutil.Process(pids(first)["dso1"])
        wait_for(lambda: (dead.status(), dead.num_threads()) == (psutil.STATUS_ZOMBIE, 1))
        assert run("pjm5", "exact", launcher=spawning).total_cost == first.total_cost

        def kill(*_):
            if psutil.pid_exists(victim := pids(first)["tso"]):
                os.kill(victim, signal.SIGKILL)

        with pytest.raises(RunError, match="tso was killed"):
            run("pjm5", "benders", launcher=spawning, latency=200, progress=kill)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_logs_are_utf_8_whatever_the_code_page(method, tmp_path):
    feeders(0, [], names=["Łódź"]).write(tmp_path / "case")
    edit(tmp_path / "case" / "scenario.toml", "agents.Łódź", 'agents."Łódź"')
    scheme = exact_but(tmp_path / "says.py", dso="print(dso.name)")
    code_page = {"PYTHONIOENCODING": "cp1252", "PYTHONUTF8": "0", "FLEXRELAY_START_METHOD": method}
    where = {"cwd": tmp_path, "env": os.environ | code_page, "encoding": "cp1252"}
    assert finish(start("run", "case", "-s", scheme, "--out", "out", **where)).status == 0
    assert "Łódź joined" in (tmp_path / "out" / "broker.log").read_text("utf-8")
    assert (tmp_path / "out" / "Łódź" / "log.txt").read_text("utf-8") == "Łódź\n"
    assert "Łódź" in Result(tmp_path / "out").to_dict()["roles"]


def test_a_locale_that_cannot_spell_a_name_says_what_to_do(pjm5):
    edit(pjm5 / "scenario.toml", "agents.fsp-tso", 'agents."Łódź"')
    plain = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    done = finish(start("run", pjm5, "-s", "exact", env=os.environ | plain))
    assert done.status == 2 and "set PYTHONUTF8=1" in done.err
