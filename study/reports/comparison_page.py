"""The page of a comparison."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext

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
from ..results.cost_split import HALF_A_CENT
from ..results.result import RESULT_FILE, Result
from ..results.wording import NOT_RUN, counted, lead_of, number, percent, selection
from .answers import TALK, add_answers
from .bids import bids_chart, fates_of
from .convergence import convergence_chart
from .envelopes import envelopes_chart
from .frontier import comparison_frontiers
from .long_comparison import LongRun, add_long_runs, hours_columns, on_the_worst_day
from .long_page import is_long
from .page import Badge, Cell, Chart, Page
from .regions import regions_chart
from .run_data import RunData
from .supply import supply_chart
from .timeline import timeline_chart
from .tradeoffs import tradeoff_chart

_CASES_IN_DETAIL = 4
_CURVE_SCHEMES = ("exact", "aggregation", "benders")
_TRIMMING_SCHEMES = ("filtering", "envelope", "prequalification", "centralized")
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
    opened = {c: [_opened(page, comparison, row) for row in own] for c, own in cases.items()}
    unfinished = ["The comparison is unfinished, and its command resumes it."]
    page.verdict(
        f"Schemes compared on {names}" if names else "Schemes compared",
        next(iter(counts)) if len(counts) == 1 else "mixed",
        f"{counted(counts.total(), 'run')}: {tally}.",
        unfinished * bool(comparison.missing)
        + [
            f"{case}: {remark}" if len(cases) > 1 else remark
            for case, own in cases.items()
            for remark in _remarks(own, opened[case])
        ],
    )
    if not (alone := len(cases) == 1):
        _add_overview(page, cases)
    for i, (case, own) in enumerate(cases.items()):
        page.section("Side by side" if alone else case)
        _add_case(page, own, opened[case], alone, i < _CASES_IN_DETAIL)
    if cases:
        page.section(TALK)
    for i, (case, own) in enumerate(cases.items()):
        if not alone:
            page.subsection(case)
        _add_talk(page, own)
        runs = [run for run in opened[case] if run]
        if i < _CASES_IN_DETAIL and not any(is_long(run.calendar) for run in runs):
            _add_details(page, runs)
    page.note(
        "Every run has a full report of its own: flexrelay report DIR/CASE/SCHEME."
        + selection(_CASES_IN_DETAIL, len(cases), "cases with figures of single runs, the first")
    )


def _add_case(
    page: Page, rows: Sequence[Row], opened: Sequence[LongRun | None], alone: bool, in_detail: bool
) -> None:
    runs = [run for run in opened if run]
    long = any(is_long(run.calendar) for run in runs)
    _add_table(page, rows, hours_columns(opened) if long else {})
    for chart in comparison_frontiers(rows):
        page.chart(chart, rows[0].case)
    if not (runs and in_detail):
        return
    titled = [(run.row.title, run.data) for run in runs]
    unsafe_first = sorted(titled, key=lambda own: own[1].summary.status != "unsafe")
    with nullcontext() if alone else page.nested():
        add_answers(page, titled, on_the_worst_day(runs) if long else unsafe_first)
    if long:
        add_long_runs(page, [run for run in runs if run.calendar.whole.periods], alone)


def _opened(page: Page, comparison: Comparison, row: Row) -> LongRun | None:
    if not row.folder or not (comparison.folder / row.folder / RESULT_FILE).exists():
        return None
    data = RunData(Result(comparison.folder / row.folder), page)
    return LongRun(row, data, Calendar(data.summary.periods))


def _remarks(rows: Sequence[Row], runs: Sequence[LongRun | None]) -> Iterator[str]:
    safe = [r for r in rows if r.standing == "safe" and not r.is_plain_common]
    if safe:
        least = min(row.total_cost or 0.0 for row in safe)
        best = [row for row in safe if (row.total_cost or 0.0) - least < HALF_A_CENT]
        shares = {percent(row.inefficiency) for row in best}
        gap = (
            f", with an inefficiency of {min(shares)} %" if len(shares) == 1 and any(shares) else ""
        )
        names = ", ".join(row.title for row in best)
        besides = "the benchmark" if any(row.untimed for row in rows) else BENCHMARK
        yield f"Cheapest safe besides {besides}: {names}, at {number(least)} €{gap}."
    noted: defaultdict[tuple[str, str], list[str]] = defaultdict(list)
    warned: defaultdict[str, list[str]] = defaultdict(list)
    for row, run in zip(rows, runs, strict=True):
        note = row.full_note
        for warning in dict.fromkeys(run.data.summary.caveats if run else ()):
            warned[warning].append(row.title)
            note = note.replace(f"; {warning}", "").removeprefix(warning).removeprefix("; ")
        if note or row.standing != "safe":
            noted[row.standing, note].append(row.title)
    for (status, note), names in noted.items():
        note = f"{note[:_LONGEST_NOTE]}…" if note[_LONGEST_NOTE:] else note
        yield f"{lead_of(status)}: {', '.join(names)}." + (f" {note}" if note else "")
    for warning, names in warned.items():
        who = "every run" if len(names) == sum(map(bool, runs)) > 1 else ", ".join(names)
        yield f"Warning, for {who}: {warning[:_LONGEST_NOTE]}{'…' * bool(warning[_LONGEST_NOTE:])}"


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
        "extra cost €": [number(row.extra_cost) for row in rows],
        **{title: list(map(number, own)) for title, own in money_columns(rows).items()},
        **{title: list(map(number, own)) for title, own in control_columns(rows).items()},
        "not served MWh": [number(row.non_served_mwh or None, 3) for row in rows],
        "subscription penalties €": [number(row.subscription_penalty) for row in rows],
    }
    page.columns("runs", columns)
    page.note(
        "Inefficiency is the cost above that of the common market with the same rules. An unsafe "
        "result shows no saving."
    )
    page.note(" ".join(time_notes(rows)))
    if more := forecast_columns(rows, number):
        more = {title.replace("\n", " "): cells for title, cells in more.items()}
        page.columns("forecast errors", {"scheme": columns["scheme"], **more})
        page.note(" ".join(forecast_notes(rows)))


def _add_talk(page: Page, rows: Sequence[Row]) -> None:
    columns: dict[str, Sequence[Cell]] = {
        "scheme": [row.title for row in rows],
        "rounds": [number(row.rounds, 0) for row in rows],
        "power-flow rounds": [number(row.power_flow_rounds, 0) for row in rows],
        "messages": [number(row.messages, 0) for row in rows],
        "bytes": [number(row.bytes, 0) for row in rows],
        "prices disclosed %": [percent(row.prices_recovered, 0) for row in rows],
        **{title.replace("\n", " "): own for title, own in time_columns(rows, number).items()},
        "market time s": [number(row.market_s) for row in rows],
    }
    page.columns("talk", columns)
    page.note("A bid's price is disclosed if the TSO can read it from what it was sent.")
    if sum(row.total_cost is not None for row in rows) > 1 and (chart := tradeoff_chart(rows)):
        page.chart(chart, rows[0].case)


def _add_details(page: Page, runs: Sequence[LongRun]) -> None:
    """The run that best shows each of: trimmed bids, curves, envelopes, regions and convergence."""
    cleared = [run for run in runs if run.row.total_cost is not None]
    cleared.sort(key=lambda run: run.row.total_cost or 0)

    def first(schemes: Iterable[str]) -> list[LongRun]:
        return [run for scheme in schemes for run in cleared if run.row.scheme == scheme][:1]

    def add(run: LongRun, heading: str, chart: Chart | None) -> None:
        if chart:
            page.subsection(f"{heading} under {run.row.title}")
            page.chart(chart, f"{run.row.case} {run.row.title}")

    for run in first(_TRIMMING_SCHEMES):
        add(run, "Bids", bids_chart(run.data, fates) if (fates := fates_of(run.data)) else None)
    for run in first(_CURVE_SCHEMES):
        if run.data.summary.linked:
            add(run, "The day", timeline_chart(run.data))
        else:
            add(run, "Supply curves", supply_chart(run.data))
    for run in first(["operating-envelopes"]):
        add(run, "Envelopes", envelopes_chart(run.data))
    for run in first(["pq-region"]):
        add(run, "Regions of flows", regions_chart(run.data))
    for scheme in dict.fromkeys(run.row.scheme for run in cleared if run.row.converged is not None):
        for run in first([scheme]):
            add(run, "Convergence", convergence_chart(run.data))
