"""How `run` and `broker` end."""

import csv
from collections.abc import Sequence
from itertools import chain, islice
from pathlib import Path

import typer
from msgspec.structs import asdict

from ..results.cost_split import CostSplit, obstacle, split_blocks
from ..results.display import Block
from ..results.outline import details, findings
from ..results.result import RESULT_FILE
from ..results.summary import Summary
from .terminal import EXIT_INFEASIBLE, complain, print_blocks, print_bytes, print_json, say

_HINT = "To see what congestion cost, add --cost-split."
# A year's table is not read to its end.
_FLOWS_READ = 20_000


def conclude(
    summary: Summary,
    folder: Path,
    json: bool,
    split: CostSplit | None = None,
    hint: bool = False,
    answers: Sequence[Block] = (),
) -> None:
    """Print a run's result, and leave with the exit status that it calls for."""
    if json and split:
        print_json(asdict(summary) | {"cost_split": split})
    elif json:
        with (folder / RESULT_FILE).open("rb") as stored:
            print_bytes(iter(lambda: stored.read(2**16), b""))
    else:
        blocks = (
            findings(summary, with_reason=False),
            split_blocks(split),
            answers,
            details(summary),
        )
        print_blocks(chain(*blocks))
        if hint and not obstacle(summary) and _has_limits(summary, folder):
            say(_HINT)
        say(f"Results are in {folder}")
    if summary.status == "infeasible":
        complain(f"infeasible: {summary.reason}")
        raise typer.Exit(EXIT_INFEASIBLE)


def _has_limits(summary: Summary, folder: Path) -> bool:
    """Every interface has some, and so has every voltage."""
    if summary.tree or summary.ac_grids:
        return True
    flows = folder / next(iter(summary.operators)) / "flows.csv"
    if not flows.exists():
        return False
    with flows.open(encoding="utf-8", newline="") as file:
        return any(row["limit_mw"] for row in islice(csv.DictReader(file), _FLOWS_READ))
