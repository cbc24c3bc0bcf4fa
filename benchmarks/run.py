"""The benchmarks. `make benchmark` runs them all; see docs/performance.md."""

import argparse
import math
import random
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
import per_step
import psutil
import storage
from measuring import FLEXRELAY, HERE, flexrelay, script, timed, versus

from flexrelay.scenarios.format.locate import locate


def against_pypsa(peers: str, work: Path) -> None:
    samples = []
    for i in range(3):
        central = script(peers, "peer_pypsa.py", locate("forwarding-b"))
        ours = flexrelay("run", "forwarding-b", "-s", "exact", "--out", work / f"run{i}")
        every = flexrelay("compare", "forwarding-b", "--out", work / f"compare{i}")
        imports_s, _ = timed(
            sys.executable, "-c", "import mesa, zmq, ortools.linear_solver.pywraplp"
        )
        assert math.isclose(ours["total_cost"], central["cost"], rel_tol=1e-6)
        times = (ours["whole_s"], every["whole_s"], ours["timing"]["market_s"], imports_s)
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
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (1024, hard))
    runs = {count: _run_dsos(count, work) for count in (100, 1000)}
    versus("1,000 DSOs against 100", runs[1000]["whole_s"], runs[100]["whole_s"])
    for count in (1000, 500, 400, 300, 200, 100):
        ours = runs.get(count) or _run_dsos(count, work)
        try:
            central = script(peers, "peer_pypsa.py", work / str(count))
        except subprocess.SubprocessError as error:
            print(f"PyPSA did not finish {count:,} DSOs: {error}", flush=True)
            continue
        assert math.isclose(ours["total_cost"], central["cost"], rel_tol=1e-6)
        versus(f"{count:,} DSOs against PyPSA", ours["whole_s"], central["whole_s"])
        return


def _growth(what: str, small: Path, large: Path, *options: object) -> None:
    with tempfile.TemporaryDirectory() as out:
        runs = [
            flexrelay("run", case, "-s", "exact", *options, "--out", Path(out, case.name))
            for case in (large, small)
        ]
    versus(f"{what}, whole process", runs[0]["whole_s"], runs[1]["whole_s"])
    versus(f"{what}, market_s", runs[0]["timing"]["market_s"], runs[1]["timing"]["market_s"])


def _one_feeder(work: Path, count: int, model: str, loops: int = 0, z_pu: float = 0.01) -> Path:
    """A random tree with `loops` more lines, as the only DSO of a generated scenario."""
    (feeder := Path(tempfile.mkdtemp(dir=work)) / "feeder").mkdir()
    rng = random.Random(0)
    loads = (f"{i},{rng.uniform(0.002, 0.02):.4f}\n" for i in range(count))
    (feeder / "buses.csv").write_text("bus,load_mw\n" + "".join(loads))
    ends = (*range(1, count), *rng.sample(range(10, count), loops))
    lines = (f"{rng.randrange(i // 2, i)},{i},{z_pu},{z_pu}\n" for i in ends)
    (feeder / "lines.csv").write_text("from_bus,to_bus,x_pu,r_pu\n" + "".join(lines))
    case = feeder.with_name(f"buses{count}")
    timed(*FLEXRELAY, "generate", "--feeder", feeder, "--grid-model", model, "--out", case)
    return case


def many_buses(_: str, work: Path) -> None:
    _growth("10,000 buses against 1,000", *(_one_feeder(work, n, "dc") for n in (1000, 10_000)))


def traced_buses(_: str, work: Path) -> None:
    """Grids whose curves need LPs. The impedances bring voltages near 0.9 p.u. at both sizes."""
    sizes, what = (1000, 10_000), "10,000 buses against 1,000"
    meshed = [_one_feeder(work, n, "dc", loops=n // 100) for n in sizes]
    voltage = [_one_feeder(work, n, "lindistflow", z_pu=110 / n) for n in sizes]
    _growth(f"lindistflow, {what}, 20 points", *voltage, "--max-points", 20)
    _growth(f"meshed, {what}, 20 points", *meshed, "--max-points", 20)
    _growth(f"meshed, {what}", *meshed)


def many_periods(_: str, work: Path) -> None:
    for count in (24, 240):
        case = shutil.copytree(locate("forwarding-b"), work / f"periods{count}")
        with (case / "scenario.toml").open("a") as public:
            public.write(f"\n[periods]\ncount = {count}\n")
    _growth("240 periods against 24", work / "periods24", work / "periods240")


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
        versus(f"{what}, market_s", *(run["timing"]["market_s"] for run in runs))


def ac_verdicts(_: str, work: Path) -> None:
    against_pandapower.main(work)


def storage_speed(_: str, work: Path) -> None:
    storage.against_highs(work)


def storage_iterations(_: str, work: Path) -> None:
    storage.iterations(work)


def memory(_: str, work: Path) -> None:
    timed(*FLEXRELAY, "generate", "--feeder", "case141", "--dsos", 100, "--out", work / "idle")
    scheme, out = f"{HERE / 'probes.py'}:pause", work / "idle-run"
    command = [*FLEXRELAY, "run", work / "idle", "-s", scheme, "--out", out]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as running:
        journal = out / "messages.jsonl"
        while running.poll() is None and not (
            journal.exists() and journal.read_text().count("CostCurve") == 100
        ):
            time.sleep(0.1)
        (server,) = psutil.Process(running.pid).children()
        megabytes = [agent.memory_full_info().pss / 1e6 for agent in server.children()]
    print(f"PSS of {len(megabytes)} idle processes: mean {statistics.fmean(megabytes):.1f} MB")


def lps(_: str, __: Path) -> None:
    per_step.main()


ALL = {
    f.__name__: f
    for f in (
        against_pypsa,
        lps,
        round_trips,
        memory,
        many_periods,
        many_buses,
        ac_day,
        ac_verdicts,
        storage_speed,
        storage_iterations,
        many_dsos,
        traced_buses,
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("peers", help="a Python that has pypsa and helics")
    parser.add_argument("--only", action="append", choices=ALL)
    arguments = parser.parse_args()
    for name in arguments.only or ALL:
        with tempfile.TemporaryDirectory() as folder:
            ALL[name](arguments.peers, Path(folder))
