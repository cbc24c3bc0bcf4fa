"""`flexrelay trace`."""

import itertools
import math
import sys
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import msgspec
import typer

from ...broker.journal import JournalEntry, journal_line, read_journal
from ...market.errors import one_of
from ...protocols.messages import AFTER_THE_MARKET
from .flags import RunFolder
from .terminal import console, say

_OPENING, _CLOSING = "before round 1", "after the market"


def trace(
    folder: RunFolder,
    agents: Annotated[
        list[str] | None,
        typer.Option("--agent", metavar="NAME", help="Only to or from this agent. Repeatable."),
    ] = None,
    types: Annotated[
        list[str] | None,
        typer.Option("--type", metavar="TYPE", help="Only messages of this type. Repeatable."),
    ] = None,
    round_: Annotated[
        int | None, typer.Option("--round", metavar="N", help="Only this round.")
    ] = None,
    full: Annotated[bool, typer.Option("--full", help="Print each body in full.")] = False,
    json: Annotated[bool, typer.Option("--json", help="Print the journal's own lines.")] = False,
) -> None:
    """Show who said what in a run, round by round.

    Example: `flexrelay trace runs/my-run --agent dso69 --type ForwardedBids --full`
    """
    entries = list(read_journal(folder))
    names = _known("agent", agents, (name for e in entries for name in (e.sender, e.receiver)))
    kinds = _known("message type", types, (entry.type for entry in entries))
    chosen = [
        entry
        for entry in entries
        if {entry.sender, entry.receiver} & names
        and entry.type in kinds
        and round_ in (None, entry.round)
    ]
    if json:
        sys.stdout.buffer.writelines(map(journal_line, chosen))
        return
    closed = max((entry.round for entry in entries), default=0)

    def stage(entry: JournalEntry) -> tuple[float, str]:
        # Where periods clear one by one, awards also come between the rounds.
        if entry.type in ("Awards", *AFTER_THE_MARKET):
            last = entry.round == closed or len(entry.periods) == every_period
            return (
                (math.inf, _CLOSING) if last else (entry.round + 0.5, f"after round {entry.round}")
            )
        return entry.round, f"round {entry.round}" if entry.round else _OPENING

    every_period = len({period for entry in entries for period in entry.periods})
    chosen.sort(key=lambda entry: (stage(entry), entry.seq))
    width = max((len(f"{e.sender}{e.receiver}{e.type}") for e in chosen), default=0) + 6
    for (_, title), group in itertools.groupby(chosen, key=stage):
        say(title, "bold")
        for entry in group:
            _print_entry(entry, width, full)
    say(f"{len(chosen):,} of {len(entries):,} messages, {sum(e.bytes for e in chosen):,} bytes")


def _known(what: str, asked: list[str] | None, present: Iterable[str]) -> set[str]:
    names = sorted(set(present))
    return {one_of(what, name, names) for name in asked} if asked else set(names)


def _print_entry(entry: JournalEntry, width: int, full: bool) -> None:
    route = f"{entry.sender} -> {entry.receiver}  {entry.type}"
    line = f"  {route:{width}} {entry.bytes:>7,} B"
    if full:
        say(line)
        say(msgspec.json.format(bytes(entry.body)).decode(), "dim")
        return
    body, room = msgspec.json.decode(entry.body), console.width - len(line) - 2
    gist = _gist(body) if not entry.periods else _span(entry.periods, _gist(body[0]))
    say(f"{line}  {gist if len(gist) <= room else gist[: max(room - 1, 0)] + '…'}".rstrip())


def _span(periods: Sequence[int], first: str) -> str:
    return (
        f"{len(periods)} periods from {periods[0]}"
        if periods[1:]
        else f"period {periods[0]}: {first}"
    )


def _gist(body: dict[str, Any]) -> str:
    """Counts of what a message lists, then its plain values."""
    counts, values = [], []
    for key, value in body.items():
        if isinstance(value, dict) and any(isinstance(v, list) for v in value.values()):
            counts += [f"{len(v)} {k}" for k, v in value.items() if isinstance(v, list)]
        elif isinstance(value, list | dict):
            counts.append(f"{len(value)} {'activated' if key == 'mw' else key}")
        else:
            values.append(f"{key} {value:z.6g}" if isinstance(value, float) else f"{key} {value}")
    return ", ".join(dict.fromkeys(counts + values))
