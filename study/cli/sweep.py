"""`flexrelay sweep`."""

from pathlib import Path
from typing import Annotated

import typer

from ...market.errors import InputError, RunError
from ..files.folders import RUNS
from ..sweeps import running
from ..sweeps.design import bundled_studies
from ..sweeps.folder import Sweep
from ..sweeps.outline import findings
from ..sweeps.points import read_study
from .flags import Scheduler
from .terminal import complain, print_blocks, print_table, progress, say

Workers = Annotated[
    int | None, typer.Option(metavar="N", min=1, help="Local runs at once. Default: one per core.")
]
RetryFailed = Annotated[bool, typer.Option("--retry-failed", help="Run failed points again.")]


def sweep(
    study: Annotated[
        str | None,
        typer.Argument(metavar="STUDY", help="A study's .toml file, or a bundled study."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR", help="Where the table goes. Default: runs/, under the study's name."
        ),
    ] = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    retry_failed: RetryFailed = False,
    listing: Annotated[bool, typer.Option("--list", help="List the bundled studies.")] = False,
) -> None:
    """Run a grid of cases, schemes, options and factors into one table.

    The same command resumes a sweep that was cut short.
    """
    if listing:
        studies = {name: read_study(name) for name in bundled_studies()}
        rows = [(name, s.description, f"{len(points):,}") for name, (s, points) in studies.items()]
        print_table(("study", "description", "runs"), rows, words=2)
        return
    if study is None:
        raise InputError(
            "name a study's file or a bundled study; `flexrelay sweep --list` has those"
        )
    try:
        with progress() as show:
            done = running.sweep(
                study,
                out=out,
                scheduler=scheduler,
                workers=workers,
                retry_failed=retry_failed,
                progress=show,
            )
    except KeyboardInterrupt:
        complain("Stopped. The finished points are kept, and the same command resumes the sweep.")
        raise
    table = done.table
    print_blocks([*done._tables(), *findings(table, done.warnings)])
    folder = out or RUNS / done.folder.name
    say(f"The table is {folder / 'sweep.csv'}, and .parquet")
    say(f"For the figures: flexrelay report {folder}")
    raise_for_failures(done)


def raise_for_failures(done: Sweep) -> None:
    table = done.table
    if failed := list(table["note"][table["status"] == "failed"]):
        raise RunError(
            f"{len(failed):,} of {len(table):,} runs failed; the same command keeps them as they "
            f"are, and runs them again with --retry-failed\nOne failure: {failed[-1]}"
        )
