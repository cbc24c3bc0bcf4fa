"""The benchmarks. `make benchmark` runs the usual ones; see docs/figures.md."""

import argparse
import math
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import against_pandapower
import cascades
import clocks
import cluster
import controls
import draws
import envelopes
import fleets
import indivisible
import joint
import large_ac
import large_grids
import large_report
import outages
import per_step
import psutil
import real_compare
import spawning
import storage
import three_phases
import year
from measuring import FLEXRELAY, HERE, flexrelay, script, timed, versus

from flexrelay.scenarios.format.locate import locate


def against_pypsa(peers: str, work: Path) -> None:
    """`exact` also aims at twice the libraries' imports, and its market at 0.1 of `optimize()`."""
    samples = []
    for i in range(3):
        central = script(peers, "peer_pypsa.py", locate("forwarding-b"))
        ours = flexrelay("run", "forwarding-b", "-s", "exact", "--out", work / f"run{i}")
        every = flexrelay("compare", "forwarding-b", "--out", work / f"compare{i}")
        imports_s, _ = timed(
            sys.executable, "-c", "import mesa, zmq, ortools.linear_solver.pywraplp"
        )
        assert math.isclose(ours["total_cost"], central["cost"], rel_tol=1e-6)
        times = (ours["whole_s"], every["whole_s"], ours["market_s"], imports_s)
        samples.append((*times, central["whole_s"], central["optimize_s"]))
    run_s, compare_s, market_s, imports_s, pypsa_s, optimize_s = map(
        statistics.median, zip(*samples, strict=True)
    )
    versus("run exact, whole process, against PyPSA", run_s, pypsa_s)
    versus("run exact against importing the libraries", run_s, imports_s)
    versus(f"compare, {len(every['runs'])} schemes, against PyPSA", compare_s, pypsa_s)
    versus("market_s against optimize()", market_s, optimize_s)


def round_trips(peers: str, work: Path) -> None:
    samples = []
    for i in range(9):
        flexrelay("run", "pjm5", "-s", f"{HERE / 'probes.py'}:ping-pong", "--out", work / str(i))
        ours_s = float((work / str(i) / "tso" / "log.txt").read_text())
        bare, helics = script(sys.executable, "bare_relay.py"), script(peers, "peer_helics.py")
        samples.append((1000 * ours_s, 1000 * bare["trip_s"], 1000 * helics["trip_s"]))
    ours, bare, helics = zip(*samples, strict=True)
    print(f"our round trips took from {min(ours):.2f} to {max(ours):.2f} ms")
    for peer, theirs in (("a bare relay", bare), ("HELICS", helics)):
        versus(f"a round trip against {peer}", *map(statistics.median, (ours, theirs)), "ms")


def _run_dsos(count: int, work: Path) -> dict[str, Any]:
    case, out = work / str(count), work / f"{count}-run"
    timed(*FLEXRELAY, "generate", "--feeder", "case141", "--dsos", count, "--out", case)
    run = flexrelay("run", case, "-s", f"{HERE / 'probes.py'}:timed", "--out", out)
    tso_s, dso_s = (
        statistics.fmean(float(log.read_text()) for log in out.glob(f"{role}*/log.txt"))
        for role in ("tso", "dso")
    )
    print(f"{count} DSOs: {run['timing']}, {run['communication']}")
    print(f"processor time: the TSO {tso_s:.3g} s, a DSO {dso_s:.3g} s", flush=True)
    return run


