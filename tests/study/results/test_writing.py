"""What is written is whole and can be read, or the error names the file."""

import os
import re
import resource
import shutil
import subprocess
from functools import partial
from pathlib import Path

import pytest
from commands import FLEXRELAY, finish, flexrelay, start
from harness import play
from systems import exact_but

from flexrelay.broker.journal import unsigned_zeros
from flexrelay.scenarios.format.locate import locate
from flexrelay.scenarios.tables.writing import write_table
from flexrelay.study import InputError, Result, RunError, Sweep, report, run, sweep

STUDY = 'format = 1\nname = "few"\n[[grid]]\ncase = "pjm5"\nscheme = "exact"\n'


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_files_up_to(size, *arguments):
    limit = partial(resource.setrlimit, resource.RLIMIT_FSIZE, (size, size))
    return finish(start(*arguments, preexec_fn=limit))


def test_a_journal_that_lacks_its_last_byte_fails_the_run(launcher):
    whole = run("bus102", "common", launcher=launcher, out="whole").folder / "messages.jsonl"
    size = whole.stat().st_size - 1
    done = with_files_up_to(size, "run", "bus102", "-s", "common", "--out", "cut")
    assert done.status == 4 and "cut/messages.jsonl: File too large" in done.err
    assert not Path("cut/result.json").exists()


def test_a_log_that_is_cut_short_fails_the_run():
    scheme = exact_but(Path("talkative.py"), dso="print('x' * 6000)")
    done = with_files_up_to(5000, "run", "pjm5", "-s", scheme, "--out", "cut")
    assert done.status == 4 and "cut/dso1/log.txt" in done.err


@pytest.mark.parametrize(
    ("size", "command", "file"),
    [
        (100, "new cut", "cut/"),
        (100, "keys pjm5 --out cut", "cut/broker/scenario.toml"),
        (100, "generate --out cut", "cut/"),
        (100, "sweep few.toml --out cut", "cut/sweep.json"),
        (6000, "sweep few.toml --workers 1 --out cut", "cut/sweep.parquet"),
    ],
)
@pytest.mark.slow
def test_other_writes_name_their_file(size, command, file):
    Path("few.toml").write_text(STUDY)
    done = with_files_up_to(size, *command.split())
    assert done.status == 4 and re.search(rf"cannot write \S*{file}", done.err)
    assert not list(Path("cut").rglob("*.partial"))


@pytest.mark.parametrize("command", ["schemes --json", "cases --json", "protocol"])
def test_a_full_standard_output_is_an_error(command):
    with open("/dev/full", "w") as full:
        done = subprocess.run([*FLEXRELAY, *command.split()], stdout=full, stderr=subprocess.PIPE)
    assert done.returncode == 4 and done.stderr.startswith(b"error: cannot write standard output")


@pytest.mark.parametrize("command", ["replay", "audit", "report"])
def test_a_short_journal_is_blamed_and_no_agent(command, launcher):
    journal = run("pjm5", "exact", out="cut", launcher=launcher).folder / "messages.jsonl"
    journal.write_bytes(journal.read_bytes()[:-20])
    done = flexrelay(command, "cut", launcher=launcher)
    assert done.status == 2 and "messages.jsonl is cut short" in done.err


def test_folders_need_not_be_named_in_utf_8(launcher, tmp_path, monkeypatch):
    (folder := tmp_path / os.fsdecode(b"\xe9tude")).mkdir()
    monkeypatch.chdir(folder)
    case = shutil.copytree(locate("pjm5"), folder / os.fsdecode(b"r\xe9seau"))
    scheme = exact_but(folder / "mine.py")
    assert flexrelay("run", case, "-s", scheme, "--out", "one", launcher=launcher).status == 0
    assert Result("one").to_dict()["source"] == str(case)
    assert flexrelay("replay", "one", launcher=launcher).out.count(": same") == 4
    sweep({"grid": {"case": case, "scheme": scheme}}, out="many", workers=1)
    assert list(Sweep("many").table.status) == ["safe"] * 2 and report("many").exists()
    assert flexrelay("new", os.fsdecode(b"\xe0")).status == 0
    with pytest.raises(RunError, match=r"tso crashed: ValueError: .*\?tude"):
        run(case, exact_but(scheme, tso="raise ValueError(__file__)"), launcher=launcher)


def test_a_header_cannot_pass_for_a_formula():
    write_table(Path("table.csv"), ["=x", "@y", "z"], [[-0.0, "-a", 1]])
    assert Path("table.csv").read_text() == "'=x,'@y,z\n0.0,'-a,1\n"


def test_no_zero_is_shown_with_a_sign(launcher):
    assert unsigned_zeros(b'["\\"-0.0",-0.0,-0.01]') == b'["\\"-0.0",0.0,-0.01]'
    journal = run("pjm5", "exact", out="one", launcher=launcher).folder / "messages.jsonl"
    journal.write_text(re.sub(r'"flow_mw":[\d.]+', '"flow_mw":-0.0', journal.read_text()))
    assert "flow_mw 0," in flexrelay("trace", "one", "--type", "SetPoint").out
    assert '"flow_mw": 0.0' in flexrelay("trace", "one", "--full").out


@pytest.mark.parametrize(
    ("message", "place"),
    [
        ("SetPoint(float('inf'))", "SetPoint.flow_mw is inf"),
        ("SetPoint(1.0, float('nan'))", "SetPoint.price is nan"),
        ("SetPoint(1.0, split=np.array([0, -np.inf]))", "SetPoint.split[1] is -inf"),
    ],
)
def test_a_number_that_json_cannot_hold_is_named(message, place):
    imports = "import numpy as np; from flexrelay.study.extend import SetPoint"
    scheme = exact_but(Path("wild.py"), tso=f"{imports}; tso.send('dso1', {message})")
    with pytest.raises(RunError, match=re.escape(place)):
        play("pjm5", scheme)


def test_a_study_refuses_such_a_number_too():
    with pytest.raises(InputError, match=re.escape("grid.latency[1] is inf")):
        sweep({"grid": {"case": "pjm5", "scheme": "exact", "latency": [1, float("inf")]}})
