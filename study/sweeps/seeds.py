"""Means over runs that are draws of one thing, such as a study's seeds, and how to read them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from ..results.wording import listed, standing

UNSAFE_RUNS = "unsafe_runs"
"""Only figures have this column. Its mean is the share of the runs that gave no safe grid."""
_OF_COSTS = (
    "A cost is the mean of the safe runs only, as an unsafe run has not bought what the grid needs "
    "and may cost less for it. A search that was cut short counts at what it really cost."
)
_OF_SHARES = "A run counts as unsafe if it breaks a limit or is infeasible."


def is_unsafe(row: Mapping[Any, Any]) -> float | None:
    """None for a run with no verdict."""
    if row["status"] in ("failed", "unsupported"):
        return None
    return float(standing(row["status"], None, row["unsafe_under_ac"]) != "safe")


def among(verdicts: Sequence[str]) -> str:
    """How many of these runs are not safe, and why."""
    counts = Counter(verdict for verdict in verdicts if verdict != "safe")
    return "; ".join(f"{count:,} of {len(verdicts):,} {each}" for each, count in counts.items())


def how_averaged(rows: Any, spot: Sequence[str], over: str, what: str) -> str:
    """It names whatever else differs among the runs that agree in the columns of `spot`."""
    design = rows.columns[1 : list(rows).index("status")].drop([over, "label"], errors="ignore")
    spots = rows.groupby([rows[name].astype(str) for name in spot] or (lambda _: 0))
    others = [name for name in design if spots[name].nunique(dropna=False).max() > 1]
    # A benchmark that all draws share is one run.
    sizes = sorted({*rows[rows[over].notna()].groupby(spots.ngroup()).size()} or {1})
    count = " to ".join(dict.fromkeys(f"{size:,}" for size in (sizes[0], sizes[-1])))
    runs = "one run" if count == "1" else f"{count} runs that differ in {listed([over, *others])}"
    return f"Each {what} is of {runs}."


def how_to_read(has_costs: bool, has_shares: bool) -> str:
    return " ".join([*[_OF_COSTS] * has_costs, *[_OF_SHARES] * has_shares])
