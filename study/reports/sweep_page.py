"""The page of a sweep."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ..comparisons.lateness import AGAINST_UNTIMED
from ..reinforcing.folder import REINFORCE_FILE, Reinforcement
from ..results.forecast_wording import OF_WHAT_HAPPENED
from ..results.summary import FORECAST_COLUMNS
from ..results.wording import NOT_RUN, brief, counted, lead_of, number, selection, standing_of
from ..sweeps.figures import FRACTIONS, Figure, note_on_means, pivot, selected, title_of
from ..sweeps.folder import Sweep
from ..sweeps.measures import MEASURES
from .frontier import sweep_frontier
from .page import Badge, Cell, Page
from .reinforce_page import describe_reinforcement
from .sweep_charts import history_chart, line_chart
from .sweep_heat_maps import heat_map

_NOTES = 5
_ROWS = 2000
_LISTED = {"total_cost": 2, "inefficiency": 2, "rounds": 0, "power_flow_rounds": 0}
_LISTED |= {"bytes": 0, "market_s": 2, "unsafe_periods": 1, "unsafe_share": 1, "real_time_cost": 2}
_LISTED |= {"simulated_s": 3, "late_agents": 0}


def describe_sweep(page: Page, sweep: Sweep) -> None:
    if (sweep.folder / REINFORCE_FILE).exists():
        describe_reinforcement(page, Reinforcement(sweep.folder))
        return
    rows = sweep.table.to_dict("records")
    counts = Counter(map(standing_of, rows))
    if sweep.missing:
        counts[NOT_RUN] = sweep.missing
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    page.verdict(
        f"Sweep {sweep.name}",
        next(iter(counts)) if len(counts) == 1 else "mixed",
        f"{counted(counts.total(), 'run')}: {tally}.",
        _remarks(sweep, rows),
    )
    page.note(sweep.description)
    if not rows:
        return
    for asked in sweep.figures:
        page.section(asked.title)
        _add_figure(page, sweep, asked)
    _add_runs(page, rows)


def _remarks(sweep: Sweep, rows: list[dict[Any, Any]]) -> Iterator[str]:
    if sweep.missing:
        yield "The sweep is unfinished, so its means are over part of the design."
    if any(isinstance(row.get("planned_status"), str) for row in rows):
        yield OF_WHAT_HAPPENED
    if "deadline" in sweep.table:
        yield AGAINST_UNTIMED
    first: dict[tuple[str, str], str] = {}
    counts: Counter[tuple[str, str]] = Counter()
    for row in rows:
        note = row["note"] if isinstance(row["note"], str) else ""
        if standing_of(row) != "safe":
            is_timed = row.get("deadline", 0) > 0
            which = "with a deadline" if is_timed else f"of {row['scheme']}"
            counts[key := (standing_of(row), which)] += 1
            first.setdefault(key, note.partition("; ")[0] if is_timed else note)
    for (status, which), count in counts.most_common(_NOTES):
        note = first[status, which]
        example = f" {'The first: ' * (count > 1)}{note}" if note else ""
        yield f"{lead_of(status)}: {counted(count, 'run')} {which}.{example}"
    if len(counts) > _NOTES:
        yield "The others' notes are in the table of runs."
    yield from (f"Warning: {warning}" for warning in sweep.warnings)


def _add_figure(page: Page, sweep: Sweep, asked: Figure) -> None:
    if asked.kind == "table":
        if not (cells := pivot(sweep.table, asked)).empty:
            corner = ", ".join("scheme" if name == "label" else name for name in asked.series)
            rows = ([str(cell) for cell in row] for row in cells.itertuples())
            page.table("rows", [corner, *map(str, cells.columns)], rows)
            if asked.x:
                how = "range" if asked.spread else "mean"
                page.note(f"The {how} of {title_of(asked.value)}, by {title_of(asked.x)}.")
            if asked.over:
                page.note(note_on_means(selected(sweep.table, asked), asked))
            return
        chart = None
    elif asked.kind == "convergence":
        chart = history_chart(sweep.table, sweep.history, asked)
    else:
        draw = {"line": line_chart, "heatmap": heat_map, "frontier": sweep_frontier}[asked.kind]
        chart = draw(sweep.table, asked, [axis.name for axis in sweep._stored.study.factors])
    if chart:
        page.chart(chart)
    else:
        page.note("No finished run has a figure to show here.")


def _add_runs(page: Page, rows: list[dict[Any, Any]]) -> None:
    columns = list(rows[0])
    design = [c for c in columns[: columns.index(MEASURES[0])] if c != "label"]
    design = [c for c in design if c in ("case", "scheme") or len({str(r[c]) for r in rows}) > 1]
    shown = sorted(rows, key=lambda row: (standing_of(row) == "safe", not row["note"]))[:_ROWS]
    blank = {c for c in FORECAST_COLUMNS if all(pd.isna(row.get(c)) for row in rows)}
    listed = {c: decimals for c, decimals in _LISTED.items() if c in columns and c not in blank}

    def cells(row: dict[Any, Any]) -> Iterator[Cell]:
        yield from (_plain(row[column]) for column in design)
        yield Badge(standing_of(row))
        for column, decimals in listed.items():
            factor = 100 if column in FRACTIONS else 1
            yield "" if pd.isna(row[column]) else number(factor * row[column], decimals)
        yield _plain(row["note"])

    page.section("Runs")
    header = [*map(title_of, design), "verdict", *map(title_of, listed), "note"]
    page.table("runs", header, (list(cells(row)) for row in shown))
    page.note(
        "Runs that are not safe come first, then those with a warning. sweep.csv has every column."
        + selection(len(shown), len(rows), "runs")
    )


def _plain(value: Any) -> str:
    return "" if pd.isna(value) else "yes" if value is True else brief(value)
