"""A sweep on a real Dask scheduler with two worker processes, on loopback."""

import pandas as pd
import psutil
import pytest
from commands import finish, start, wait_for
from systems import exact_but

from flexrelay.study import sweep

pytestmark = pytest.mark.slow


def test_a_worker_killed_midway_changes_nothing(cluster, pjm5, tmp_path):
    address, _, workers = cluster
    study = {
        "grid": {
            "case": pjm5,
            "scheme": ["benders", exact_but(tmp_path / "own.py")],
            "latency": 10,
        },
        "factors": [
            {"name": "tso_price", "on": "price", "operator": "tso", "values": [0.5, 1, 2, 4]}
        ],
    }
    orphans = []

    def kill_a_worker(done, total, _):
        if done == 4:
            orphans.extend(psutil.Process(workers[0].pid).children(recursive=True))
            workers[0].kill()
        if done == 1:
            pjm5.rename(tmp_path / "away")  # The workers must not need the coordinator's files.

    remote = sweep(study, out=tmp_path / "remote", scheduler=address, progress=kill_a_worker)
    (tmp_path / "away").rename(pjm5)
    local = sweep(study, out=tmp_path / "local")
    assert (
        workers[0].poll() == -9 and len(remote.table) == 12 and set(remote.table.status) == {"safe"}
    )
    pd.testing.assert_frame_equal(*(s.table.drop(columns="market_s") for s in (remote, local)))
    assert all(not p.is_running() or p.status() == psutil.STATUS_ZOMBIE for p in orphans)


def test_a_lost_scheduler_is_one_error(cluster, tmp_path):
    address, scheduler, _ = cluster
    exact_but(tmp_path / "slow.py", tso="time.sleep(600)")
    (study := tmp_path / "study.toml").write_text(
        'format = 1\nname = "lost"\n[[grid]]\ncase = "pjm5"\nscheme = "slow.py"\n'
    )
    running = start("sweep", study, "--out", tmp_path / "out", "--scheduler", address)
    points = tmp_path / "out" / "points.jsonl"
    wait_for(lambda: points.exists() and points.stat().st_size)
    scheduler.kill()
    done = finish(running)
    assert done.status == 4 and "error: the Dask cluster failed" in done.err
