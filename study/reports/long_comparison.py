"""The long runs of one case, side by side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..comparisons.folder import Row
from ..results.calendar import Calendar, Span
from ..results.wording import hours, number, selection
from .durations import extremes_of, runs_durations_chart, why_none
from .long_page import add_day, calendar_remarks, in_detail, worst_day
from .page import Badge, Cell, Page
from .run_data import RunData
from .seasons import runs_chart

_ROWS, _RUNS, _OPERATORS = 400, 12, 3
_NOT_RUN = Badge("not run")


@dataclass(frozen=True)
class LongRun:
    row: Row
    data: RunData
    calendar: Calendar


def hours_columns(runs: Sequence[LongRun | None]) -> dict[str, list[str]]:
    """For the table of runs, where None is one that has no periods."""
    wholes = [run.calendar.whole if run and run.calendar.whole.periods else None for run in runs]
    columns = {"hours unsafe": [hours(own.hours("unsafe")) if own else "" for own in wholes]}
    if any(own and own.status == "infeasible" for own in wholes):
        columns["hours infeasible"] = [
            hours(own.hours("infeasible")) if own else "" for own in wholes
        ]
    if len({len(own.periods) for own in wholes if own}) > 1:
        columns["hours run"] = [hours(own.hours()) if own else "" for own in wholes]
    return columns


def add_long_runs(page: Page, runs: Sequence[LongRun], alone: bool) -> None:
    heading = page.section if alone else page.subsection
    longest = max((run.calendar for run in runs), key=lambda own: len(own.whole.periods))
    heading("By month" if longest.months[1:] else "By day")
    _add_months(page, runs, longest)
    if not (cleared := [run for run in runs if run.calendar.whole.cost is not None]):
        return
    worst = max(cleared, key=_badness)
    data = worst.data
    heading("Duration curves")
    _add_durations(page, cleared, worst, data, longest)
    day, why = worst_day(data, worst.calendar)
    heading(f"Worst day under {worst.row.title}: {day.title}")
    spans = [day.within(run.calendar) for run in runs]
    columns: dict[str, Sequence[Cell]] = {
        "scheme": [run.row.title for run in runs],
        "verdict": [Badge(span.status) if span.periods else _NOT_RUN for span in spans],
        "hours unsafe": [hours(span.hours("unsafe")) if span.periods else "" for span in spans],
        "cost €": ["" if span.status == "infeasible" else number(span.cost) for span in spans],
    }
    page.columns("runs on the worst day", columns)
    most = "is unsafe the longest" if worst.calendar.whole.hours("unsafe") else "costs the most"
    why = f"Of the runs, {worst.row.title} {most}, so its worst day is shown. {why}"
    add_day(page, in_detail(data, day), why)


def on_the_worst_day(runs: Sequence[LongRun]) -> list[tuple[str, RunData]]:
    """Of the run that fares worst, which comes first."""
    cleared = [run for run in runs if run.calendar.whole.cost is not None]
    if not (ordered := sorted(cleared, key=_badness, reverse=True)):
        return []
    day = in_detail(ordered[0].data, worst_day(ordered[0].data, ordered[0].calendar)[0]).periods
    assert day
    whole = (run for run in ordered if len(run.calendar.whole.periods) >= day[-1])
    return [(run.row.title, run.data.during(day)) for run in whole]


def _badness(run: LongRun) -> tuple[float, bool, float]:
    whole = run.calendar.whole
    return whole.hours("unsafe"), whole.status != "infeasible", round(whole.cost or 0.0, 2)


def _add_months(page: Page, runs: Sequence[LongRun], longest: Calendar) -> None:
    """Or days, where there are no months."""
    unit, own = ("month", longest.months) if longest.months[1:] else ("day", longest.days)
    spans = [(run.row.title, [span.within(run.calendar) for span in own]) for run in runs]
    page.note(" ".join(calendar_remarks(longest)))
    page.chart(runs_chart(spans, unit), runs[0].row.case)
    table = list(zip(own, *(each for _, each in spans), strict=True))
    shown = [*table[:_ROWS], [longest.whole, *(run.calendar.whole for run in runs)]]
    broken = any(run.calendar.whole.status != "safe" for run in runs)
    kinds = [("cost", "€", _cost), *[("hours unsafe", "h unsafe", _unsafe)] * broken]
    for name, unit_of_cell, cell in kinds:
        page.table(
            f"{name} by {unit}",
            (unit, "hours", *(f"{title}, {unit_of_cell}" for title, _ in spans)),
            (
                (span.name, hours(span.hours()), *(cell(x) if x.periods else _NOT_RUN for x in row))
                for span, *row in shown
            ),
        )
    page.note(
        "A cost marked * includes unsafe hours. Hours after a + are infeasible." * broken
        + selection(_ROWS, len(table), f"{unit}s, the first")
    )


def _add_durations(
    page: Page, runs: Sequence[LongRun], worst: LongRun, data: RunData, longest: Calendar
) -> None:
    if not (grids := extremes_of(data)):
        page.note(why_none(page))
        return
    count, grids = len(grids), grids[:_OPERATORS]
    names = [grid.operator for grid in grids]
    curves = [
        (run.row.title, grids if run is worst else extremes_of(run.data, names))
        for run in runs[:_RUNS]
    ]
    weights_h = np.array([period.weight_h for period in longest.whole.periods])
    page.chart(runs_durations_chart(curves, weights_h), worst.row.case)
    repaired = [title for title, own in curves if any(grid.repaired for grid in own)]
    page.note(
        f"Curves of {', '.join(repaired)} include Layer 3 repairs that the verdict leaves out."
        * bool(repaired)
        + selection(len(names), count, f"grids, the worst under {worst.row.title}")
        + selection(_RUNS, len(runs), "runs, the first")
    )


def _cost(span: Span) -> Cell:
    if span.status == "infeasible":
        return Badge(span.status)
    return "* " * (span.status == "unsafe") + number(span.cost)


def _unsafe(span: Span) -> Cell:
    infeasible = span.hours("infeasible")
    return hours(span.hours("unsafe")) + (f" + {hours(infeasible)}" if infeasible else "")
