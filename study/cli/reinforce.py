"""`flexrelay reinforce`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..comparisons.variants import BENCHMARK
from ..files.folders import RUNS
from ..reinforcing import running
from ..reinforcing.outline import blocks
from ..reinforcing.terms import INTEREST, LIFETIME, UPKEEP
from .flags import RUN_FLAGS, SCHEME_OPTION, Case, Out, Scheduler, with_flags
from .sweep import RetryFailed, Workers, raise_for_failures
from .terminal import complain, print_blocks, progress, say


@with_flags(RUN_FLAGS)
def reinforce(
    case: Case,
    candidates: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A table with the columns line and cost.\nIt may also have operator and circuits, "
            "and rows with the same name in a column candidate are built together. Default: the "
            "lines of the most valuable limits.",
        ),
    ] = None,
    top: Annotated[
        int | None,
        typer.Option(
            metavar="N", help=f"Or try the N most valuable limits. Default: {running.TOP}."
        ),
    ] = None,
    interest: Annotated[float, typer.Option(metavar="FRACTION", help="A year.")] = INTEREST,
    lifetime: Annotated[float, typer.Option(metavar="YEARS", help="Of a circuit.")] = LIFETIME,
    upkeep: Annotated[
        float, typer.Option(metavar="FRACTION", help="Of the investment, each year.")
    ] = UPKEEP,
    per_year: Annotated[
        float | None,
        typer.Option(
            metavar="N", help="How often a year the case happens.\nDefault: it fills the year."
        ),
    ] = None,
    scheme: Annotated[str, SCHEME_OPTION] = BENCHMARK,
    out: Out = None,
    scheduler: Scheduler = None,
    workers: Workers = None,
    retry_failed: RetryFailed = False,
    **options: Any,
) -> None:
    """Rank second circuits by what they save against their annuity.

    It clears the case as it stands, and again with each candidate built. Without a cost, it gives
    the investment at which a candidate breaks even. The same command resumes, and with other
    costs or terms it clears nothing again.
    """
    try:
        with progress() as show:
            done = running.reinforce(
                case,
                scheme,
                candidates=candidates,
                top=top,
                interest=interest,
                lifetime=lifetime,
                upkeep=upkeep,
                per_year=per_year,
                out=out,
                scheduler=scheduler,
                workers=workers,
                retry_failed=retry_failed,
                progress=show,
                **options,
            )
    except KeyboardInterrupt:
        complain("Stopped. The finished runs are kept, and the same command resumes.")
        raise
    print_blocks(blocks(done._ranking, done.warnings))
    folder = out or RUNS / done.folder.name
    if len(done.table):
        say(f"The table is {folder / 'reinforce.csv'}, and .parquet")
    say(f"For the figures: flexrelay report {folder}")
    raise_for_failures(done.sweep)