def many_dsos(peers: str, work: Path) -> None:
    """PyPSA gets only 200 DSOs, as with 300 it needs more than 24 GB."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    runs = {count: _run_dsos(count, work) for count in (100, 1000)}
    versus("1,000 DSOs against 100", runs[1000]["whole_s"], runs[100]["whole_s"])
    ours, central = _run_dsos(200, work), script(peers, "peer_pypsa.py", work / "200")
    assert math.isclose(ours["total_cost"], central["cost"], rel_tol=1e-6)
    versus("200 DSOs against PyPSA", ours["whole_s"], central["whole_s"])


def ten_times_the_periods(_: str, work: Path) -> None:
    runs = []
    for count in (240, 24):
        case = shutil.copytree(locate("forwarding-b"), work / f"periods{count}")
        with (case / "scenario.toml").open("a") as public:
            public.write(f"\n[periods]\ncount = {count}\n")
        runs.append(flexrelay("run", case, "-s", "exact", "--out", f"{case}-run"))
    versus("240 periods against 24, market_s", *(run["market_s"] for run in runs))


def ac_day(_: str, work: Path) -> None:
    """`simbench-rural` without its batteries."""
    cases = []
    for model in ("ac", "lindistflow"):
        cases.append(case := shutil.copytree(locate("simbench-rural"), work / model))
        public, assets = case / "scenario.toml", case / "dso-fsp" / "assets.csv"
        public.write_text(public.read_text().replace('"ac"', f'"{model}"'))
        rows = assets.read_text().splitlines(keepends=True)
        assets.write_text("".join(row for row in rows if ",battery," not in row))
    for scheme in ("common", "exact", "filtering", "envelope", "prequalification"):
        runs = [flexrelay("run", case, "-s", scheme, "--out", f"{case}-{scheme}") for case in cases]
        assert all(run["status"] == "safe" for run in runs)
        what = f"{scheme}, ac against lindistflow"
        versus(f"{what}, whole process", *(run["whole_s"] for run in runs))
        versus(f"{what}, market_s", *(run["market_s"] for run in runs))


def memory(_: str, work: Path) -> None:
    timed(*FLEXRELAY, "generate", "--feeder", "case141", "--dsos", 100, "--out", work / "idle")
    out = work / "idle-run"
    # The agents idle while the curves are on their way.
    command = [*FLEXRELAY, "run", work / "idle", "-s", "exact", "--latency", "4000", "--out", out]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as running:
        journal = out / "messages.jsonl"
        while running.poll() is None and not (
            journal.exists() and journal.read_text().count("CostCurve") == 100
        ):
            time.sleep(0.1)
        (server,) = psutil.Process(running.pid).children()
        megabytes = [agent.memory_full_info().pss / 1e6 for agent in server.children()]
    print(f"PSS of {len(megabytes)} idle processes: mean {statistics.fmean(megabytes):.1f} MB")


USUAL = (
    *(against_pypsa, per_step.lps, round_trips, memory, ten_times_the_periods, many_dsos),
    *(spawning.spawning, ac_day, storage.storage_speed, storage.storage_iterations),
    *(large_grids.large_grids, large_ac.large_ac, indivisible.small_searches),
    *(outages.outages_against_pypsa, year.many_periods, year.sample_days, draws.thousand_draws),
    *(fleets.large_fleets, fleets.fleet_savings, controls.controls_day, storage.many_batteries),
    *(cluster.spread_dsos, clocks.long_latency, large_report.large_report),
    *(three_phases.three_phases, year.second_import),
)
LONG = (
    *(against_pandapower.ac_verdicts, against_pandapower.joint_verdicts, outages.large_outages),
    *(year.whole_year, year.year_with_batteries, joint.published_ac, joint.joint_seeds),
    *(indivisible.indivisible, cascades.cascade_day, cascades.cascade_country),
    *(real_compare.real_compare, clocks.both_clocks, three_phases.three_phase_verdicts),
    envelopes.published_envelopes,
)
"""These run only if they are named."""

if __name__ == "__main__":
    by_name = {benchmark.__name__: benchmark for benchmark in (*USUAL, *LONG)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", help="a Python that has pypsa and helics")
    parser.add_argument("--only", action="append", choices=by_name)
    arguments = parser.parse_args()
    for benchmark in [by_name[name] for name in arguments.only or ()] or USUAL:
        started = time.perf_counter()
        with tempfile.TemporaryDirectory() as folder:
            benchmark(arguments.peers, Path(folder))
        print(f"{benchmark.__name__} took {time.perf_counter() - started:.0f} s\n", flush=True)
