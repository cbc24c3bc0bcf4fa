"""The long runs of one case, side by side."""

from collections.abc import Sequence

from ..comparisons.folder import Row
from ..results.calendar import Calendar, Span
from ..results.wording import number, selection
from .long_page import calendar_remarks, hours
from .page import Badge, Cell, Page
from .seasons import runs_chart

_ROWS = 400


def hours_columns(calendars: Sequence[Calendar | None]) -> dict[str, list[str]]:
    """For the table of runs, where a run that did not take place has no calendar."""
    wholes = [calendar and calendar.whole for calendar in calendars]
    columns = {"hours unsafe": [hours(own.hours("unsafe")) if own else "" for own in wholes]}
    if any(own and own.status == "infeasible" for own in wholes):
        columns["hours infeasible"] = [
            hours(own.hours("infeasible")) if own else "" for own in wholes
        ]
    return columns


def add_months(page: Page, rows: Sequence[Row], calendars: Sequence[Calendar | None]) -> None:
    """Or days, where there are no months."""
    known = [(row.title, own) for row, own in zip(rows, calendars, strict=True) if own]
    first = known[0][1]
    unit = "month" if first.months else "day"
    runs = [(title, own.months or own.days) for title, own in known]
    page.subsection(f"By {unit}")
    page.note(" ".join(calendar_remarks(first)))
    page.chart(runs_chart(runs, unit), rows[0].case)
    table = list(zip(*(spans for _, spans in runs), strict=True))
    shown = [*table[:_ROWS], [own.whole for _, own in known]]
    for name, unit_of_cell, cell in (("cost", "€", _cost), ("hours unsafe", "h unsafe", _unsafe)):
        page.table(
            f"{name} by {unit}",
            (unit, *(f"{title}, {unit_of_cell}" for title, _ in runs)),
            ((spans[0].name, *map(cell, spans)) for spans in shown),
        )
    page.note(
        "A cost marked * includes unsafe hours. Hours after a + are infeasible."
        + selection(_ROWS, len(table), f"{unit}s, the first")
    )


def _cost(span: Span) -> Cell:
    if span.status == "infeasible":
        return Badge(span.status)
    return "* " * (span.status == "unsafe") + number(span.cost)


def _unsafe(span: Span) -> Cell:
    infeasible = span.hours("infeasible")
    return hours(span.hours("unsafe")) + (f" + {hours(infeasible)}" if infeasible else "")
