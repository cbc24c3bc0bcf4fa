"""Processes that crash, are killed, stop or dawdle."""

import os
import resource
import signal
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import psutil
import pytest
from clusters import is_alive
from commands import finish, flexrelay, heed_ctrl_c, start, wait_for
from systems import exact_but, feeders

from flexrelay.broker.journal import read_journal
from flexrelay.study import RunError, run

SLOW = {"latency": 200}


def process_of(name, folder, root=None):
    """Among this test's own descendants, the one that logs to this agent's folder."""
    log = folder / ("broker.log" if name == "broker" else f"{name}/log.txt")
    descendants = psutil.Process(root).children(recursive=True)
    return next(p for p in descendants if str(log) in (f.path for f in p.open_files()))


def wait_for_round(folder, number):
    journal = folder / "messages.jsonl"
    wait_for(lambda: journal.exists() and any(e.round >= number for e in read_journal(folder)))


@pytest.mark.parametrize(
    ("victim", "round_"),
    [
        ("tso", 0),
        ("tso", 4),
        ("dso1", 1),
        ("dso1", 5),
        ("fsp-dso1", 2),
        ("broker", 0),
        ("broker", 3),
    ],
)
def test_a_killed_process_ends_the_run_with_its_name(victim, round_, launcher, tmp_path):
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, "pjm5", "benders", out=tmp_path, launcher=launcher, **SLOW)
        wait_for_round(tmp_path, round_)
        process_of(victim, tmp_path).kill()
        with pytest.raises(RunError, match=f"^{victim} was killed by signal 9"):
            running.result(timeout=5)
    assert max(entry.round for entry in read_journal(tmp_path)) >= round_
    assert victim in (tmp_path / "failure.txt").read_text()
    assert not (tmp_path / "result.json").exists()


def test_a_kill_ends_the_run_even_while_another_agent_is_solving(launcher, tmp_path):
    scheme, out = exact_but(tmp_path / "slow.py", tso="time.sleep(600)"), tmp_path / "out"
    with ThreadPoolExecutor() as pool:
        running = pool.submit(run, "pjm5", scheme, out=out, launcher=launcher)
        wait_for_round(out, 1)
        process_of("dso1", out).kill()
        with pytest.raises(RunError, match="dso1 was killed"):
            running.result(timeout=5)


def test_a_crash_exits_4_with_the_name_and_the_error(launcher, tmp_path):
    scheme = exact_but(tmp_path / "crash.py", dso="raise ValueError('no luck')")
    done = flexrelay("run", "pjm5", "-s", scheme, "--out", tmp_path / "out", launcher=launcher)
    assert done.status == 4 and done.err.startswith("error: dso1 crashed: ValueError: no luck\n")
    assert "log.txt" in done.err and "Traceback" not in done.err
    assert "crash.py" in (tmp_path / "out" / "dso1" / "log.txt").read_text()


def test_a_stopped_agent_is_reported_with_who_waited_for_what(launcher, tmp_path):
    scheme = exact_but(tmp_path / "stop.py", dso="os.kill(os.getpid(), signal.SIGSTOP)")
    with pytest.raises(RunError) as caught:
        run("pjm5", scheme, timeout=1.5, launcher=launcher)
    assert "dso1 was stopped" in str(caught.value)
    assert "tso was waiting for CostCurve or CostCurves or Reach from dso1" in str(caught.value)


def test_a_long_solve_is_not_taken_for_a_dead_agent(launcher, tmp_path):
    # Like a solver, this call into C keeps the interpreter's lock all the while.
    scheme = exact_but(tmp_path / "long.py", dso="import ctypes; ctypes.PyDLL(None).sleep(3)")
    assert run("pjm5", scheme, timeout=1, launcher=launcher).status == "safe"


def test_a_scheme_in_which_all_wait_does_not_hang(launcher, tmp_path):
    act = "from flexrelay.study.extend import SetPoint; await dso.receive(dso.parent, SetPoint)"
    with pytest.raises(RunError, match=r"(?s)stuck.*dso1 was waiting for SetPoint from tso"):
        run("pjm5", exact_but(tmp_path / "stuck.py", dso=act), launcher=launcher)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_ending_the_launcher_leaves_no_process_and_no_socket(how, tmp_path):
    scheme, out = exact_but(tmp_path / "slow.py", tso="time.sleep(600)"), tmp_path / "out"
    with tempfile.TemporaryDirectory() as scratch:
        command = start(
            *("run", "pjm5", "-s", scheme, "--out", out),
            env=os.environ | {"TMPDIR": scratch},
            preexec_fn=heed_ctrl_c,
        )
        wait_for_round(out, 1)
        started = psutil.Process(command.pid).children(recursive=True)
        assert len(started) == 6 and list(Path(scratch).rglob("socket"))
        command.send_signal(how)
        assert finish(command).status == (130 if how == signal.SIGINT else -how)
        wait_for(lambda: not any(map(is_alive, started)), seconds=5)
        assert list(Path(scratch).iterdir()) == []
    assert "CostCurve" in flexrelay("trace", out).out


@pytest.mark.parametrize(("hard", "status"), [(4096, 0), (48, 4)])
@pytest.mark.slow
def test_more_agents_than_open_files_raise_the_limit_or_say_how(hard, status, tmp_path):
    feeders(0, [], names=[f"dso{i}" for i in range(60)]).write(tmp_path / "case")
    limit = partial(resource.setrlimit, resource.RLIMIT_NOFILE, (48, hard))
    done = finish(start("run", "case", "-s", "exact", cwd=tmp_path, preexec_fn=limit))
    assert done.status == status and ("raise the hard limit" in done.err) == bool(status)
