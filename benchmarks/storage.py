"""Days with batteries. `python storage.py CASE` times another case against HiGHS."""

import json
import math
import random
import shutil
import statistics
import sys
import tempfile
from itertools import cycle
from pathlib import Path

from measuring import FLEXRELAY, HERE, flexrelay, timed, versus

from flexrelay.scenarios.format.locate import locate


def two_feeders(
    case: Path, seed: int, step_mw: float, batteries: int = 40, periods: int = 96
) -> Path:
    """Two 141-bus DSOs, whose batteries have about 7 MW in all. The TSO's price rises every
    `step_mw`."""
    timed(*FLEXRELAY, "generate", "--feeder", "case141", "--dsos", 2, "--seed", seed, "--out", case)
    rng = random.Random(seed)
    with (case / "scenario.toml").open("a") as public:
        public.write(f"\n[periods]\ncount = {periods}\nminutes = {1440 // periods}\n")
    for fsp, dso in (("fsp1", "dso1"), ("fsp2", "dso2")):
        rows = [
            "asset,kind,operator,bus,capacity_mw,price,energy_mwh,initial_mwh,final_mwh,efficiency"
        ]
        buses = rng.sample(range(2, 142), min(batteries // 2, 140))
        for i, bus in zip(range(batteries // 2), cycle(buses)):
            mw, price = (
                round(rng.uniform(0.05, 0.3), 3) * 40 / batteries,
                round(rng.uniform(1, 8), 2),
            )
            mwh = mw * (2 if batteries <= 40 else round(rng.uniform(1, 4), 2))
            rows.append(f"b{i},battery,{dso},{bus},{mw},{price},{mwh},{mwh / 2},{mwh / 2},0.9")
        (case / fsp / "assets.csv").write_text("\n".join(rows) + "\n")
    with (case / "fsp-tso" / "bids.csv").open("a") as bids:
        for i in range(12):
            bids.write(f"step{i}-up,tso,1,up,{step_mw},{45 + 7 * i + rng.random():.3f}\n")
            bids.write(f"step{i}-down,tso,1,down,{step_mw},{40 - 4 * i + rng.random():.3f}\n")
    header, first, *others = (case / "tso" / "buses.csv").read_text().splitlines()
    rows = [f"{header},imbalance_mw,imbalance_profile", f"{first},{step_mw},need"]
    (case / "tso" / "buses.csv").write_text("\n".join([*rows, *(f"{row},0," for row in others)]))
    waves = (7 * math.sin(2 * math.tau * t / periods) + rng.gauss(0, 2) for t in range(periods))
    needs = (f"{t},{need:.3f}\n" for t, need in enumerate(waves, start=1))
    (case / "tso" / "profiles.csv").write_text("period,need\n" + "".join(needs))
    return case


def storage_iterations(_: str, work: Path) -> None:
    drawn = ((seed, step_mw) for step_mw in (4.0, 1.0) for seed in range(2))
    cases = [locate("simbench-rural")]
    cases += [two_feeders(work / f"steps-{mw:g}-seed-{seed}", seed, mw) for seed, mw in drawn]
    for case in cases:
        common, exact = (
            flexrelay("run", case, "-s", scheme, "--out", work / f"{case.name}-{scheme}")
            for scheme in ("common", "exact")
        )
        assert exact["converged"] and exact["status"] == "safe"
        above = 100 * (exact["total_cost"] - common["total_cost"]) / abs(common["total_cost"])
        count = exact["communication"]["iterations"]
        print(f"{case.name}: {count} iterations, {above:.3f} % above common")
        versus("exact against common, whole process", exact["whole_s"], common["whole_s"])


def many_batteries(_: str, work: Path) -> None:
    """No two are alike. An hourly day."""
    runs = []
    for count in (5000, 500):
        case = two_feeders(work / str(count), 0, 1.0, count, periods=24)
        runs.append(run := flexrelay("run", case, "-s", "exact", "--out", f"{case}-exact"))
        assert run["converged"] and run["status"] == "safe"
    for key in ("whole_s", "market_s"):
        versus(f"5,000 batteries against 500, {key}", *(run[key] for run in runs))


def storage_speed(_: str, work: Path) -> None:
    case = shutil.copytree(locate("simbench-rural"), work / "linear")
    public = case / "scenario.toml"
    public.write_text(public.read_text().replace('"ac"', '"lindistflow"'))
    against_highs(work, case)


def against_highs(work: Path, case: Path) -> None:
    samples = []
    for i in range(3):
        common, exact, _ = (
            flexrelay("run", case, "-s", scheme, "--out", work / f"{i}-{name}")
            for name, scheme in enumerate(("common", "exact", f"{HERE / 'probes.py'}:highs"))
        )
        highs = json.loads((work / f"{i}-2" / "tso" / "log.txt").read_text())
        assert math.isclose(highs["cost"], common["total_cost"], rel_tol=1e-6)
        times = [(run["market_s"], run["whole_s"]) for run in (common, exact)]
        samples.append((highs["seconds"], *times[0], *times[1]))
    highs_s, market_s, whole_s, *exact_s = map(statistics.median, zip(*samples, strict=True))
    versus("common, market_s, against one HiGHS solve", market_s, highs_s)
    versus("common, whole process, against one HiGHS solve", whole_s, highs_s)
    versus("exact against common, market_s", exact_s[0], market_s)
    versus("exact against common, whole process", exact_s[1], whole_s)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        against_highs(Path(folder), Path(sys.argv[1]))
