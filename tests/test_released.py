"""What was stored with a released version still opens, and its programs still give the same."""

import json
import runpy
import shutil
from pathlib import Path

import pytest
from commands import flexrelay

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("released/*/program.py"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def release(request, tmp_path, monkeypatch):
    """The program's functions and its figures, in a copy of its folder."""
    monkeypatch.chdir(shutil.copytree(request.param, tmp_path / "release"))
    return runpy.run_path("program.py"), json.loads(Path("figures.json").read_text())


def assert_holds(now, then, place="figures"):
    """A later version may add keys and columns, but changes none."""
    if isinstance(then, dict):
        for key, value in then.items():
            assert_holds(now[key], value, f"{place}.{key}")
    elif isinstance(then, list):
        assert len(now) == len(then), place
        for i, (new, old) in enumerate(zip(now, then, strict=True)):
            assert_holds(new, old, f"{place}[{i}]")
    else:
        assert now == (pytest.approx(then, abs=1e-6) if type(then) is float else then), place


def test_stored_results_open_whole(release):
    program, figures = release
    found = program["read"](Path("stored"))
    assert_holds(found, {key: figures[key] for key in found})


def test_stored_results_can_be_drawn_traced_and_audited(release):
    assert all(page.stat().st_size > 10_000 for page in release[0]["draw"](Path("stored")))
    assert "ForwardedBids" in flexrelay("trace", "stored/run").out
    assert "town" in flexrelay("audit", "stored/run").out


def test_the_program_and_its_plugin_give_the_same(release, launcher):
    program, figures = release
    assert_holds(program["main"](Path("again"), launcher), figures)
