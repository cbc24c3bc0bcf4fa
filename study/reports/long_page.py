"""The page of a long run: its months, its days, and one day in detail."""

from collections.abc import Iterator, Sequence

from ...market.grids.violations import of_every_kind
from ..results.calendar import Calendar, Day, Span
from ..results.result import Result
from ..results.summary import Summary
from ..results.verdict import ENDS_THE_RUN
from ..results.wording import counted, hours, number, selection
from .answers import add_answers, add_searches, begin_talk
from .controls import add_control_totals
from .durations import add_durations
from .forecasts import add_forecasts
from .outages import add_outages
from .pace_chart import add_time_line
from .pace_words import who_was_late
from .page import Badge, Page
from .run_data import RunData
from .run_page import ac_headline, add_detail, facts_of, remarks_of, title_of, tone_of, where_safe
from .seasons import days_chart, months_chart
from .sequence import add_messages
from .settlement import add_settlement

_FEW_DAYS, _MOST_PERIODS_IN_DETAIL = 4, 1440
_LIMITS, _DAYS, _NAMED_DAYS = 200, 2000, 5
_MESSAGE_BYTES = 20_000


def is_long(calendar: Calendar) -> bool:
    """Also a run that cleared only in part, as this page tells its days apart."""
    whole = calendar.whole
    in_part = whole.status == "infeasible" and whole.cost is not None
    return len(calendar.days) > _FEW_DAYS or len(whole.periods) > _MOST_PERIODS_IN_DETAIL or in_part


def describe_long_run(page: Page, result: Result, calendar: Calendar) -> None:
    run = RunData(result, page)
    summary, whole = run.summary, calendar.whole
    remarks = [*_infeasible_days(calendar), *remarks_of(summary), *calendar_remarks(calendar)]
    headline = _headline(summary, calendar) + who_was_late(summary)
    page.verdict(title_of(summary), tone_of(summary), headline, remarks)
    facts = [("days", f"{len(calendar.days):,}")]
    if whole.status == "infeasible":
        facts.append(("hours infeasible", hours(whole.hours("infeasible"))))
    page.facts([*facts, *facts_of(run)])
    worst, why = worst_day(run, calendar)
    day = in_detail(run, worst)
    mapped = next((own for own in calendar.days if own.status == "infeasible"), worst)
    add_answers(page, [(title_of(summary), run)], [(mapped.title, in_detail(run, mapped))])
    page.note(f"The map is of {mapped.title}.")
    if calendar.months[1:]:
        page.section("Months")
        page.chart(months_chart(calendar))
        _add_spans(page, "month", [*calendar.months, whole])
    page.section("Days")
    page.chart(days_chart(calendar, worst))
    days = sorted(calendar.days, key=lambda day: day.status == "safe")[:_DAYS]
    days.sort(key=lambda day: day.numbers[0])
    _add_spans(page, "day", days)
    page.note(selection(len(days), len(calendar.days), "days, first those that are not safe"))
    _add_limits(page, run, calendar)
    add_forecasts(page, run, calendar)
    add_durations(page, run)
    add_outages(page, run)
    add_control_totals(page, summary)
    add_settlement(page, summary)
    page.section(f"Worst day: {worst.title}")
    add_day(page, day, why)
    begin_talk(page, run)
    with page.nested():
        add_time_line(page, result)
        page.note(f"What follows is of {worst.title} only.")
        add_searches(page, day)
        add_messages(page, day, _MESSAGE_BYTES)


def calendar_remarks(calendar: Calendar) -> Iterator[str]:
    if calendar.counted:
        yield "The scenario names no days, so days and months are counted from 1 January."
    elif not calendar.months:
        yield (
            "There are no months, as a day is not a date, or has a weight that stands for other "
            "days too. Hours, costs and duration curves count each day at its weight."
        )


def worst_day(run: RunData, calendar: Calendar) -> tuple[Day, str]:
    """Whatever its weight, and with the reason for the choice."""
    if not (cleared := [day for day in calendar.days if day.cost is not None]):
        return calendar.days[0], "No day cleared, so this is the first."
    excess = run.breaches.excess

    def badness(day: Day) -> tuple[float, int, float]:
        broken = [excess[period] for period in day.numbers if period in excess]
        rates = sum((period.total_cost or 0.0) / period.weight_h for period in day.periods)
        return round(max(broken, default=0.0), 9), len(broken), round(rates, 6)

    among = (
        "Of the days that cleared, this one"
        if calendar.whole.status == "infeasible"
        else "This day"
    )
    if excess:
        why = "has the largest violation"
    else:
        why = "costs the most" + ("" if calendar.months else " before its weight")
        why += ", and none is unsafe"
    return max(cleared, key=badness), f"{among} {why}."


