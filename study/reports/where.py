"""The section "Where?": a map of the operators' grids, from their private folders."""

from collections.abc import Sequence

from ..results.wording import listed, selection
from .drawing import GREEN, GREY, INK, PINK, VERMILION
from .grid_chart import grids_chart
from .grids import AT_ITS_LIMIT, BANDS, OVERLOADED, RunGrids
from .map_data import MOST_CELLS, MapData
from .page import Chart, Page
from .phases import phases_chart
from .run_data import RunData

_LOOKS = {
    "bands": [{"name": name, **look} for name, look in BANDS.items()],
    "atItsLimit": AT_ITS_LIMIT,
    "overloaded": OVERLOADED,
    "colours": {"ink": INK, "grey": GREY, "broken": VERMILION, "voltage": PINK, "station": GREEN},
}
_CAPTION = (
    "Loading is a line's flow as a share of its limit in the grid's model (MW, Mvar or MVA, "
    "whichever is highest), with all lines in service."
)


def add_map(page: Page, runs: Sequence[tuple[str, RunData]]) -> None:
    """Each run comes with its title. The map opens on the first unsafe one, or else the first."""
    if not runs:
        return
    page.section("Where?")
    rank = {"unsafe": 0, "safe": 1, "infeasible": 2}
    maps, cells, tried, still = {}, 0, 0, None
    for i in sorted(range(len(runs)), key=lambda i: rank[runs[i][1].summary.status]):
        title, run = runs[i]
        if (found := RunGrids(run)).grids:
            cells += (data := MapData(found)).cells
            if maps and cells > MOST_CELLS:
                break
            maps[i] = title, data.content()
            still = still or (title, found)
        tried += 1
    if still is None:
        why = "--public leaves unread" if page.public else "are absent or hold no line"
        page.note(f"No grid is drawn: flows are in the operators' private folders, which {why}.")
    else:
        title, found = still
        caption = _CAPTION + selection(len(maps), len(maps) + len(runs) - tried, "runs")
        order = sorted(maps)
        page.map([maps[i] for i in order], order.index(next(iter(maps))), _LOOKS, caption)
        under, prefix = (f"Under {title}. ", title) if runs[1:] else ("", "")
        # A figure of one grid tells no more than the map does.
        charts = ((grids_chart(found), len(found.grids) == 1), (phases_chart(found), False))
        for chart, stands_in in charts:
            if chart:
                chart = Chart(chart.name, chart.figure, under + chart.caption)
                page.chart(chart, prefix, stands_in)
    violations = (violation for _, run in runs for violation in run.summary.violations)
    if lost := sorted({v.operator for v in violations if v.kind == "unchecked"}):
        page.note(f"No flows are known of {listed(lost)} once lost to the run.")
