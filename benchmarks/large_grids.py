"""Linear feeders of 10,000 buses: each scheme against `common`, and against a tenth the buses."""

import math
import random
import statistics
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd
from measuring import FLEXRELAY, flexrelay, timed, versus

SMALL, LARGE = 1000, 10_000
_REPEATS = 3
_TIGHT_PU = 0.97
# Each with whether it must find the common market's cost.
OTHERS = {
    "admm": True,
    "benders": True,
    "aggregation --step 0.1": False,
    "sequential --pricing optimal": False,
    "envelope": False,
}


def _feeder(work: Path, kind: str, count: int) -> Path:
    """A random tree as the only DSO of a generated scenario.

    The `mesh` has one more line for every 100 buses. The impedances of the `lindistflow` tree
    bring its voltages near 0.9 p.u. at any size, but its lines bind first. The `tight` tree is the
    same with a least voltage that binds.
    """
    loops = count // 100 if kind == "mesh" else 0
    model, z_pu = ("dc", 0.01) if kind in ("tree", "mesh") else ("lindistflow", 110 / count)
    (feeder := Path(tempfile.mkdtemp(dir=work)) / "feeder").mkdir()
    rng = random.Random(0)
    loads = (f"{i},{rng.uniform(0.002, 0.02):.4f}\n" for i in range(count))
    (feeder / "buses.csv").write_text("bus,load_mw\n" + "".join(loads))
    ends = (*range(1, count), *rng.sample(range(10, count), loops))
    lines = (f"{rng.randrange(i // 2, i)},{i},{z_pu},{z_pu}\n" for i in ends)
    (feeder / "lines.csv").write_text("from_bus,to_bus,x_pu,r_pu\n" + "".join(lines))
    case = feeder.with_name(f"buses{count}")
    timed(*FLEXRELAY, "generate", "--feeder", feeder, "--grid-model", model, "--out", case)
    if kind == "tight":
        (buses,) = case.glob("dso*/buses.csv")
        pd.read_csv(buses).assign(v_min_pu=_TIGHT_PU).to_csv(buses, index=False)
    return case


def _run(case: Path, scheme: str) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as out:
        return flexrelay("run", case, "-s", *scheme.split(), "--out", Path(out, "run"))


def _in_turns(*runs: tuple[Path, str]) -> list[dict[str, Any]]:
    """Each one's result, with its median times."""
    rounds = [[_run(*run) for run in runs] for _ in range(_REPEATS)]
    return [
        own[0] | {key: statistics.median(x[key] for x in own) for key in ("whole_s", "market_s")}
        for own in zip(*rounds, strict=True)
    ]


def _compare(what: str, ours: dict[str, Any], theirs: dict[str, Any]) -> None:
    versus(f"{what}, whole process", ours["whole_s"], theirs["whole_s"])
    versus(f"{what}, market_s", ours["market_s"], theirs["market_s"])


def _assert_same_cost(run: dict[str, Any], common: dict[str, Any]) -> None:
    assert run["status"] == common["status"] == "safe"
    assert math.isclose(run["total_cost"], common["total_cost"], rel_tol=1e-6)


def large_grids(_: str, work: Path) -> None:
    """Against `common`, the aim for `exact` is at most 5 times the whole process."""
    for kind in ("tree", "mesh", "lindistflow", "tight"):
        small, large = (_feeder(work, kind, count) for count in (SMALL, LARGE))
        tenth, exact, common = _in_turns((small, "exact"), (large, "exact"), (large, "common"))
        _assert_same_cost(exact, common)
        print(f"{kind}: {exact['total_cost']:,.6f} € against {common['total_cost']:,.6f} €")
        _compare(f"{kind}, exact against common", exact, common)
        _compare(f"{kind}, {LARGE:,} buses against {SMALL:,}", exact, tenth)
        for scheme, is_optimal in OTHERS.items() if kind in ("mesh", "lindistflow") else ():
            run = _run(large, scheme)
            if is_optimal:
                _assert_same_cost(run, common)
            versus(f"{kind}, {scheme} against common", run["whole_s"], common["whole_s"])
