"""`flexrelay audit` and `flexrelay replay`."""

from typing import Annotated, Any

import typer
from msgspec.structs import astuple

from ...market.errors import one_of
from ..audit import Pair, Recovery
from ..launcher import nursery_of
from ..replay import replay as replay_agents
from ..result import Result
from ..settings import EVERY_FSP, resolve_strategy
from ..wording import counted
from .flags import Json, Plugins, RunFolder
from .terminal import EXIT_FAILED, console, figure, paragraph, print_json, print_table, say

_PAIRS_SHOWN = 40
Agents = Annotated[
    list[str] | None, typer.Option("--agent", metavar="NAME", help="Only this agent. Repeatable.")
]


def audit(folder: RunFolder, agents: Agents = None, json: Json = False) -> None:
    """Show what each agent disclosed to each other, and what could be worked out from it."""
    result = Result(folder)
    found, roles = result._audit, result._summary.roles
    chosen = {one_of("agent", name, roles) for name in agents or ()} or set(roles)
    pairs = [pair for pair in found.pairs if chosen & {pair.sender, pair.receiver}]
    recovery = [row for row in found.recovery if row.dso in {pair.sender for pair in pairs}]
    if json:
        print_json({"format": found.format, "pairs": pairs, "recovery": recovery})
        return
    for pair in pairs[:_PAIRS_SHOWN]:
        _print_pair(pair)
    if hidden := len(pairs[_PAIRS_SHOWN:]):
        say(f"{hidden:,} more pairs; use --agent or --json\n")
    shown = recovery[:_PAIRS_SHOWN]
    if recovery[1:]:
        _, *columns = zip(*map(astuple, recovery), strict=True)
        shown.append(Recovery("in all", *map(sum, columns)))
    rows = [
        (
            row.dso,
            f"{row.bids:,}",
            _share(row.prices_recovered, row.bids),
            _share(row.prices_and_volumes_recovered, row.bids),
        )
        for row in shown
    ]
    say("The DSOs' bids that the TSO can read from what it was sent", "bold")
    print_table(("DSO", "bids", "price", "price and volume"), rows)


def _print_pair(pair: Pair) -> None:
    count = counted(pair.messages, "message")
    say(f"{pair.sender} -> {pair.receiver}: {count}, {pair.bytes:,} bytes", "bold")
    amounts = (
        f"{kind} {amount.count:,}" + (f" ({amount.bytes:,} B)" if amount.bytes else "")
        for kind, amount in pair.disclosed.items()
    )
    paragraph(f"disclosed: {', '.join(amounts)}", indent=2)
    paragraph(f"{pair.receiver} learns: {'; '.join(pair.can_work_out)}", indent=2)
    console.print()


def _share(count: int, total: int) -> str:
    return f"{count:,} ({figure(100 * count / total if total else None, 0)} %)"


def replay(
    folder: RunFolder,
    agents: Agents = None,
    scenario: Annotated[
        str | None, typer.Option(metavar="CASE", help="The scenario or bundle, if it has moved.")
    ] = None,
    plugins: Plugins = None,
    strategy: Annotated[
        str | None, typer.Option(metavar="NAME", help="The strategy given to `flexrelay agent`.")
    ] = None,
) -> None:
    """Run agents again from their own folders and the journal, and check that they send the same.

    Each is confined, and is given only the messages that it received. A difference exits with 4.
    """
    sources = [str(path.resolve()) for path in plugins or ()]
    changed: dict[str, Any] = {}
    if strategy:
        name, source = resolve_strategy(strategy)
        changed["strategy"] = {EVERY_FSP: name}
        sources += filter(None, [source])
    changed["plugins"] = (*sources, *Result(folder)._summary.settings.plugins)
    differs = False
    with nursery_of(None) as nursery:
        for done in replay_agents(folder, agents or (), nursery, scenario, **changed):
            differs |= bool(done.difference)
            same = f"same ({done.received:,} received, {done.sent:,} sent)"
            say(f"{done.agent}: {f'DIFFERS: {done.difference}' if done.difference else same}")
    if differs:
        raise typer.Exit(EXIT_FAILED)
