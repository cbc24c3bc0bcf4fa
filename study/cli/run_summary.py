"""How `run` and `broker` end."""

import shutil
import sys
from pathlib import Path

import typer

from ..results.outline import details, findings
from ..results.result import RESULT_FILE
from ..results.summary import Summary
from .terminal import EXIT_INFEASIBLE, complain, print_blocks, say


def conclude(summary: Summary, folder: Path, json: bool) -> None:
    """Print a run's result, and leave with the exit status that it calls for."""
    if json:
        with (folder / RESULT_FILE).open("rb") as stored:
            shutil.copyfileobj(stored, sys.stdout.buffer)
        sys.stdout.flush()
    else:
        print_blocks([*findings(summary, with_reason=False), *details(summary)])
        say(f"Results are in {folder}")
    if summary.status == "infeasible":
        complain(f"infeasible: {summary.reason}")
        raise typer.Exit(EXIT_INFEASIBLE)
