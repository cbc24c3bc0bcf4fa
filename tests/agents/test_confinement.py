"""An agent's process can touch only what is its own."""

import os
import shutil
import socket
import stat
from pathlib import Path

import pytest
from commands import finish, start
from systems import exact_but

from flexrelay.agents import landlock
from flexrelay.scenarios.format.locate import locate
from flexrelay.study import Launcher, RunError, run

pytestmark = pytest.mark.skipif(not landlock.version(), reason="this kernel has no Landlock")


@pytest.mark.parametrize("bundled", [True, False])
@pytest.mark.parametrize(
    "act",
    [
        "open('{case}/dso1/lines.csv')",
        "open('{case}/fsp-dso1/bids.csv')",
        "open('{case}/tso/../dso1/buses.csv')",
        "open('{bundled}/bus102/tso/buses.csv')",
        "open('{out}/dso1/log.txt')",
        "open('{out}/messages.jsonl')",
        "open('{out}/dso1/planted.csv', 'w')",
        "open('{case}/tso/buses.csv', 'r+')",
        "open(f'/proc/{{os.getppid()}}/environ')",
    ],
)
def test_a_tso_that_pries_gets_a_permission_error(act, bundled, launcher, pjm5, tmp_path):
    case, out = locate("pjm5") if bundled else pjm5, tmp_path / "out"
    act = act.format(case=case, out=out, bundled=locate("pjm5").parent)
    with pytest.raises(RunError, match="tso crashed: PermissionError"):
        run(case, exact_but(tmp_path / "pry.py", tso=act), out=out, launcher=launcher)


def test_an_agent_reads_its_own_and_writes_its_output(launcher, pjm5, tmp_path):
    shared = shutil.move(pjm5 / "tso" / "lines.csv", tmp_path / "shared.csv")
    (pjm5 / "tso" / "lines.csv").symlink_to(shared)
    act = (
        f"import decimal, sqlite3, scipy.stats; open('{tmp_path}/out/tso/mine.txt', 'w').write('x')"
    )
    result = run(
        pjm5, exact_but(tmp_path / "own.py", tso=act), out=tmp_path / "out", launcher=launcher
    )
    assert result.to_dict()["isolation"] == "landlock" and result.warnings == []
    assert (tmp_path / "out" / "tso" / "mine.txt").read_text() == "x"


@pytest.mark.parametrize("method", ["fork", "spawn"])
@pytest.mark.slow
def test_a_scenario_among_the_code_stays_private(method, pjm5, tmp_path, monkeypatch):
    (package := tmp_path / "site" / "mine").mkdir(parents=True)
    (package / "__init__.py").write_text("")
    case = shutil.move(pjm5, package)
    monkeypatch.setenv("PYTHONPATH", str(package.parent))
    scheme = exact_but(tmp_path / "pry.py", tso=f"import mine; open('{case}/dso1/lines.csv')")
    with (
        Launcher(method) as launcher,
        pytest.raises(RunError, match=r"PermissionError.*lines\.csv"),
    ):
        run(case, scheme, launcher=launcher)


@pytest.mark.skipif(landlock.version() < 4, reason="this Landlock does not cover TCP")
def test_an_agent_cannot_go_round_the_broker(launcher, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as listener:
        scheme = exact_but(
            tmp_path / "call.py", dso=f"socket.create_connection({listener.getsockname()})"
        )
        with pytest.raises(RunError, match="dso1 crashed: PermissionError"):
            run("pjm5", scheme, launcher=launcher)


def test_without_landlock_the_run_says_so_or_stops(tmp_path):
    unconfined = {"env": os.environ | {"FLEXRELAY_LANDLOCK": "off"}, "cwd": tmp_path}
    plain = start("run", "pjm5", "-s", "exact", **unconfined)
    strict = finish(start("run", "pjm5", "-s", "exact", "--require-isolation", **unconfined))
    assert "warning: isolation is none" in finish(plain).out
    assert strict.status == 2 and "--require-isolation cannot be met" in strict.err


def test_a_local_run_is_closed_to_other_users(launcher, tmp_path):
    result = run("pjm5", "exact", out=tmp_path / "out", launcher=launcher)
    address = (result.folder / "broker.log").read_text().splitlines()[0].rpartition(" ")[2]
    assert address.startswith("ipc://")
    scratch = Path(address.removeprefix("ipc://")).parents[1]
    assert [stat.S_IMODE(path.stat().st_mode) for path in (scratch, result.folder)] == [0o700] * 2


@pytest.mark.parametrize("file", ["runs/first/dso1/voltages.csv", "runs/first/messages.jsonl"])
def test_a_run_stored_in_a_package_is_closed_to_the_next(file, launcher, tmp_path, monkeypatch):
    (inner := tmp_path / "project" / "mine" / "inner").mkdir(parents=True)
    (inner.parent / "__init__.py").write_text("")
    (inner / "late.py").write_text("")
    run("pjm5", "exact", out=inner.parent / "runs" / "first", launcher=launcher)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "project"), prepend=os.pathsep)
    act = f"import mine.inner.late; open('{inner.parent / file}')"
    with pytest.raises(RunError, match=f"tso crashed: PermissionError.*{file}"):
        run("pjm5", exact_but(tmp_path / "pry.py", tso=act))


def test_a_library_installed_as_links_can_be_read(tmp_path, monkeypatch):
    files = {"linked/__init__.py": "", "linked/table.txt": "7", "linked-1.dist-info/METADATA": ""}
    files["linked-1.dist-info/RECORD"] = "".join(f"{name},,\n" for name in files)
    for name, text in files.items():
        for root in ("cache", "site"):
            (tmp_path / root / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "cache" / name).write_text(text)
        (tmp_path / "site" / name).symlink_to(tmp_path / "cache" / name)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "site"), prepend=os.pathsep)
    act = "import linked; assert open(linked.__path__[0] + '/table.txt').read() == '7'"
    result = run("pjm5", exact_but(tmp_path / "late.py", dso=act))
    assert (result.status, result.to_dict()["isolation"]) == ("safe", "landlock")
