"""What a market changed, in figures, sentences and tables."""

from collections.abc import Iterator, Mapping, Sequence

from .display import Block, Line, Table
from .summary import Summary
from .wording import counted, figure, hours

_ROWS_SHOWN = 12
_TITLES = {
    "unsafe_hours_before": ("hours unsafe\nbefore", 2),
    "unsafe_hours": ("hours unsafe\nafter", 2),
    "violations_before": ("violations\nbefore", 0),
    "violations": ("violations\nafter", 0),
    "curtailed_mwh": ("curtailed\nMWh", 3),
}
CHANGE_COLUMNS = tuple(_TITLES)
Figures = Mapping[str, float | None]


def change_figures(summary: Summary, before: Summary | None) -> Figures:
    """By the names in `CHANGE_COLUMNS`."""
    is_cleared = summary.total_cost is not None
    return {
        "unsafe_hours_before": before.unsafe_hours if before else None,
        "unsafe_hours": summary.unsafe_hours if is_cleared else None,
        "violations_before": len(before.violations) if before else None,
        "violations": len(summary.violations) if is_cleared else None,
        "curtailed_mwh": sum(summary.curtailed_mwh.values()) if is_cleared else None,
    }


def state_in_words(summary: Summary) -> str:
    if summary.status == "infeasible":
        count = len({(own.operator, own.name) for own in summary.unmendable})
        return f"{counted(count, 'limit')} cannot be mended" if count else "there is no result"
    limits = {(x.operator, x.element, x.kind, bool(x.outage)) for x in summary.violations}
    if not limits:
        return "no limit is broken"
    broken = f"{counted(len(limits), 'limit')} {'is' if len(limits) == 1 else 'are'} broken"
    span = f", for {hours(summary.unsafe_hours)} h of {hours(summary.hours)} h"
    return broken + span * (len(summary.periods) > 1)


def change_blocks(summary: Summary, before: Summary | str) -> Iterator[Block]:
    """`before` may be the reason why it is not known."""
    yield Line()
    if isinstance(before, str):
        yield Line(f"The grids before the market are not known: {before}", "paragraph")
    else:
        states = f"{state_in_words(before)}. After it, {state_in_words(summary)}."
        yield Line(f"Before the market, {states}", "paragraph")
    if rows := [(x.payer, x.payee, figure(x.amount)) for x in summary.payments]:
        yield from (Line(), Table(("payer", "payee", "€"), rows[:_ROWS_SHOWN], words=2))
    if rows[_ROWS_SHOWN:]:
        yield Line(f"and {len(rows) - _ROWS_SHOWN:,} more in result.json")


def changes_table(runs: Sequence[tuple[str, Figures]]) -> Table:
    rows = [
        (title, *(figure(own[key], places) for key, (_, places) in _TITLES.items()))
        for title, own in runs
    ]
    return Table(("scheme", *(title for title, _ in _TITLES.values())), rows)
