"""`compare` on SimBench's meshed 110 kV grid with three substations, as it is imported."""

import resource
from pathlib import Path

from measuring import flexrelay, versus

GRID = "1-HV-mixed--2-sw"
DAYS = {"windy": "2016-11-30", "calm": "2016-01-22"}
_TARGET_S = 300
# Taps come from a local search under every scheme, so one may end a little below `common`.
_ACCURACY = 1e-3


def _processor_s() -> float:
    used = resource.getrusage(resource.RUSAGE_CHILDREN)
    return used.ru_utime + used.ru_stime


def real_compare(_: str, work: Path) -> None:
    for weather, date in DAYS.items():
        case = work / weather
        flexrelay("import", GRID, "--system", "--days", date, "--minutes", 60, "--out", case)
        before_s = _processor_s()
        compared = flexrelay("compare", case, "--out", work / f"{weather}-compared")
        used_s, rows = _processor_s() - before_s, compared["runs"]
        for row in rows:
            figures = f"{row['total_cost']:,.0f} €, market {row['market_s']:.0f} s"
            print(f"{row['scheme']} {row['label']}: {row['status']}, {figures}")
        versus(f"compare on a {weather} day, against its target", compared["whole_s"], _TARGET_S)
        print(f"processor time: {used_s:.0f} s", flush=True)

        assert {row["status"] for row in rows} <= {"safe", "unsafe"}
        costs = {(r["scheme"], r["label"]): r["total_cost"] for r in rows if r["status"] == "safe"}
        least = costs["common", ""]
        assert min(costs.values()) >= least - _ACCURACY * abs(least)
        assert costs["exact", ""] <= least + _ACCURACY * abs(least)
