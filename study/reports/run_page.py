"""The page of one run."""

from collections.abc import Iterator, Sequence
from pathlib import PurePath

from ...market.grids.limits import Violation
from ...market.grids.violations import by_kind, of_every_kind, worst_of_each_kind
from ..results.forecast_wording import forecast_remarks
from ..results.outline import ac_table
from ..results.result import Result
from ..results.summary import Summary
from ..results.wording import (
    bound_in_words,
    counted,
    hours,
    label_of,
    lead_of,
    listed,
    number,
    selection,
    standing,
    titled,
    which_repeat,
)
from .answers import add_answers, add_searches, begin_talk
from .bids import add_bids
from .cascade import add_tree
from .controls import add_control_totals, add_controls
from .envelopes import add_envelopes
from .forecasts import add_forecasts
from .outages import add_outages
from .pace_chart import add_time_line
from .pace_words import who_was_late
from .page import Page
from .run_data import RunData
from .sequence import add_messages
from .settlement import add_settlement
from .timeline import timeline_chart

_REASONS, _WARNINGS = 6, 12
_ROWS = 200


def describe_run(page: Page, result: Result) -> None:
    run = RunData(result, page)
    summary = run.summary
    page.verdict(
        title_of(summary),
        tone_of(summary),
        _headline(summary) + who_was_late(summary),
        remarks_of(summary),
    )
    page.facts(facts_of(run))
    runs = [(title_of(summary), run)]
    add_answers(page, runs, runs)
    add_detail(page, run)
    add_control_totals(page, summary)
    add_settlement(page, summary)
    begin_talk(page, run)
    with page.nested():
        add_searches(page, run)
        add_time_line(page, result)
        add_messages(page, run)


def title_of(summary: Summary) -> str:
    return f"{titled(summary.scheme, label_of(summary.options))} on {summary.scenario}"


def tone_of(summary: Summary) -> str:
    return standing(summary.status, summary.converged, summary.unsafe_under_ac)


def add_detail(page: Page, run: RunData) -> None:
    summary = run.summary
    _add_violations(page, summary, summary.violations, "Broken limits")
    _add_violations(page, summary, summary.unmendable, "What cannot be mended")
    add_forecasts(page, run)
    add_tree(page, run)
    if summary.status != "infeasible":
        _add_ac_extremes(page, summary)
        add_outages(page, run)
        add_controls(page, run)
    if chart := timeline_chart(run):
        page.section("Periods")
        page.chart(chart)
    add_envelopes(page, run)
    add_bids(page, run)


def _add_ac_extremes(page: Page, summary: Summary) -> None:
    if not summary.ac_check:
        return
    table = ac_table(summary, _ROWS, number)
    titles = [title.replace("\n", " ") for title in table.header]
    page.section("Losses and extremes by AC power flow")
    page.columns("AC extremes", dict(zip(titles, zip(*table.rows, strict=True), strict=True)))
    page.note(
        "The extremes of the whole run by AC power flow, and in any linear model of the grid."
        + selection(_ROWS, len(summary.ac_check), "grids")
    )


def _headline(summary: Summary) -> str:
    if summary.status == "infeasible":
        return "Infeasible: the market could not clear."
    cost = f"{number(summary.total_cost)} €"
    if summary.status == "unsafe":
        doubt = " and not converged" if summary.converged is False else ""
        found = {(v.operator, v.kind, v.element) for v in summary.violations}
        lost = sum(kind == "unchecked" for _, kind, _ in found)
        counts = {"broken limit": len(found) - lost, "unchecked grid": lost}
        count = listed([counted(n, what) for what, n in counts.items() if n] or ["0 broken limits"])
        if len(summary.periods) > 1:
            count += f", in {counted(len({v.period for v in summary.violations}), 'period')}"
        return f"Unsafe{doubt}: {count}. Its cost of {cost} does not buy a safe grid."
    if summary.unsafe_under_ac:
        return ac_headline(summary)
    if summary.converged is False:
        return f"Not converged: safe, but its cost of {cost} may not be the least."
    return f"Safe{where_safe(summary)}, at a total cost of {cost}."


def where_safe(summary: Summary) -> str:
    """A run that its draws find unsafe must not be called safe outright."""
    if not summary.unsafe_share:
        return ""
    return " in what happened" if summary.outturn else " on the forecast"


