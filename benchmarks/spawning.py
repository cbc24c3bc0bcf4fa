"""`compare` with spawned processes, as on macOS and Windows, against forked ones."""

import os
import statistics
from pathlib import Path
from unittest import mock

from measuring import flexrelay, versus


def spawning(_: str, work: Path) -> None:
    for case in ("pjm5", "forwarding-b", "bus102"):
        seconds: dict[str, list[float]] = {"spawn": [], "fork": []}
        costs = set()
        for repeat in range(3):
            for method, own in seconds.items():
                with mock.patch.dict(os.environ, FLEXRELAY_START_METHOD=method):
                    done = flexrelay("compare", case, "--out", work / f"{case}-{method}{repeat}")
                own.append(done["whole_s"])
                costs.add(tuple(run["total_cost"] for run in done["runs"]))
        assert len(costs) == 1
        versus(f"compare {case}, spawned against forked", *map(statistics.median, seconds.values()))
