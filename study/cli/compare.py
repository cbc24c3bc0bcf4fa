"""`flexrelay compare`."""

from dataclasses import replace
from typing import Annotated, Any

import typer

from ...market.errors import InputError
from ..comparisons.agenda import agenda_of
from ..comparisons.folder import COMPARISON_FILE
from ..comparisons.outline import side_by_side
from ..comparisons.running import raise_for_failures, run_comparison
from ..files.folders import destination
from ..launch.launcher import server_of
from ..results.change_wording import changes_table
from ..results.display import Line
from ..results.resuming import UNFINISHED_FILE, left_unfinished
from .flags import RUN_FLAGS, Json, Out, SplitCost, with_flags
from .terminal import EXIT_INFEASIBLE, complain, print_blocks, print_json, progress, say

_SCHEME_HELP = (
    "One of `flexrelay schemes`, or a .py file. Repeatable. Default: a usual set, beside common.\n"
    "For one case that is all but admm, flow-based and multilevel, and benders stops after 20 "
    "iterations over a day with energy limits. For several cases it is Ananduta's Table 1, with "
    "fragmented, envelope and exact. With subscription levels, or a DSO that has several "
    "interfaces, it is Lind's sequences and exact. The quick ones run first."
)
_FLAGS = [
    replace(own, kind=str, help=f"{own.help} Give `none` for such a run beside the others.")
    if own.name == "deadline"
    else own
    for own in RUN_FLAGS
]


@with_flags(_FLAGS, varying=True)
def compare(
    cases: Annotated[
        list[str], typer.Argument(metavar="CASE...", help="Scenario folders or bundled cases.")
    ],
    schemes: Annotated[
        list[str] | None,
        typer.Option("--scheme", "-s", metavar="NAME", help=_SCHEME_HELP),
    ] = None,
    out: Out = None,
    json: Json = False,
    cost_split: SplitCost = False,
    **options: Any,
) -> None:
    """Set schemes side by side: safety, cost, rounds, messages and bytes.

    `common` always runs, as the benchmark. Each option goes to the schemes that take it; repeat
    it for a run with each value. Several cases give the layout of Ananduta's Table 1.
    The same command resumes a comparison that was cut short.
    """
    label = "-".join(case.rstrip("/").rpartition("/")[2] for case in cases[:2])
    if "deadline" in options:
        options["deadline"] = list(map(_seconds, options["deadline"]))
    if "absent" in options:
        # They are all absent in each run, and not one in each.
        options["absent"] = [options["absent"]]
    agenda = agenda_of(cases, schemes, options)
    with destination(out or left_unfinished(agenda.fingerprint), f"{label}-compare") as folder:
        try:
            with server_of(None) as server, progress() as show:
                comparison = run_comparison(agenda, folder, server, show)
                if cost_split:
                    comparison._split_costs(server, show)
                changes = comparison._changes(server) if cost_split and not json else []
        except KeyboardInterrupt:
            if (folder / COMPARISON_FILE).exists():
                is_whole = cost_split and not (folder / UNFINISHED_FILE).exists()
                way = "`report --cost-split`" if is_whole else "the same command"
                complain(f"Stopped. What is done is kept in {folder}; {way} resumes it.")
            raise
    stored, splits = comparison._stored, comparison._splits
    if json:
        print_json(comparison.to_dict() | {"cost_splits": splits} if cost_split else stored)
    else:
        print_blocks(side_by_side(stored.runs, splits))
        if changes:
            several = len({row.case for row in stored.runs}) > 1
            titled = [(f"{row.case}: " * several + row.title, own) for row, own in changes]
            print_blocks([Line(), changes_table(titled)])
        say(f"\nResults are in {folder}")
    raise_for_failures(stored.runs)
    if not any(row.total_cost is not None for row in stored.runs):
        complain(f"infeasible: {stored.runs[0].note}")
        raise typer.Exit(EXIT_INFEASIBLE)


def _seconds(deadline: str) -> float | None:
    try:
        return None if deadline.casefold() == "none" else float(deadline)
    except ValueError:
        raise InputError(
            f'--deadline takes a number of seconds or none, not "{deadline}"'
        ) from None