def _headline(summary: Summary, calendar: Calendar) -> str:
    whole, days = calendar.whole, calendar.days
    total, cost = hours(whole.hours()), f"{number(whole.cost)} €"
    unsafe = whole.hours("unsafe")
    if whole.cost is None:
        return "Infeasible: the market could not clear on any day."
    if whole.status == "infeasible":
        failed = sum(day.status == "infeasible" for day in days)
        rest = hours(whole.hours("safe") + unsafe)
        state = f"{hours(unsafe)} of them are unsafe" if unsafe else "are safe"
        if ENDS_THE_RUN in (summary.reason or ""):
            return (
                f"Infeasible on {days[-1].title}, which ends the run. "
                f"The {rest} hours before cost {cost}, and {state}."
            )
        return (
            f"Infeasible on {failed:,} of {counted(len(days), 'day')}. "
            f"The other {rest} hours cost {cost}, and {state}."
        )
    if unsafe:
        doubt = ", and not converged" if summary.converged is False else ""
        count = sum(day.status == "unsafe" for day in days)
        return (
            f"Unsafe for {hours(unsafe)} of {total} hours, on {count:,} of "
            f"{counted(len(days), 'day')}{doubt}. Its cost of {cost} does not buy a safe grid."
        )
    if summary.unsafe_under_ac:
        return ac_headline(summary)
    if summary.converged is False:
        return f"Not converged: safe in all {total} hours, but {cost} may not be the least cost."
    return f"Safe{where_safe(summary)} in all {total} hours, at a total cost of {cost}."


def _infeasible_days(calendar: Calendar) -> Iterator[str]:
    if titles := [day.title for day in calendar.days if day.status == "infeasible"]:
        more = f"; and {len(titles) - _NAMED_DAYS:,} more" if titles[_NAMED_DAYS:] else ""
        yield f"Infeasible: {'; '.join(titles[:_NAMED_DAYS])}{more}. The run has no total cost."
        yield "A period that cannot clear makes all the hours of its day count as infeasible."


def _add_spans(page: Page, unit: str, spans: Sequence[Span]) -> None:
    failed = any(span.status == "infeasible" for span in spans)
    columns = {
        unit: [span.title if isinstance(span, Day) else span.name for span in spans],
        "verdict": [Badge(span.status) for span in spans],
        "hours": [hours(span.hours()) for span in spans],
        "hours unsafe": [hours(span.hours("unsafe")) for span in spans],
        "hours infeasible": [hours(span.hours("infeasible")) for span in spans if failed],
        "cost of the hours that cleared €" if failed else "cost €": [number(s.cost) for s in spans],
    }
    page.columns(f"{unit}s", columns)


def _add_limits(page: Page, run: RunData, calendar: Calendar) -> None:
    if not (breaches := run.breaches).excess:
        return
    unsafe_h = {name: breaches.hours(own) for name, own in breaches.limits.items() if own}
    operators = sorted(unsafe_h, key=lambda name: -unsafe_h[name])[:_LIMITS]
    page.section("Hours unsafe")
    page.table(
        "unsafe operators",
        ("operator", "hours unsafe"),
        ((name, hours(unsafe_h[name])) for name in operators),
    )
    page.note(selection(len(operators), len(unsafe_h), "operators, those unsafe the longest"))
    broken_h = {x.largest: breaches.hours([x]) for own in breaches.limits.values() for x in own}
    largest, _ = of_every_kind(sorted(broken_h, key=lambda v: -broken_h[v]), _LIMITS)
    decimals = 6 if any(v.excess < 1e-3 for v in largest) else 4
    day_of = {period: day.title for day in calendar.days for period in day.numbers}
    columns = {
        "operator": [v.operator for v in largest],
        "element": [v.element for v in largest],
        "kind": [v.kind for v in largest],
        "hours broken": [hours(broken_h[v]) for v in largest],
        "largest excess": [number(v.excess, decimals) * (v.kind != "unchecked") for v in largest],
        "unit": [v.unit for v in largest],
        "with this line out": [v.outage or "" for v in largest],
        "on": [day_of[v.period] for v in largest],
        "in period": [str(v.period) for v in largest],
    }
    page.columns("limits by hours", columns)
    page.note(
        "Limits can be broken at the same time, so their hours do not add up."
        + " The outage is that of the largest excess, and the hours are those of any outage."
        * any(v.outage for v in largest)
        + selection(len(largest), len(broken_h), "limits, of each kind those broken the longest")
    )


def in_detail(run: RunData, day: Day) -> RunData:
    periods, summary = day.numbers, run.summary
    if len(periods) > _MOST_PERIODS_IN_DETAIL:
        middle = next((v.period for v in summary.violations if v.period in periods), periods[0])
        first = max(middle - periods[0] - _MOST_PERIODS_IN_DETAIL // 2, 0)
        periods = periods[first : first + _MOST_PERIODS_IN_DETAIL]
    return run.during(periods)


def add_day(page: Page, day: RunData, why: str) -> None:
    first, last = (day.summary.periods[i].period for i in (0, -1))
    page.note(f"{why} What follows is of periods {first:,} to {last:,} only.")
    if page.public:
        page.note("Under --public, no battery's charge is shown, nor the limit that cut a bid.")
    with page.nested():
        add_detail(page, day)
