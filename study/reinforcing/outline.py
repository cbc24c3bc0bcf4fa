"""The ranking in words and a table, for the terminal, a notebook and the report."""

from collections.abc import Callable, Iterator, Sequence

from ..results.display import Block, Line, Standing, Table, warnings_of
from ..results.wording import NOT_RUN, counted, figure, fixed, listed
from .appraisal import CENT, Appraisal, Ranking, is_safe
from .terms import is_a_year

_MOST_REASONS = 3
_TITLES = {
    "total_cost": "cost of\nthe case (€)",
    "saving": "saving in\nthe case (€)",
    "yearly_saving": "saving\na year (€)",
    "break_even_cost": "breaks\neven at (€)",
    "annuity": "annuity (€)",
    "net_benefit": "net a\nyear (€)",
}


def blocks(ranking: Ranking, warnings: Sequence[str]) -> Iterator[Block]:
    yield Line(ranking.title, "title")
    yield Line(answer(ranking), "paragraph")
    if ranking.rows:
        yield from (Line(), table(ranking), Line())
    yield from (Line(text, "paragraph") for text in remarks(ranking))
    yield warnings_of(warnings)


def table(ranking: Ranking, written: Callable[[float | None, int], str] = figure) -> Table:
    rows = ranking.rows
    keys = [key for key in _TITLES if any(getattr(row, key) is not None for row in rows)]
    if "saving" in keys:
        keys.remove("total_cost")
    cells = [
        [
            row.candidate,
            Standing(row.status),
            *(written(getattr(row, key), 2 * (key in ("saving", "total_cost"))) for key in keys),
        ]
        for row in rows
    ]
    return Table(["reinforcing", "verdict", *(_TITLES[key] for key in keys)], cells, words=2)


def answer(ranking: Ranking) -> str:
    rows, verdict = ranking.rows, ranking.base["standing"]
    if verdict == NOT_RUN or any(row.status == NOT_RUN for row in rows):
        return "Some runs have yet to finish, and the same command runs them."
    if not is_safe(ranking.base):
        lead = f"As it stands the case is {verdict}"
        if not (mending := [row.candidate for row in rows if row.makes_safe]):
            return f"{lead}, and no candidate makes it safe."
        others = f" So {'do' if mending[2:] else 'does'} {listed(mending[1:])}." * bool(mending[1:])
        return f"{lead}. Reinforcing {mending[0]} makes it safe.{others}"
    if not rows:
        return (
            "No limit that a second circuit could relieve is binding, so there is nothing to try."
        )
    if rows[0].saving is None:
        return "There is no saving to show, as no candidate's run is safe."
    is_stretched = ranking.times_a_year > 1 and not ranking.terms.per_year
    caveat = f" That is if the whole year were like the {_span(ranking)} cleared."
    return _of_the_best(rows) + caveat * is_stretched


def _span(ranking: Ranking) -> str:
    hours = ranking.cleared_hours
    return counted(round(hours / 24), "day") if hours % 24 == 0 else f"{hours:,.6g} h"


def _of_the_best(rows: Sequence[Appraisal]) -> str:
    best = rows[0]
    if best.net_benefit is not None:
        return _against_the_annuity(best, any(row.cost is None for row in rows))
    if (best.saving or 0.0) < CENT:
        return "Buy: no candidate lowers the cost."
    single = next((row for row in rows if row.line_count == 1 and row.break_even_cost), best)
    if single is best:
        return f"Reinforcing {best.candidate} saves most: {_worth(best)}."
    return (
        f"The best single line is {single.candidate}. It saves {_worth(single)}. "
        f"Reinforcing {best.candidate} saves {_euros(best.yearly_saving)} a year."
    )


def _worth(row: Appraisal) -> str:
    limit = f"an investment below {_euros(row.break_even_cost)}"
    savings = f"{_euros(row.saving)} in the case and {_euros(row.yearly_saving)} a year"
    return f"{savings}, which pays for {limit}"


def _against_the_annuity(best: Appraisal, some_lack_a_cost: bool) -> str:
    figures = f"saves {_euros(best.yearly_saving)} a year, for an annuity of {_euros(best.annuity)}"
    if (best.net_benefit or 0.0) > 0:
        return f"Reinforce: {best.candidate} {figures}."
    which = "no candidate" + " with a known cost" * some_lack_a_cost
    return f"Buy: {which} earns its annuity. Nearest is {best.candidate}, which {figures}."


