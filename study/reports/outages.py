"""N-1: each line's loading after its worst outage, from the operators' private folders."""

from typing import Any

import pandas as pd

from ...scenarios.tables.writing import unguard
from ..results.wording import number, selection
from .page import Page
from .run_data import RunData

_ROWS = 200
_COLUMNS = ("line", "outage", "flow_mw", "limit_mw")


def add_outages(page: Page, run: RunData) -> None:
    worst: list[tuple[str, Any]] = []
    skipped: list[tuple[str, str]] = []
    for operator in run.named("tso", "dso"):
        worst += ((operator, row) for row in _worst_by_line(run, operator))
        if run.periods is None and (table := run.private(operator, "skipped_outages")) is not None:
            skipped += ((operator, name) for name in table["line"])
    if worst or skipped:
        page.section("Outages")
    if worst:
        _add_loadings(page, run, sorted(worst, key=lambda found: -round(found[1].loading, 6)))
    if skipped:
        page.table("skipped outages", ("operator", "outage that is not checked"), skipped[:_ROWS])
        page.note(
            "The loss of one of these would split the grid, so N-1 skips it."
            + selection(_ROWS, len(skipped), "lines, the first")
        )


def with_loading(rows: pd.DataFrame) -> pd.DataFrame:
    """Rows of `outage_flows`, the most loaded first, and of equals the earliest."""
    loading = (rows["flow_mw"].abs() / rows["limit_mw"]).fillna(0.0).round(9)
    return rows.assign(loading=loading).sort_values("loading", ascending=False, kind="stable")


def _worst_by_line(run: RunData, operator: str) -> list[Any]:
    worst = None
    for rows in run.private_chunks(operator, "outage_flows", _COLUMNS):
        both = rows if worst is None else pd.concat([worst, rows])
        worst = with_loading(both).drop_duplicates("line")
    return [] if worst is None else list(worst.itertuples())


def _add_loadings(page: Page, run: RunData, worst: list[tuple[str, Any]]) -> None:
    operators, rows = zip(*worst[:_ROWS], strict=True)
    page.note(
        f"The worst loading after an outage is {number(100 * rows[0].loading, 1)} %: in "
        f"{operators[0]}, {unguard(rows[0].line)} with {unguard(rows[0].outage)} out."
    )
    columns = {
        "operator": operators,
        "line": [unguard(row.line) for row in rows],
        "with this line out": [unguard(row.outage) for row in rows],
        "period": [str(row.period) for row in rows if run.several_periods],
        "flow MW": [number(abs(row.flow_mw), 3) for row in rows],
        "limit MW": [number(row.limit_mw, 3) for row in rows],
        "loading %": [number(100 * row.loading, 1) for row in rows],
    }
    page.columns("outages" if run.periods is None else "outages of the day", columns)
    page.note(
        "Each line in its worst case after the market, against its emergency limit if it has one. "
        "No outage changes the flow on a line in no loop, so those may be left out."
        + selection(_ROWS, len(worst), "lines, the worst")
    )
