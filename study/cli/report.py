"""`flexrelay report`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..reports import building
from .terminal import progress, say


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="The folder of a run, a comparison or a sweep.")
    ],
    figures: Annotated[
        str | None,
        typer.Option(
            metavar="svg|pdf", help="Also write each figure to DIR/figures/. Default: none."
        ),
    ] = None,
    public: Annotated[
        bool, typer.Option("--public", help="Leave the agents' private folders unread.")
    ] = False,
    cost_split: Annotated[
        bool | None,
        typer.Option(
            "--cost-split/--no-cost-split",
            help="Clear again with no limits, to tell what congestion cost.\n"
            "Default: if the markets took under a minute, and ran no plugin. "
            "--no-cost-split forbids it.",
        ),
    ] = None,
) -> None:
    """Draw the results as one page that opens offline, DIR/report.html."""
    unchecked: Any = figures
    with progress() as show:

        def tick(done: int, total: int, doing: str) -> None:
            show(done, total if done else None, doing)

        page = building.report(
            folder, figures=unchecked, public=public, cost_split=cost_split, progress=tick
        )
    if figures:
        say(f"The figures are in {folder / building.FIGURES_FOLDER}")
    say(f"The report is {page}")
