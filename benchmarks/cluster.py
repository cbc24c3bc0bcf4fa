"""Many DSOs on two Dask workers of this machine, against the same run with no cluster."""

import logging
import statistics
from pathlib import Path

from measuring import FLEXRELAY, flexrelay, timed, versus


def spread_dsos(_: str, work: Path, count: int = 200) -> None:
    """The aim is 1.5 times. In a cluster's first run, its workers also import the libraries."""
    from distributed import LocalCluster

    case = work / "case"
    timed(*FLEXRELAY, "generate", "--feeder", "case141", "--dsos", count, "--out", case)
    local, spread = [], []
    quiet = {"dashboard_address": "127.0.0.1:0", "silence_logs": logging.ERROR}
    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", **quiet) as cluster:
        flags = ("--scheduler", cluster.scheduler_address, "--spread", "agents")
        for i in range(4):
            local.append(flexrelay("run", case, "-s", "exact", "--out", work / f"local{i}"))
            spread.append(flexrelay("run", case, "-s", "exact", *flags, "--out", work / f"far{i}"))
    assert len({run["total_cost"] for run in (*local, *spread)}) == 1
    what = f"{count} DSOs on two workers against local"
    local_s = statistics.median(run["whole_s"] for run in local)
    versus(f"{what}, the cluster's first run", spread[0]["whole_s"], local_s)
    versus(f"{what}, later runs", statistics.median(r["whole_s"] for r in spread[1:]), local_s)
    markets_s = (statistics.median(run["market_s"] for run in runs) for runs in (spread, local))
    versus(f"{what}, market_s", *markets_s)
