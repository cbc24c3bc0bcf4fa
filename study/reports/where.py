"""The section "Where?": the operators' grids, from their private folders."""

from collections.abc import Sequence

from ..results.wording import listed
from .grids import grids_chart
from .page import Page
from .run_data import RunData


def add_map(page: Page, runs: Sequence[tuple[str, RunData]]) -> None:
    """Each run comes with its title. The first is the one that is also drawn for print."""
    if not runs:
        return
    page.section("Where?")
    title, run = runs[0]
    if chart := grids_chart(run):
        page.chart(chart, title if runs[1:] else "")
    else:
        why = "--public leaves unread" if page.public else "are absent or hold no line"
        page.note(f"No grid is drawn: flows are in the operators' private folders, which {why}.")
    if lost := sorted({v.operator for v in run.summary.violations if v.kind == "unchecked"}):
        page.note(f"No flows are known of {listed(lost)} once lost to the run.")