def _euros(value: float | None) -> str:
    return f"{fixed(value or 0.0, 0)} €"


def remarks(ranking: Ranking) -> list[str]:
    return [*of_the_base(ranking), *caveats(ranking)]


def caveats(ranking: Ranking) -> list[str]:
    return [*_assumptions(ranking), *_of_the_runs(ranking), *ranking.notes]


def of_the_base(ranking: Ranking) -> Iterator[str]:
    base = ranking.base
    if is_safe(base):
        yield f"With nothing built, the case costs {fixed(base['total_cost'], 2)} €."
    elif base["status"] != NOT_RUN:
        yield f"With nothing built: {base['note'].partition('; ')[0] or base['standing']}."
        yield (
            "No saving is shown, as that run has not bought what the grid needs. The safe "
            "candidates are ranked by their cost of flexibility in a year, plus any annuity."
        )


def _assumptions(ranking: Ranking) -> Iterator[str]:
    terms, rows = ranking.terms, ranking.rows
    if not any(row.saving is not None or row.annuity is not None for row in rows):
        return
    yield _of_the_year(ranking)
    yield (
        f"The annuity is {100 * terms.annuity_factor:.2f} % of the investment: "
        f"{100 * terms.interest:g} % interest over {terms.lifetime:g} years, and "
        + (f"{100 * terms.upkeep:g} % a year for upkeep." if terms.upkeep else "no upkeep.")
        + " Every year is taken to be the same."
    )
    if rows[1:] and any(row.saving is not None for row in rows):
        yield (
            "Savings do not add up. Each is of the whole system's cost, with that candidate alone "
            "built. Lines that bind together may save little alone, and much as one candidate."
        )


def _of_the_year(ranking: Ranking) -> str:
    cleared, hours, times = ranking.cleared_hours, ranking.hours, ranking.times_a_year
    span = _span(ranking)
    weighed = f", which the weights make {hours:,.6g} h" * (abs(hours - cleared) > 1e-6)
    if ranking.terms.per_year:
        return f"The case has {span}{weighed}. As you asked, it counts {times:,.6g} times a year."
    if cleared >= 8760 and not weighed:
        return f"The case has {span}" + ("." if is_a_year(hours) else ", and a year is their mean.")
    if is_a_year(hours):
        return (
            f"Only {span} cleared, and the weights make a year of that. Typical days miss rare "
            "congestion, so clear a whole year before you decide."
        )
    return (
        f"Only {span} cleared{weighed}, and the year is taken to be {times:,.6g} times that. If "
        "this time was picked for its congestion, the yearly saving is far too high. Clear a "
        "whole year, or say how often it happens with --per-year."
    )


def _of_the_runs(ranking: Ranking) -> Iterator[str]:
    rows, runs = ranking.rows, ranking.runs
    lacking = [row for row in rows if row.note]
    for row in lacking[:_MOST_REASONS]:
        yield f"With {row.candidate} ({row.status}): {row.note.partition('; ')[0]}."
    if more := len(lacking[_MOST_REASONS:]):
        yield f"The table's column `note` has the reasons for {more:,} more."
    if dearer := [row.candidate for row in rows if (row.saving or 0.0) <= -CENT]:
        yield (
            f"The cost rises with {listed(dearer)}. A lower impedance can draw more flow to "
            "another limit, a new circuit has charging of its own, and N-1 may take it out."
        )
    if any(run.get("converged") is False for run in runs):
        yield "Some runs have not converged, so part of a saving may be the search's own error."
    if ranking.has_ac and any(row.saving for row in rows):
        yield "Under AC each cost is a local optimum, so a small saving may be the search's own."
    if (gap := max((run.get("extra_cost_bound") or 0.0 for run in runs), default=0.0)) >= CENT:
        yield f"A run may cost up to {fixed(gap, 2)} € above the optimum, which blurs each saving."
    if any(run.get("planned_status") and run.get("real_time_cost") is None for run in runs):
        unsafe = sum(run["status"] == "unsafe" for run in runs)
        yield (
            f"Costs and verdicts are of the forecast. What happened was unsafe in {unsafe:,} of "
            f"{counted(len(runs), 'run')}. With --real-time they include its market."
        )
