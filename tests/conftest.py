import shutil
import time

import psutil
import pytest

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
