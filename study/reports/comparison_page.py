"""The page of a comparison."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

from ..comparisons.folder import Comparison
from ..comparisons.row import (
    Row,
    control_columns,
    forecast_columns,
    forecast_notes,
    money_columns,
    time_columns,
    time_notes,
)
from ..comparisons.variants import BENCHMARK
from ..results.calendar import Calendar
from ..results.result import RESULT_FILE, Result
from ..results.wording import NOT_RUN, counted, lead_of, number, percent, selection
from .bids import bids_chart, fates_of
from .convergence import convergence_chart
from .frontier import comparison_frontiers
from .long_comparison import LongRun, add_long_runs, hours_columns
from .long_page import is_long
from .page import Badge, Cell, Page
from .regions import regions_chart
from .run_data import RunData
from .run_page import add_grids
from .supply import supply_chart
from .timeline import timeline_chart
from .tradeoffs import tradeoff_chart

_CASES_IN_DETAIL = 4
_CURVE_SCHEMES = ("exact", "aggregation", "benders")
_TRIMMING_SCHEMES = ("filtering", "envelope", "prequalification", "centralized")
_HALF_A_CENT = 0.005
_LONGEST_NOTE = 1500


def describe_comparison(page: Page, comparison: Comparison) -> None:
    rows = comparison._stored.runs
    cases: defaultdict[str, list[Row]] = defaultdict(list)
    for row in rows:
        cases[row.case].append(row)
    counts = Counter(row.standing for row in rows)
    counts += Counter({NOT_RUN: comparison.missing})
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.items())
    names = ", ".join(cases) if len(cases) < 5 else f"{len(cases)} cases"
    unfinished = ["The comparison is unfinished, and its command resumes it."]
    page.verdict(
        f"Schemes compared on {names}" if names else "Schemes compared",
        next(iter(counts)) if len(counts) == 1 else "mixed",
        f"{counted(counts.total(), 'run')}: {tally}.",
        unfinished * bool(comparison.missing)
        + [
            f"{case}: {remark}" if len(cases) > 1 else remark
            for case, own in cases.items()
            for remark in _remarks(own)
        ],
    )
    if len(cases) > 1:
        _add_overview(page, cases)
    for i, (case, own) in enumerate(cases.items()):
        page.section(case if len(cases) > 1 else "Side by side")
        runs = [_opened(comparison, row) for row in own]
        long = any(run and is_long(run.calendar) for run in runs)
        _add_table(page, own, hours_columns(runs) if long else {})
        for chart in comparison_frontiers(own):
            page.chart(chart, case)
        if chart := tradeoff_chart(own):
            page.chart(chart, case)
        if i < _CASES_IN_DETAIL and long:
            add_long_runs(page, [run for run in runs if run], alone=len(cases) == 1)
        elif i < _CASES_IN_DETAIL:
            _add_details(page, comparison, own, alone=len(cases) == 1)
    page.note(
        "Every run has a full report of its own: flexrelay report DIR/CASE/SCHEME."
        + selection(_CASES_IN_DETAIL, len(cases), "cases with figures of single runs, the first")
    )


def _opened(comparison: Comparison, row: Row) -> LongRun | None:
    if not row.folder or not (comparison.folder / row.folder / RESULT_FILE).exists():
        return None
    result = Result(comparison.folder / row.folder)
    periods = result._summary.periods
    return LongRun(row, result, Calendar(periods)) if periods else None


def _remarks(rows: Sequence[Row]) -> Iterator[str]:
    safe = [r for r in rows if r.standing == "safe" and not r.is_plain_common]
    if safe:
        least = min(row.total_cost or 0.0 for row in safe)
        best = [row for row in safe if (row.total_cost or 0.0) - least < _HALF_A_CENT]
        shares = {percent(row.inefficiency) for row in best}
        gap = (
            f", with an inefficiency of {min(shares)} %" if len(shares) == 1 and any(shares) else ""
        )
        names = ", ".join(row.title for row in best)
        besides = "the benchmark" if any(row.untimed for row in rows) else BENCHMARK
        yield f"Cheapest safe besides {besides}: {names}, at {number(least)} €{gap}."
    noted: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    for row in rows:
        if row.full_note or row.standing != "safe":
            noted[row.standing, row.full_note].append(row.title)
    for (status, note), names in noted.items():
        note = f"{note[:_LONGEST_NOTE]}…" if note[_LONGEST_NOTE:] else note
        yield f"{lead_of(status)}: {', '.join(names)}." + (f" {note}" if note else "")


def _add_overview(page: Page, cases: dict[str, list[Row]]) -> None:
    cells: defaultdict[tuple[str, int], dict[str, Cell]] = defaultdict(dict)
    for case, rows in cases.items():
        seen: Counter[str] = Counter()
        for row in rows:
            seen[row.title] += 1
            safe = row.market_standing == "safe"
            cell = percent(row.inefficiency) if safe else Badge(row.market_standing)
            cells[row.title, seen[row.title]][case] = cell
    page.section("Inefficiency")
    page.table(
        "schemes",
        ("scheme", *(f"{case}, %" for case in cases)),
        ((name, *(own.get(case, "") for case in cases)) for (name, _), own in cells.items()),
    )
    every = [row for rows in cases.values() for row in rows]
    page.note(" ".join((*forecast_notes(every), *time_notes(every))))


def _add_table(page: Page, rows: Sequence[Row], hours: Mapping[str, Sequence[Cell]]) -> None:
    columns: dict[str, Sequence[Cell]] = {
        "scheme": [row.title for row in rows],
        "verdict": [Badge(row.standing) for row in rows],
        **hours,
        "cost €": [number(row.total_cost) for row in rows],
        "inefficiency %": [percent(row.inefficiency) for row in rows],
        **{title: list(map(number, own)) for title, own in money_columns(rows).items()},
        **{title: list(map(number, own)) for title, own in control_columns(rows).items()},
        "not served MWh": [number(row.non_served_mwh or None, 3) for row in rows],
        "subscription penalties €": [number(row.subscription_penalty) for row in rows],
        "rounds": [number(row.rounds, 0) for row in rows],
        "power-flow rounds": [number(row.power_flow_rounds, 0) for row in rows],
        "messages": [number(row.messages, 0) for row in rows],
        "bytes": [number(row.bytes, 0) for row in rows],
        "prices disclosed %": [percent(row.prices_recovered, 0) for row in rows],
        **{title.replace("\n", " "): own for title, own in time_columns(rows, number).items()},
        "market time s": [number(row.market_s) for row in rows],
    }
    page.columns("runs", columns)
    page.note(
        "Inefficiency is the cost above that of the common market with the same rules. An unsafe "
        "result shows no saving. A bid's price is disclosed if the TSO can read it from what the "
        "DSO sent."
    )
    page.note(" ".join(time_notes(rows)))
    if more := forecast_columns(rows, number):
        more = {title.replace("\n", " "): cells for title, cells in more.items()}
        page.columns("forecast errors", {"scheme": columns["scheme"], **more})
        page.note(" ".join(forecast_notes(rows)))


def _add_details(page: Page, comparison: Comparison, rows: Sequence[Row], alone: bool) -> None:
    """The run that best shows each of: an overload, trimmed bids, curves and convergence."""
    kept = [r for r in rows if r.folder and (comparison.folder / r.folder / RESULT_FILE).exists()]
    cleared = sorted((r for r in kept if r.total_cost is not None), key=lambda r: r.total_cost or 0)

    def opened(row: Row, heading: str) -> tuple[RunData, str]:
        (page.section if alone else page.subsection)(f"{heading} under {row.title}")
        result = Result(comparison.folder / str(row.folder))
        return RunData(result, page), f"{row.case} {row.title}"

    def first(schemes: Sequence[str]) -> list[Row]:
        return [row for scheme in schemes for row in cleared if row.scheme == scheme][:1]

    for row in [row for row in cleared if row.status == "unsafe"][:1]:
        add_grids(page, *opened(row, "Grids"))
    for row in first(_TRIMMING_SCHEMES):
        run, prefix = opened(row, "Bids")
        if fates := fates_of(run):
            page.chart(bids_chart(run, fates), prefix)
    for row in first(_CURVE_SCHEMES):
        if (result := Result(comparison.folder / str(row.folder)))._summary.linked:
            if chart := timeline_chart(RunData(result, page)):
                page.chart(chart, opened(row, "The day")[1])
            continue
        run, prefix = opened(row, "Supply curves")
        if chart := supply_chart(run):
            page.chart(chart, prefix)
        else:
            page.note("No DSO sent its cost as a function of one interface flow.")
    for row in first(["pq-region"]):
        if chart := regions_chart(RunData(Result(comparison.folder / str(row.folder)), page)):
            page.chart(chart, opened(row, "Regions of flows")[1])
    iterative = (row.scheme for row in cleared if row.converged is not None)
    for scheme in dict.fromkeys(iterative):
        row = first([scheme])[0]
        if chart := convergence_chart(RunData(Result(comparison.folder / str(row.folder)), page)):
            page.chart(chart, opened(row, "Convergence")[1])
