"""What the benchmarks share."""

import json
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

HERE = Path(__file__).resolve().parent
FLEXRELAY = (sys.executable, "-P", "-m", "flexrelay")
PATIENCE_S = 3600


def timed(*command: object) -> tuple[float, str]:
    """A whole process's seconds, and what it printed."""
    started = time.perf_counter()
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=PATIENCE_S
    )
    if done.returncode:
        raise subprocess.SubprocessError(f"it failed with {done.stderr.strip().splitlines()[-1:]}")
    return time.perf_counter() - started, done.stdout


def script(python: object, name: str, *arguments: object) -> dict[str, Any]:
    seconds, out = timed(python, HERE / name, *arguments)
    # A peer's library may log to the same stream, even after the result.
    results = [line for line in out.splitlines() if line.startswith("{")]
    return {"whole_s": seconds, **json.loads(results[-1])}


def flexrelay(*arguments: object) -> dict[str, Any]:
    """What the command prints, with its `whole_s` and a run's `market_s`."""
    seconds, out = timed(*FLEXRELAY, *arguments, "--json")
    printed = json.loads(out)
    return {"whole_s": seconds, **printed, **printed.get("timing", {})}


def keep_period(case: Path, period: int) -> None:
    """Leave one period in an imported day of quarter-hours."""
    for path in (*case.glob("*/profiles.csv"), *case.glob("*/bids.csv")):
        if "period" in (table := pd.read_csv(path, dtype=str)):
            kept = table[table.period.isna() | (table.period == str(period))]
            kept.assign(period=1).to_csv(path, index=False)
    public = case / "scenario.toml"
    public.write_text(public.read_text().replace("count = 96", "count = 1"))


def median_s(work: Callable[[], object], repeats: int = 3) -> float:
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds)


def versus(what: str, ours: float, theirs: float, unit: str = "s") -> None:
    print(
        f"{what}: {ours:.3g} {unit} against {theirs:.3g} {unit}, {ours / theirs:.3g} ×", flush=True
    )