def ac_headline(summary: Summary) -> str:
    return (
        f"{lead_of(tone_of(summary))}. Its cost of {number(summary.total_cost)} € buys a grid "
        "that is safe only in the market's linear model."
    )


def remarks_of(summary: Summary) -> Iterator[str]:
    reason = (summary.reason or "").replace("\nthat leaves", "; that leaves")
    yield from _first(reason.splitlines(), _REASONS)
    for i, worst in enumerate(worst_of_each_kind(summary.violations)):
        lead = "The largest of another kind" if i else "The largest violation"
        yield f"{lead} is in {summary.describe(worst).removesuffix('.')}."
    yield from (f"{remark}." for remark in forecast_remarks(summary))
    yield from _first([f"Warning: {own}" for own in dict.fromkeys(summary.warnings)], _WARNINGS)
    if summary.non_served and summary.non_served.mwh:
        lacking = summary.non_served
        yield f"{number(lacking.mwh, 3)} MWh are not served, for {number(lacking.cost)} € more."
    if summary.extra_cost_bound is not None:
        yield f"{bound_in_words(summary)}."
    if len(summary.periods) > 1 and any(p.total_cost is not None for p in summary.periods):
        count = counted(len(summary.periods), "period")
        how = "cleared a day at a time" if summary.linked else "independent of each other"
        how = "cleared one by one, with no foresight" if summary.one_by_one else how
        totals = "" if summary.total_cost is None else f" Totals are for {summary.hours:,g} h."
        yield f"{count}, {how}.{totals}"
    by_strategy: dict[str, list[str]] = {}
    for fsp, strategy in summary.settings.strategy.items():
        by_strategy.setdefault(PurePath(strategy).name, []).append(fsp)
    for strategy, fsps in by_strategy.items():
        who = ", ".join(fsps) if len(fsps) <= _REASONS else counted(len(fsps), "FSP")
        yield f"The strategy of {who} is {strategy}."
    if summary.repeats:
        yield f"{which_repeat(summary)}."
    if summary.day_ahead_cost is not None:
        yield f"The day-ahead market's {number(summary.day_ahead_cost)} € are not in the total."


def _first(lines: list[str], most: int) -> list[str]:
    more = [f"… and {len(lines) - most:,} more in result.json"] if lines[most:] else []
    return lines[:most] + more


def facts_of(run: RunData) -> Iterator[tuple[str, str]]:
    summary = run.summary
    if summary.total_cost is not None:
        yield "total cost", f"{number(summary.total_cost)} €"
    if run.split and run.split.whole:
        yield "of which congestion", f"{number(run.split.whole.congestion)} €"
    if run.before:
        yield "hours unsafe with no market", hours(run.before.summary.unsafe_hours)
    if summary.status != "infeasible" or summary.unsafe_hours:
        yield "hours unsafe", hours(summary.unsafe_hours)
    if curtailed := summary.curtailed_mwh:
        yield "curtailed", f"{number(sum(curtailed.values()), 3)} MWh"
    yield "DSOs", f"{len(run.named('dso')):,}"
    yield "FSPs", f"{len(run.named('fsp')):,}"


def _add_violations(
    page: Page, summary: Summary, violations: Sequence[Violation], heading: str
) -> None:
    shown, hidden = of_every_kind(violations, _ROWS)
    if not shown:
        return
    page.section(heading)
    decimals = [6 if v.excess < 1e-3 else 4 for v in shown]
    columns = {
        "operator": [v.operator for v in shown],
        "period": [str(v.period) for v in shown],
        "time": [summary.clock.shown(v.period) if summary.clock else "" for v in shown],
        "element": [v.element for v in shown],
        "with this line out": [v.outage or "" for v in shown],
        "kind": [v.kind for v in shown],
        **{
            key: [
                "" if v.kind == "unchecked" else number(getattr(v, key), places)
                for v, places in zip(shown, decimals, strict=True)
            ]
            for key in ("value", "limit", "excess")
        },
        "unit": [v.unit for v in shown],
    }
    page.columns("limits" if violations is summary.violations else "unmendable", columns)
    which = f"violations, the largest of each kind. Left out: {by_kind(hidden)}"
    page.note(selection(len(shown), len(violations), which))
