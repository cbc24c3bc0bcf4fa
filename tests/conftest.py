import shutil
import subprocess
import sys
import time

import psutil
import pytest
from commands import flexrelay, heed_ctrl_c, start, wait_for
from relay import free_port

from flexrelay.scenarios.format.locate import locate
from flexrelay.study import Launcher, run


@pytest.fixture(scope="session")
def launcher():
    """One fork server for the whole session, so that a real run costs no imports."""
    with Launcher() as shared:
        run("pjm5", "exact", launcher=shared)
        yield shared


@pytest.fixture(autouse=True)
def no_process_is_left():
    """Only an idle fork server, with no child of its own, may outlive a test."""
    yield
    deadline = time.monotonic() + 5
    while (left := _strays()) and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not left


def _strays():
    strays = []
    for child in psutil.Process().children():
        try:
            if "flexrelay.study.launch.fork_server" in child.cmdline():
                strays += child.children()
            elif child.status() != psutil.STATUS_ZOMBIE:
                strays.append(child)
        except psutil.NoSuchProcess:
            pass
    return strays


@pytest.fixture
def pjm5(tmp_path):
    """A copy of the smallest case, to edit."""
    return shutil.copytree(locate("pjm5"), tmp_path / "pjm5")


@pytest.fixture
def cluster(tmp_path):
    """A real Dask scheduler and two worker processes, on loopback."""
    port = free_port()
    address, started = f"tcp://127.0.0.1:{port}", []

    def launch(module, *arguments):
        (folder := tmp_path / f"host{len(started)}").mkdir()
        command = [sys.executable, "-m", f"distributed.cli.{module}", "--host", "127.0.0.1"]
        quiet = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        with (folder / "log").open("w") as log:
            started.append(subprocess.Popen([*command, *quiet, *arguments], cwd=folder, stderr=log))

    launch("dask_scheduler", "--port", str(port))
    for _ in range(2):
        launch("dask_worker", address, "--nthreads", "1", "--no-nanny")
    try:
        wait_for(
            lambda: all("Registered to" in (tmp_path / f"host{i}/log").read_text() for i in (1, 2))
        )
        yield address, started[0], started[1:]
    finally:
        for process in started:
            process.kill()
            process.wait()


@pytest.fixture
def bundles(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert flexrelay("keys", "pjm5", "--out", "keys").status == 0
    return tmp_path / "keys"


@pytest.fixture
def commands(bundles):
    """Starts a party's command, and ends all of them after the test."""
    started = []

    def launch(name, *more, at=None, **keywords):
        how = ("broker", "--listen") if name == "broker" else ("agent", "--connect")
        where = (how[1], at or f"127.0.0.1:{launch.port}", "--out", f"{name}-out")
        started.append(
            start(how[0], bundles / name, *where, *more, preexec_fn=heed_ctrl_c, **keywords)
        )
        return started[-1]

    launch.port = free_port()
    yield launch
    for process in started:
        process.kill()
        process.wait()
