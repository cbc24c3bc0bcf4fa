"""`flexrelay report`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from ..reports import building
from .terminal import say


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
) -> None:
    """Draw the results as one page that opens offline, DIR/report.html."""
    unchecked: Any = figures
    page = building.report(folder, figures=unchecked, public=public)
    if figures:
        say(f"The figures are in {folder / building.FIGURES_FOLDER}")
    say(f"The report is {page}")
