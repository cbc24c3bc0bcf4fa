import os
import shutil
import time
from unittest import mock

import psutil
import pytest
from clusters import Cluster
from commands import flexrelay, heed_ctrl_c, start
from relay import free_port

from flexrelay.scenarios.format.locate import locate
from flexrelay.study import Launcher, run


@pytest.fixture(scope="session")
def launcher():
    """One fork server for the whole session, so that a real run costs no imports."""
    with Launcher() as shared:
        run("pjm5", "exact", launcher=shared)
        yield shared


@pytest.fixture(scope="session", autouse=True)
def reports_split_no_cost_unasked():
    """Whether they would depends on the speed of the machine."""
    with mock.patch("flexrelay.study.reports.building.QUICK_S", 0.0):
        yield


@pytest.fixture(scope="session", autouse=True)
def a_cache_of_its_own(tmp_path_factory):
    with mock.patch.dict(os.environ, FLEXRELAY_CACHE=str(tmp_path_factory.mktemp("cache"))):
        yield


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
    with Cluster(tmp_path / "cluster") as own:
        own.add("a", "b")
        yield own.address, own.scheduler, list(own.workers.values())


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
