"""`exact` against `common` on SimBench's combined grids, with an operator for each subnet.

The aim for the quarter-hour is also the 60 s that Europe's mFRR platform allows.
`joint_verdicts` has pandapower judge such a cascade.
"""

import datetime
import statistics
from pathlib import Path
from typing import Any

from measuring import HERE, flexrelay, keep_period, versus

DAY, COUNTRY = "1-HVMV-mixed-all-2-sw", "1-EHVHVMVLV-mixed-all-2-sw"
DATE = datetime.date(2016, 7, 25)
_NOON, _GAP = 48, 1e-3


def cascade_day(_: str, work: Path) -> None:
    case = work / DAY
    flexrelay(
        "import", DAY, "--system", "--no-controls", "--days", DATE, "--minutes", 60, "--out", case
    )
    _compare(case, repeats=1)


def cascade_country(_: str, work: Path) -> None:
    case = work / COUNTRY
    flexrelay("import", COUNTRY, "--system", "--no-controls", "--days", DATE, "--out", case)
    keep_period(case, _NOON + 1)
    _compare(case, repeats=1)
    _time_operators(case)


def _compare(case: Path, repeats: int) -> None:
    runs: dict[str, list[dict[str, Any]]] = {"exact": [], "common": []}
    for i in range(repeats):
        for scheme, own in runs.items():
            own.append(flexrelay("run", case, "-s", scheme, "--out", f"{case}-{scheme}-{i}"))
    for scheme, (run, *_) in runs.items():
        assert run["status"] == "safe" and run["converged"] is not False
        print(f"{case.name}, {scheme}: {run['total_cost']:,.2f} €, {run['communication']}")
    exact, common = (own[0]["total_cost"] for own in runs.values())
    assert abs(exact - common) <= _GAP * abs(common)
    for key in ("whole_s", "market_s"):
        medians = (statistics.median(run[key] for run in own) for own in runs.values())
        versus(f"exact against common, {key}", *medians)


def _time_operators(case: Path) -> None:
    out = Path(f"{case}-timed")
    flexrelay("run", case, "-s", f"{HERE / 'probes.py'}:timed", "--out", out)
    for level in ("tso", "hv", "mv"):
        logs = (log for log in out.glob(f"{level}*/log.txt") if "fsp" not in log.parent.name)
        seconds = [float(log.read_text()) for log in logs]
        print(f"{level}: median {statistics.median(seconds):.2f} s, most {max(seconds):.2f} s")
