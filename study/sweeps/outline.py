"""A sweep in lines and tables, for the terminal and for a notebook."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from ..comparisons.lateness import AGAINST_UNTIMED
from ..results.display import Block, Line, Table, warnings_of
from ..results.forecast_wording import OF_WHAT_HAPPENED
from ..results.wording import brief, standing_of, tally
from .figures import Figure, note_on_means, pivot, selected

if TYPE_CHECKING:
    from pandas import DataFrame


def findings(table: "DataFrame", warnings: Sequence[str]) -> Iterator[Block]:
    """How the runs ended, with a reason for each way of having no result."""
    import pandas as pd

    standings = list(map(standing_of, rows := table.to_dict("records")))
    yield Line(tally(standings))
    if any(isinstance(row.get("planned_status"), str) for row in rows):
        yield Line(OF_WHAT_HAPPENED, "paragraph")
    if "deadline" in table:
        yield Line(AGAINST_UNTIMED, "paragraph")
    yield warnings_of(warnings)
    design = list(table.columns[1 : list(table).index("status")])
    varied = [name for name in design if name != "scheme" and table[name].nunique() > 1]
    last = {row["status"]: row for row in rows}
    for status in ("infeasible", "unsupported", "failed"):
        if row := last.get(status):
            verb = status if status == "failed" else f"is {status}"
            yield Line(f"One that {verb}: {row['note']}", "paragraph")
            if where := [f"{k} {brief(row[k])}" for k in varied if not pd.isna(row[k])]:
                yield Line(f"It has {'; '.join(where)}.", "paragraph")


def tables(table: "DataFrame", figures: Sequence[Figure]) -> Iterator[Block]:
    notes: set[str] = set()
    for figure in (figure for figure in figures if figure.kind == "table"):
        cells = pivot(table, figure)
        rows = list(cells.itertuples(name=None))
        yield from (Line(figure.title, "title"), Line())
        yield from (Table(("", *cells.columns), rows, wrap_figures=True), Line())
        note = note_on_means(selected(table, figure), figure) if figure.over and rows else ""
        if note and note not in notes:
            notes.add(note)
            yield from (Line(note, "paragraph"), Line())
