"""`flexrelay trace`."""

import itertools
import math
import re
from collections.abc import Container, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from ...broker.journal import JournalEntry, journal_line, read_earlier, read_journal
from ...broker.outcome import PIECES_FILE
from ...market.errors import InputError, one_of
from ...market.periods import Periods
from ...protocols.clock import OFF_THE_CLOCK
from ...protocols.mailbox import split
from ...protocols.messages import AFTER_THE_MARKET, Silence
from ..results.calendar import Calendar
from ..results.journal_pieces import Pieces, concerns, narrowed, periods_of
from ..results.result import RESULT_FILE, Result
from .flags import RunFolder
from .terminal import console, print_bytes, say


def trace(
    folder: RunFolder,
    agents: Annotated[
        list[str] | None,
        typer.Option(
            "--agent", metavar="NAME", help="Only to or from this agent. Repeatable.\nDefault: all."
        ),
    ] = None,
    types: Annotated[
        list[str] | None,
        typer.Option(
            "--type", metavar="TYPE", help="Only messages of this type. Repeatable.\nDefault: all."
        ),
    ] = None,
    round_: Annotated[
        int | None, typer.Option("--round", metavar="N", help="Only this round. Default: all.")
    ] = None,
    period: Annotated[
        int | None, typer.Option("--period", metavar="N", help="Only this period. Default: all.")
    ] = None,
    day: Annotated[
        str | None,
        typer.Option(
            "--day",
            metavar="NAME",
            help="Only this day; a number if days have no names.\nDefault: all.",
        ),
    ] = None,
    repeat: Annotated[
        int | None,
        typer.Option(
            metavar="N", help="An earlier repeat; 0 is the rehearsal.\nDefault: the last."
        ),
    ] = None,
    full: Annotated[bool, typer.Option("--full", help="Print each body in full.")] = False,
    json: Annotated[bool, typer.Option("--json", help="Print the journal's lines.")] = False,
) -> None:
    """Show who said what in a run, round by round."""
    journal = partial(_journal, folder, repeat)
    pieces = Pieces(journal)
    names = _known("agent", agents, (name for route in pieces.routes for name in route[:2]))
    kinds = _known("message type", types, (kind for _, _, kind in pieces.routes))
    routes = {route for route in pieces.routes if names & {*route[:2]} and route[2] in kinds}
    periods = _asked(folder, pieces, period, day)

    def wanted(entry: JournalEntry) -> bool:
        return (
            (entry.sender, entry.receiver, entry.type) in routes
            and round_ in (None, entry.round)
            and concerns(entry, periods)
        )

    if json:
        print_bytes(map(journal_line, filter(wanted, journal())))
        return
    clock = (folder / RESULT_FILE).exists() and Result(folder)._summary.clock
    time = clock or Periods()
    width = max((len("".join(route)) for route in routes), default=0) + 6
    count = size = 0
    for piece in pieces:
        if not (chosen := list(filter(wanted, piece))):
            continue
        stages = _Stages(piece, time)
        if len(pieces) > 1 or clock:
            say(_span(stages.periods, time), "bold underline")
        for (_, title), group in itertools.groupby(sorted(chosen, key=stages.of), key=stages.of):
            say(title, "bold")
            for entry in group:
                _print_entry(narrowed(entry, periods), width, full, time)
        count, size = count + len(chosen), size + sum(entry.bytes for entry in chosen)
    say(f"{count:,} of {pieces.messages:,} messages, {size:,} bytes")
    if (folder / PIECES_FILE).exists():
        say("The run has not finished, so these are its messages so far.")


_LATER = {"samples": "the draws", "real-time": "real time", "delivery": "delivery"}


class _Stages:
    """Where each message of a piece stands, and under which title."""

    def __init__(self, piece: Sequence[JournalEntry], time: Periods) -> None:
        self._time = time
        self.periods = sorted({period for entry in piece for period in periods_of(entry)})
        piece = [entry for entry in piece if entry.stage == "market"] or piece
        self._opened = min(entry.round for entry in piece)
        self._closed = max(entry.round for entry in piece)
        self._before = (
            "before round 1" if self._closed and not self._opened else "before the market"
        )
        traded, self._announcing = set[tuple[frozenset[str], int]](), set[int]()
        for entry in piece:
            # A DSO's first power flow, if it comes before its market, announces the voltages.
            key = frozenset((entry.sender, entry.receiver)), periods_of(entry)[0]
            if entry.type not in AFTER_THE_MARKET:
                traded.update((key[0], period) for period in periods_of(entry))
            elif entry.type in ("PortResponse", "PortState") and key not in traded:
                self._announcing.add(entry.seq)

    def of(self, entry: JournalEntry) -> tuple[tuple[float, ...], str]:
        if entry.stage == "market":
            place, title = self._in_the_market(entry)
            return (0, place), title
        first = 0 if entry.stage == "samples" else periods_of(entry)[0]
        title = _LATER[entry.stage]
        title += f", {self._time.label(first)}" * (len(entry.periods) == 1 and first > 0)
        return (1, first, entry.stage == "delivery"), title

    def _in_the_market(self, entry: JournalEntry) -> tuple[float, str]:
        whole = len(periods_of(entry)) == len(self.periods)
        # Where periods clear one by one, awards also come between the rounds.
        if entry.seq in self._announcing or entry.type == "Nomination":
            if not entry.round:
                return 0, self._before
            return entry.round + 0.5, f"after round {entry.round}"
        if entry.type in ("Awards", "Orders", "Use", "ReactiveOrders", *AFTER_THE_MARKET):
            if whole or entry.round == self._closed:
                return math.inf, "after the market"
            return entry.round + 0.5, f"after round {entry.round}"
        if not entry.round or (whole and entry.type == "Bids"):
            return 0, self._before
        return entry.round, f"round {entry.round}"


