"""Long runs: a real grid's year against pandapower's power flows, and memory against length."""

import json
import os
import random
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import psutil
from measuring import FLEXRELAY, flexrelay, script, timed, versus

_GRID, _DAYS = "1-MV-rural--2-sw", 366


def _imported(case: Path, days: str, model: str, *more: str) -> Path:
    flags = "--days", days, "--grid-model", model, "--no-controls", *more
    flexrelay("import", _GRID, "--system", *flags, "--out", case)
    return case


class _Watched(NamedTuple):
    folder: Path
    seconds: float
    launcher_peak_mb: float
    largest_peak_mb: float


def _watched(case: Path, *options: object) -> _Watched:
    out, peaks = case.with_name(f"{case.name}-run"), {}
    command = [*FLEXRELAY, "run", case, "-s", "exact", *options, "--out", out]
    started = time.perf_counter()
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL) as running:
        launcher = psutil.Process(running.pid)
        while running.poll() is None:
            with suppress(psutil.Error, OSError, IndexError):
                for process in (launcher, *launcher.children(recursive=True)):
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peaks[process.pid] = int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e6
            with suppress(subprocess.TimeoutExpired):
                running.wait(0.2)
    seconds, result = time.perf_counter() - started, json.loads((out / "result.json").read_text())
    assert result["status"] == "safe" and result["converged"] is not False, result["reason"]
    size = sum(file.stat().st_size for file in out.rglob("*")) / 1e6
    print(f"{case.name} {options}: {result['total_cost']:,.2f} €, {seconds:.0f} s, {size:.0f} MB")
    return _Watched(out, seconds, peaks[running.pid], max(peaks.values()))


def _power_flows_s(days: Sequence[int]) -> float:
    loop = script(sys.executable, "peer_pandapower.py", _GRID, *days)
    print(f"runpp with numba {loop['numba']}: {1000 * loop['runpp_s'] / loop['count']:.1f} ms each")
    return loop["runpp_s"]


def _memory(year: _Watched, month: _Watched) -> None:
    """The aim is at most 1.2 times a month's."""
    versus(
        "the launcher's memory, a year against a month",
        year.launcher_peak_mb,
        month.launcher_peak_mb,
        "MB",
    )
    versus(
        "the largest process's, a year against a month",
        year.largest_peak_mb,
        month.largest_peak_mb,
        "MB",
    )


def _report(run: Path) -> None:
    seconds, _ = timed(*FLEXRELAY, "report", run)
    print(f"its report: {(run / 'report.html').stat().st_size / 1e6:.2f} MB in {seconds:.0f} s")


def sample_days(_: str, work: Path) -> None:
    """Nine days, one every six weeks."""
    days = range(14, _DAYS, 42)
    dates = ",".join(time.strftime("%F", time.strptime(f"2016 {d + 1}", "%Y %j")) for d in days)
    theirs_s = _power_flows_s(days)
    for model in ("lindistflow", "ac"):
        ours = _watched(_imported(work / model, dates, model, "--no-storage"))
        versus(f"nine days under {model} against runpp", ours.seconds, theirs_s)


def second_import(_: str, work: Path) -> None:
    with mock.patch.dict(os.environ, FLEXRELAY_CACHE=str(work / "cache")):
        flags = _GRID, "--system", "--days", "2016-07-25", "--out"
        first, second = (timed(*FLEXRELAY, "import", *flags, work / name)[0] for name in "ab")
    versus("a SimBench day's second import against its first", second, first)


def whole_year(_: str, work: Path) -> None:
    theirs_s = _power_flows_s(range(_DAYS))
    for model in ("lindistflow", "ac"):
        year = _watched(_imported(work / f"{model}-year", "all", model, "--no-storage"))
        july = _imported(work / f"{model}-july", "2016-07-01..2016-07-31", model, "--no-storage")
        versus(f"the year under {model} against runpp", year.seconds, theirs_s)
        _memory(year, _watched(july))
        _report(year.folder)


def year_with_batteries(_: str, work: Path) -> None:
    _watched(_imported(work / "batteries", "all", "ac"), "--workers", 2)


def _tiny(case: Path, count: int) -> Path:
    """Six buses, 150 standing bids, and loads that differ in every period."""
    rng = random.Random(0)
    files = {
        "scenario.toml": 'format = 1\nname = "tiny"\nagents.tso.role = "tso"\n'
        'agents.dso.role = "dso"\nagents.pool.role = "fsp"\n'
        'interfaces = [{dso = "dso", tso_bus = "1", dso_bus = "0", min_mw = -20, max_mw = 20}]\n'
        f"[periods]\ncount = {count}\n",
        "tso/buses.csv": "bus,load_mw,generation_mw,load_profile\n0,0,24,\n1,20,0,load\n",
        "tso/lines.csv": "from_bus,to_bus,x_pu\n0,1,0.1\n",
        "dso/buses.csv": "bus,load_mw,load_profile\n0,0,\n1,2,load\n2,2,load\n3,2,load\n",
        "dso/lines.csv": "from_bus,to_bus,x_pu,limit_mw\n0,1,0.1,5\n1,2,0.1,3\n1,3,0.1,3\n",
        "pool/bids.csv": "bid,operator,bus,direction,volume_mw,price\n",
    }
    for i in range(150):
        place = f"dso,{1 + i % 3}" if i < 100 else "tso,1"
        way, least = (("up", 50), ("down", 0))[i % 2]
        files["pool/bids.csv"] += f"b{i},{place},{way},0.2,{least + rng.uniform(0, 40):.2f}\n"
    for operator in ("tso", "dso"):
        rows = (f"{t},{rng.uniform(0.8, 1.15):.4f}\n" for t in range(1, count + 1))
        files[f"{operator}/profiles.csv"] = "period,load\n" + "".join(rows)
    for name, text in files.items():
        (case / name).parent.mkdir(parents=True, exist_ok=True)
        (case / name).write_text(text)
    return case


def many_periods(_: str, work: Path) -> None:
    one, month, year = (_watched(_tiny(work / f"tiny{n}", n)) for n in (1, 744, 8760))
    versus("8,760 periods against one, whole process", year.seconds, one.seconds)
    _memory(year, month)
