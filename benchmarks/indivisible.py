"""Indivisible bids in groups: the schemes against `common`."""

import random
import statistics
import sys
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import FLEXRELAY, HERE, flexrelay, timed, versus

sys.path.append(str(HERE.parent / "tests"))

_BIDS, _GROUP, _DRAWS, _GAP = 200, 4, 3, 1e-3
_KINDS = ("exclusive", "multipart", "inclusive")


def _case(folder: Path, seed: int, divisible: bool) -> Path:
    """The generated bids to the DSOs stay if `divisible`. If not, the lines have twice the room."""
    options = ("--feeder", "case141", "--dsos", 2, "--seed", seed, "--out", folder)
    timed(*FLEXRELAY, "generate", *options)
    rng = random.Random(seed)
    for number in (1, 2):
        bids = pd.read_csv(path := folder / f"fsp{number}" / "bids.csv")
        rows = []
        for group in range(_BIDS // _GROUP):
            kind, way = _KINDS[group % 3], rng.choice(["up", "up", "down"])
            price = rng.uniform(30, 55) if way == "up" else rng.uniform(10, 25)
            for i in range(_GROUP):
                mw, own = round(rng.uniform(0.02, 0.2), 3), price + i * (kind != "inclusive")
                place = {"operator": f"dso{number}", "bus": rng.choice(bids.bus.tolist())}
                rows.append(
                    {"bid": f"tied{group}-{i}", **place, "direction": way, "volume_mw": mw}
                    | {"price": round(own, 2), "min_mw": mw, kind: f"group{group}"}
                )
        pd.concat([bids[: len(bids) * divisible], pd.DataFrame(rows)]).to_csv(path, index=False)
        if not divisible:
            lines = pd.read_csv(path := folder / f"dso{number}" / "lines.csv")
            lines.assign(limit_mw=2 * lines.limit_mw).to_csv(path, index=False)
    return folder


def indivisible(_: str, work: Path) -> None:
    """Two 141-bus DSOs, each with 200 of them."""
    for divisible in (True, False):
        runs: dict[str, list[dict[str, Any]]] = {}
        for seed in range(_DRAWS):
            case = _case(work / f"{divisible}{seed}", seed, divisible)
            for scheme in ("common", "flow-based", "exact", "aggregation"):
                run = flexrelay("run", case, "-s", scheme, "--out", f"{case}-{scheme}")
                runs.setdefault(scheme, []).append(run)
                above = run["total_cost"] / runs["common"][-1]["total_cost"] - 1
                most = {"flow-based": 1e-6, "exact": _GAP}.get(scheme, float("inf"))
                assert run["status"] == "safe" and -1e-6 <= above <= most
                rounds, seconds = run["communication"]["rounds"], run["whole_s"]
                print(
                    f"{case.name} {scheme}: {above:+.4%}, {rounds} rounds, {seconds:.1f} s",
                    flush=True,
                )
        for key in ("whole_s", "market_s"):
            common, *others = (statistics.median(run[key] for run in own) for own in runs.values())
            for scheme, seconds in zip(list(runs)[1:], others, strict=True):
                beside = "beside divisible ones" if divisible else "alone"
                versus(f"{beside}, {scheme} against common, {key}", seconds, common)


def small_searches(_: str, work: Path) -> None:
    """The tests' systems of under twenty buses, whose ways to clear multiply."""
    from systems_mixed import mixed

    for features in (("groups", "conditions"), ("groups", "cascade")):
        for seed in range(5):
            case = mixed(features, seed).write(work / f"{'-'.join(features)}-{seed}")
            exact, common = (
                flexrelay("run", case, "-s", scheme, "--out", f"{case}-{scheme}")
                for scheme in ("exact", "common")
            )
            assert exact["total_cost"] - common["total_cost"] <= _GAP * abs(common["total_cost"])
            for key in ("whole_s", "market_s"):
                versus(f"{case.name}, exact against common, {key}", exact[key], common[key])