def _asked(folder: Path, pieces: Pieces, period: int | None, day: str | None) -> Container[int]:
    if period is not None and day is not None:
        raise InputError("give --period or --day, not both")
    if day is not None:
        if not (folder / RESULT_FILE).exists():
            raise InputError(f"{folder} has no {RESULT_FILE} to name its days; use --period")
        calendar = Calendar(Result(folder)._summary.periods)
        days = {each.name: each.numbers for each in calendar.days}
        if calendar.counted and day not in days:
            raise InputError(f'unknown day "{day}"; this run counts its days from 1 to {len(days)}')
        return days[one_of("day", day, days)]
    known = pieces.periods
    if period is not None and period not in known:
        held = f"; its messages are of periods {known[0]} to {known[-1]}" if known else ""
        raise InputError(f"{folder} has no message of period {period}{held}")
    return set(known) if period is None else {period}


def _journal(folder: Path, repeat: int | None) -> Iterator[JournalEntry]:
    last = 1
    for number, entries in read_earlier(folder) if repeat is not None else ():
        if number == repeat:
            return entries
        last = number + 1
    if repeat not in (None, last):
        raise InputError(f"this run has no repeat {repeat}; its last is {last}")
    return read_journal(folder)


def _known(what: str, asked: list[str] | None, present: Iterable[str]) -> set[str]:
    names = sorted(set(present))
    return {one_of(what, name, names) for name in asked} if asked else set(names)


def _print_entry(entry: JournalEntry, width: int, full: bool, time: Periods) -> None:
    route = f"{entry.sender} -> {entry.receiver}  {entry.type}"
    line = f"  {route:{width}} {entry.bytes:>7,} B"
    if entry.sent_s is not None:
        line += f"  {_times(entry)}"
    if full:
        say(line)
        say(msgspec.json.format(bytes(entry.body)).decode(), "dim")
        return
    gist, room = _span(entry.periods, time) if entry.periods else "", console.width - len(line) - 2
    if not entry.periods[1:]:
        ((_, body),) = split(entry.periods, bytes(entry.body))
        gist = f"{gist}{': ' * bool(gist)}{_gist(entry.type, msgspec.json.decode(body))}"
    say(f"{line}  {gist if len(gist) <= room else gist[: max(room - 1, 0)] + '…'}".rstrip())


def _times(entry: JournalEntry) -> str:
    if entry.fate == "stand-in":
        return "the broker's stand-in"
    if entry.type == Silence.__name__:
        return f"any wait ends at {entry.arrived_s:.3f} s"
    if entry.type in OFF_THE_CLOCK:
        return "off the clock"
    if entry.came_s is not None:
        return f"{entry.sent_s:.3f} s -> late, {entry.came_s:.3f} s"
    return f"{entry.sent_s:.3f} s -> " + (entry.fate or f"{entry.arrived_s:.3f} s")


def _span(periods: Sequence[int], time: Periods) -> str:
    first = time.label(periods[0])
    return f"{len(periods)} periods from {first.removeprefix('period ')}" if periods[1:] else first


_NOUNS = {
    ("Activations", "mw"): "activated",
    **{("MeterReadings", unit): f"readings_{unit}" for unit in ("mw", "mvar")},
}


def _gist(kind: str, body: dict[str, Any]) -> str:
    """Counts of what a message lists, then its plain values."""
    counts, values = [], []
    for key, value in body.items():
        if key == "changes" and isinstance(value, str):
            counts.append(f"{len(value) * 3 // 16:,} numbers")
        elif isinstance(value, dict) and kind == "FlowErrors":
            counts += [_count(len(value), "groups")] * (key == "effects")
        elif isinstance(value, dict) and any(isinstance(v, list) for v in value.values()):
            counts += [_count(len(v), k) for k, v in value.items() if isinstance(v, list)]
        elif isinstance(value, list | dict):
            counts.append(_count(len(value), _NOUNS.get((kind, key), key)))
        else:
            values.append(f"{key} {value:z.6g}" if isinstance(value, float) else f"{key} {value}")
    return ", ".join(dict.fromkeys(counts + values))


def _count(count: int, field: str) -> str:
    """A field that lists things is named in the plural."""
    if count == 1:
        field = "bus" if field == "buses" else re.sub(r"(?<![su])s(?=$|_mw$)", "", field)
    return f"{count} {field}"
