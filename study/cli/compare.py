"""`flexrelay compare`."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Annotated, Any

import typer
from rich.text import Text

from .. import api
from ..comparisons.folder import Row, money_columns
from ..comparisons.running import raise_for_failures
from ..files.folders import destination
from ..results.wording import label_of, lead_of, titled
from .flags import RUN_FLAGS, Json, Out, with_flags
from .terminal import (
    EXIT_INFEASIBLE,
    complain,
    figure,
    paragraph,
    print_json,
    print_table,
    progress,
    say,
    verdict,
)

_CASES_PER_TABLE = 4


@with_flags(RUN_FLAGS, varying=True)
def compare(
    cases: Annotated[
        list[str], typer.Argument(metavar="CASE...", help="Scenario folders or bundled cases.")
    ],
    schemes: Annotated[
        list[str] | None,
        typer.Option("--scheme", "-s", metavar="NAME", help="Repeatable. Default: a usual set."),
    ] = None,
    out: Out = None,
    json: Json = False,
    **options: Any,
) -> None:
    """Set schemes side by side: safety, cost, inefficiency, rounds, messages, bytes.

    `common` always runs, as the benchmark. Each option goes to the schemes that take it; repeat
    it for a run with each value. Several cases give the layout of Ananduta's Table 1.

    Example: `flexrelay compare forwarding-b -s aggregation --step 0.5 --step 0.1`
    """
    label = "-".join(case.rstrip("/").rpartition("/")[2] for case in cases[:2])
    with destination(out, f"{label}-compare") as folder, progress() as show:
        stored = api.tabulate(cases, schemes, folder, None, show, options)._stored
    if json:
        print_json(stored)
    else:
        (_print_cases if cases[1:] else _print_case)(stored.runs)
        say(f"\nResults are in {folder}")
    raise_for_failures(stored.runs)
    if not any(row.total_cost is not None for row in stored.runs):
        complain(f"infeasible: {stored.runs[0].note}")
        raise typer.Exit(EXIT_INFEASIBLE)


def _print_case(rows: Sequence[Row]) -> None:
    span = f", totals for {rows[0].hours:,g} h" if rows[0].hours not in (None, 1) else ""
    say(f"{rows[0].case}{span}\n", "bold")
    print_table(
        ("scheme", "verdict", "cost €", "ineff. %", "rounds", "messages", "bytes"),
        (
            (
                row.title,
                verdict(row.standing),
                figure(row.total_cost),
                _percent(row.inefficiency),
                *(figure(count, 0) for count in (row.rounds, row.messages, row.bytes)),
            )
            for row in rows
        ),
        words=2,
    )
    say("\nInefficiency is the cost above common's. An unsafe result shows no saving.")
    if sum(row.scheme == "common" and row.inefficiency == 0 for row in rows) > 1:
        say("Each row is measured against the common market with the same rules.")
    if money := money_columns(rows):
        say()
        lines = zip(
            [row.title for row in rows], *(map(figure, own) for own in money.values()), strict=True
        )
        print_table(("scheme", *money), lines)
    if penalised := [row for row in rows if row.subscription_penalty]:
        say()
        lines = [(r.title, figure(r.subscription_penalty)) for r in penalised]
        print_table(("paid by DSOs to the TSO", "subscription penalties €"), lines)
    _print_notes(rows, with_case=False)


def _print_cases(rows: Sequence[Row]) -> None:
    cells: defaultdict[str, defaultdict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
    for row in rows:
        # Runs that differ only in their step share a line, which shows their range.
        label = label_of({name: value for name, value in row.options.items() if name != "step"})
        cells[titled(row.scheme, label or row.options.get("pricing", ""))][row.case].append(row)
    cases = list(dict.fromkeys(row.case for row in rows))
    say("Inefficiency in %: the cost above the common market's", "bold")
    for first in range(0, len(cases), _CASES_PER_TABLE):
        shown = cases[first : first + _CASES_PER_TABLE]
        lines = [(title, *(_cell(by_case[c]) for c in shown)) for title, by_case in cells.items()]
        say()
        print_table(("scheme", *shown), lines)
    if steps := sorted({row.options["step"] for row in rows if "step" in row.options}):
        say(f"\naggregation is over steps of {', '.join(f'{step:g}' for step in steps)} MW.")
    _print_notes(rows, with_case=True)


def _cell(rows: Sequence[Row]) -> str | Text:
    safe = [row for row in rows if row.standing == "safe"]
    if not safe:
        return verdict(rows[0].standing)
    if rows[0].scheme == "common":
        return f"{figure(safe[0].total_cost)} €"
    shares = [row.inefficiency for row in safe if row.inefficiency is not None]
    if len(rows) == 1 or not shares:
        return _percent(safe[0].inefficiency)
    return f"{_percent(min(shares))} to {_percent(max(shares))}"


def _print_notes(rows: Sequence[Row], with_case: bool) -> None:
    titles: defaultdict[tuple[str, str, str], list[str]] = defaultdict(list)
    for row in rows:
        if row.note:
            label = row.label or row.options.get("pricing", "") if with_case else row.label
            titles[row.case, row.standing, row.note].append(titled(row.scheme, label))
    for (case, status, note), names in titles.items():
        where = f" on {case}" if with_case else ""
        paragraph(f"\n{lead_of(status)}{where}: {', '.join(names)}")
        paragraph(note, indent=2)


def _percent(share: float | None) -> str:
    return figure(None if share is None else 100 * share)
