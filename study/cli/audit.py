"""`flexrelay audit`."""

from msgspec.structs import astuple

from ...market.errors import one_of
from ..results.audit import GridRecovery, Pair, Recovery
from ..results.result import Result
from ..results.wording import counted
from .flags import Agents, Json, RunFolder
from .terminal import console, figure, paragraph, print_json, print_table, say

_PAIRS_SHOWN = 40


def audit(folder: RunFolder, agents: Agents = None, json: Json = False) -> None:
    """Show what each agent disclosed to each other, and what could be worked out from it."""
    result = Result(folder)
    found, roles = result._audit, result._summary.roles
    chosen = {one_of("agent", name, roles) for name in agents or ()} or set(roles)
    pairs = [pair for pair in found.pairs if chosen & {pair.sender, pair.receiver}]
    told = {pair.sender for pair in pairs if roles[pair.receiver] == "fsp"}
    recovery = [row for row in found.recovery if chosen & {row.dso, row.reader} or row.dso in told]
    grids = [row for row in found.grids if chosen & {row.dso, row.reader}]
    seen = {row.dso: found.prices_seen[row.dso] for row in recovery}
    if json:
        tables = {"pairs": pairs, "recovery": recovery, "grids": grids, "prices_seen": seen}
        print_json({"format": found.format, **tables})
        return
    for pair in pairs[:_PAIRS_SHOWN]:
        _print_pair(pair)
    if hidden := len(pairs[_PAIRS_SHOWN:]):
        say(f"{hidden:,} more pairs; use --agent or --json\n")
    if grids:
        _print_grids(grids)
    if bids := sum({row.dso: row.bids for row in recovery}.values()):
        share = _share(sum(seen.values()), bids)
        say(f"The DSOs see the prices of {share} of the {bids:,} bids in their grids.\n")
    tso = next(name for name, role in roles.items() if role == "tso")
    for reader in dict.fromkeys([tso, *(row.reader for row in recovery)]):
        own = [row for row in recovery if row.reader == reader]
        if reader != tso:
            console.print()
        _print_recovery("the TSO" if reader == tso else reader, own)


def _print_grids(grids: list[GridRecovery]) -> None:
    every = [astuple(row) for row in grids]
    total = [("in all", "", *map(sum, list(zip(*every, strict=True))[2:]))] * bool(every[1:])
    rows = [(*row[:2], *(f"{n:,}" for n in row[2:])) for row in every[:_PAIRS_SHOWN] + total]
    say("What each DSO's parent learns of its grid", "bold")
    header = (
        "limits whose\nheadroom it reads",
        "offers placed\nbehind a limit",
        "ends of the\nsafe range",
    )
    print_table(("DSO", "parent", *header), rows)
    console.print()


def _print_recovery(reader: str, recovery: list[Recovery]) -> None:
    every = [astuple(row)[:4] for row in recovery]
    shown = every[:_PAIRS_SHOWN]
    if every[1:]:
        _, *columns = zip(*every, strict=True)
        shown.append(("in all", *map(sum, columns)))
    rows = [
        (dso, f"{bids:,}", _share(prices, bids), _share(volumes, bids))
        for dso, bids, prices, volumes in shown
    ]
    say(f"The DSOs' bids that {reader} can read from what it was sent", "bold")
    print_table(("DSO", "bids", "price", "price and volume"), rows)


def _print_pair(pair: Pair) -> None:
    count = counted(pair.messages, "message")
    say(f"{pair.sender} -> {pair.receiver}: {count}, {pair.bytes:,} bytes", "bold")
    amounts = (
        f"{kind} {amount.count:,}" + (f" ({amount.bytes:,} B)" if amount.bytes else "")
        for kind, amount in pair.disclosed.items()
    )
    paragraph(f"disclosed: {', '.join(amounts)}", indent=2)
    lessons = dict.fromkeys(part for own in pair.can_work_out for part in own.split("; "))
    paragraph(f"{pair.receiver} learns: {'; '.join(lessons) or 'that it has no bid'}", indent=2)
    console.print()


def _share(count: int, total: int) -> str:
    return f"{count:,} ({figure(100 * count / total if total else None, 0)} %)"
