"""The page of one run."""

from collections.abc import Iterator

from ..results.result import Result
from ..results.summary import Summary
from ..results.wording import counted, label_of, number, selection, standing, titled
from .bids import add_bids
from .convergence import convergence_chart
from .grids import grids_chart
from .page import Page
from .run_data import RunData
from .sequence import add_messages
from .supply import supply_chart
from .timeline import timeline_chart

_REMARKS = 6
_ROWS = 200


def describe_run(page: Page, result: Result) -> None:
    run = RunData(result, page)
    summary = run.summary
    title = f"{titled(summary.scheme, label_of(summary.options))} on {summary.scenario}"
    tone = standing(summary.status, summary.converged)
    page.verdict(title, tone, _headline(summary), _remarks(summary))
    page.facts(_facts(run))
    _add_violations(page, summary)
    if summary.status != "infeasible":
        page.section("Grids")
        add_grids(page, run)
    for heading, chart in (
        ("Periods", timeline_chart(run)),
        ("Supply curves", supply_chart(run)),
        ("Convergence", convergence_chart(run)),
    ):
        if chart:
            page.section(heading)
            page.chart(chart)
    add_bids(page, run)
    _add_settlement(page, summary)
    add_messages(page, run)


def add_grids(page: Page, run: RunData, prefix: str = "") -> None:
    if chart := grids_chart(run):
        page.chart(chart, prefix)
    else:
        why = "--public leaves unread" if page.public else "are absent or hold no line"
        page.note(f"No grid is drawn: flows are in the operators' private folders, which {why}.")


def _headline(summary: Summary) -> str:
    if summary.status == "infeasible":
        return "Infeasible: the market could not clear."
    cost = f"{number(summary.total_cost)} €"
    if summary.status == "unsafe":
        doubt = " and not converged" if summary.converged is False else ""
        count = counted(len(summary.violations), "broken limit")
        return f"Unsafe{doubt}: {count}. Its cost of {cost} does not buy a safe grid."
    if summary.converged is False:
        return f"Not converged: safe, but its cost of {cost} may not be the least."
    return f"Safe, at a total cost of {cost}."


def _remarks(summary: Summary) -> Iterator[str]:
    yield from _first((summary.reason or "").splitlines())
    for worst in summary.violations[:1]:
        yield f"The largest is in {summary.describe(worst)}."
    yield from (f"Warning: {warning}" for warning in summary.warnings)
    if summary.non_served and summary.non_served.mwh:
        lacking = summary.non_served
        yield f"{number(lacking.mwh, 3)} MWh are not served, for {number(lacking.cost)} € more."
    if summary.extra_cost_bound is not None:
        yield f"That is at most {number(summary.extra_cost_bound)} € above the common market's."
    if summary.periods[1:]:
        count = counted(len(summary.periods), "period")
        how = "one by one, with no foresight" if summary.one_by_one else "together"
        yield f"{count}, cleared {how}. Totals are for {summary.hours:,g} h."
    if summary.day_ahead_cost is not None:
        yield f"The day-ahead market's {number(summary.day_ahead_cost)} € are not in the total."


def _first(lines: list[str]) -> list[str]:
    more = [f"… and {len(lines) - _REMARKS:,} more in result.json"] if lines[_REMARKS:] else []
    return lines[:_REMARKS] + more


def _facts(run: RunData) -> Iterator[tuple[str, str]]:
    talk = run.summary.communication
    yield "DSOs", f"{len(run.named('dso')):,}"
    yield "FSPs", f"{len(run.named('fsp')):,}"
    yield "rounds", f"{talk.rounds:,}"
    if talk.iterations:
        yield "iterations", f"{talk.iterations:,}"
    yield "messages", f"{talk.messages:,}"
    if talk.retransmissions:
        yield "sent again", f"{talk.retransmissions:,}"
    yield "bytes", f"{talk.bytes:,}"
    yield "market time", f"{number(run.summary.timing.market_s)} s"
    yield "isolation", run.summary.isolation


def _add_violations(page: Page, summary: Summary) -> None:
    if not (shown := summary.violations[:_ROWS]):
        return
    page.section("Broken limits")
    page.table(
        "limits",
        ("operator", "period", "element", "kind", "value", "limit", "excess", "unit"),
        (
            (
                *(v.operator, str(v.period), v.element, v.kind),
                *(
                    number(figure, 6 if v.excess < 1e-3 else 4)
                    for figure in (v.value, v.limit, v.excess)
                ),
                v.unit,
            )
            for v in shown
        ),
    )
    page.note(selection(len(shown), len(summary.violations), "broken limits, the largest"))


def _add_settlement(page: Page, summary: Summary) -> None:
    if not summary.operators:
        return
    page.section("Settlement")
    operators = sorted(summary.operators.items(), key=lambda item: -abs(item[1].net_cost))
    page.table(
        "operators",
        ("operator", "activation cost €", "interface payment €", "net cost €"),
        (
            (name, *map(number, (cost.activation_cost, cost.interface_payment, cost.net_cost)))
            for name, cost in operators[:_ROWS]
        ),
    )
    page.note(selection(_ROWS, len(operators), "operators, those with the largest sums"))
    fsps = sorted(summary.fsps.items(), key=lambda item: -abs(item[1].revenue))
    page.table(
        "FSPs",
        ("FSP", "up MWh", "down MWh", "revenue €"),
        (
            (name, number(paid.up_mwh, 3), number(paid.down_mwh, 3), number(paid.revenue))
            for name, paid in fsps[:_ROWS]
        ),
    )
    page.note(
        "Bids are paid as bid, by whoever clears them; a negative revenue is paid by the FSP."
        + selection(_ROWS, len(fsps), "FSPs, those with the largest sums")
    )
