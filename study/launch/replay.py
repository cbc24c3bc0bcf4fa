"""One agent again, from its own folder and the messages that the journal shows it received."""

import itertools
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ...agents.grants import check_grants
from ...agents.task import REPLAY_FILE, read_frames, store_frames
from ...broker import frames
from ...broker.journal import (
    EARLIER_FILE,
    JournalEntry,
    journal_line,
    read_earlier,
    read_journal,
    with_whole_bids,
)
from ...broker.pieces import Layout
from ...broker.stages import in_real_time
from ...broker.timing.stand_ins import as_received
from ...broker.timing.timetable import Timetable
from ...market.errors import InputError, RunError, one_of
from ...market.periods import Periods
from ...market.system import ancestors
from ...protocols.mailbox import Envelope
from ...scenarios.format.locate import locate
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import append_file
from ..plans.plan import Plan
from ..plans.settings import Settings
from ..results.result import Result
from ..results.stage_list import StageRow, read_stages
from .jobs import AGENT_LOG, Child, Job
from .launcher import ServerHandle

_INBOX, _RECORDED = "inbox", "recorded"
_ENTRY = msgspec.json.Decoder(JournalEntry)


@dataclass(frozen=True)
class Replayed:
    agent: str
    received: int
    sent: int
    difference: str
    """The first, or nothing if the agent sent exactly what the journal holds."""


def replay(
    folder: Path,
    agents: Sequence[str],
    server: ServerHandle,
    case: str | None = None,
    **changed_settings: object,
) -> Iterator[Replayed]:
    """With no `agents`, each whose folder is at hand. `case` stands in for the stored path."""
    summary = Result(folder)._summary
    try:
        scenario = locate(case or summary.source)
    except InputError as error:
        raise InputError(f"{error}; say where the scenario is with --scenario") from None
    system = read_system(scenario)
    settings: Settings = replace(summary.settings, **changed_settings)
    settings = replace(settings, grant=summary.grants | settings.grant)
    plan = Plan(scenario, system, summary.scheme, summary.options, settings)
    known = [name for name in system.agents if name in summary.roles]
    agents = [one_of("agent", name, known) for name in agents]
    for name in (name for name in agents if name in summary.programs):
        raise InputError(
            f"{name} was played by {summary.programs[name]}, which flexrelay cannot run"
        )
    at_hand = [n for n in system.agents if (scenario / n).is_dir() and n not in summary.programs]
    if not (agents or at_hand):
        raise InputError(
            f"{scenario} holds no agent's folder; give an agent's bundle as --scenario"
        )
    names, count = agents or at_hand, summary.communication.messages
    bidders, linked, metering = defaultdict(set), summary.linked, set()
    received, sent, lost = Counter[str](), Counter[str](), set[str]()
    meters_to = defaultdict[str, set[str]](set)
    playings = [row.repeat for row in summary.repeats] or [1]

    def journals() -> Iterator[tuple[int, Iterator[JournalEntry]]]:
        earlier, counts = read_earlier(folder), [row.messages for row in summary.repeats]
        for repeat, due in zip(playings[:-1], counts, strict=False):
            number, entries = next(earlier, (None, ()))
            if number != repeat or len(entries := list(entries)) < due:
                raise InputError(f"{folder / EARLIER_FILE} lacks messages of repeat {repeat}")
            yield repeat, iter(entries)
        yield playings[-1], read_journal(folder, count)

    for entry in (entry for _, entries in journals() for entry in entries):
        received[entry.receiver] += 1
        sent[entry.sender] += 1
        if entry.type in ("Bids", "Units", "Capacities"):
            bidders[entry.receiver].add(entry.sender)
            # A result of the first release does not say.
            linked = linked or b'"links":[' in bytes(entry.body)
        if entry.type in ("Deviations", "MeterReadings"):
            metering.add(entry.sender)
            meters_to[entry.receiver].add(entry.sender)
    layout, stages = (
        Layout(summary.piece_periods, summary.one_by_one, linked),
        [*read_stages(folder)],
    )

    def starts_of(
        name: str, start: frames.Start, messages: Iterable[JournalEntry]
    ) -> frames.Start | None:
        is_market, own = start.stage == "market", sorted(bidders[name])
        if not is_market and name == system.market_operator:
            return None
        playing = tuple(fsp for fsp in own if is_market or fsp in metering)
        start = replace(start, bidders=playing, metering=tuple(sorted(meters_to[name])))
        if not start.deadline:
            return start
        if start.stage == "market":
            lost.clear()
            lost.update(entry.sender for entry in messages if entry.fate == "stand-in")
        if lost.intersection((name, *ancestors(name, system.parents))):
            return None
        able = set(system.agents) if is_market else metering - lost
        bidding = {op: sorted(bidders[op] & able) for op in system.operators}
        stop_s = Timetable(system, start, settings.links(), bidding).stop_s
        return replace(
            start,
            bidders=tuple(fsp for fsp in start.bidders if fsp in able),
            metering=tuple(fsp for fsp in start.metering if fsp not in lost),
            stop_by=stop_s if name == system.tso else None,
            lost=tuple(dso for dso in system.children(name) if dso in lost),
        )

    with tempfile.TemporaryDirectory(prefix="flexrelay-replay-") as scratch:
        for repeat, entries in journals():
            start = layout.applied_to(plan.start, repeat)
            rows = [row for row in stages if row.repeat == repeat]
            parts = (
                _stages(entries, start, rows) if rows else _pieces(entries, start, system.periods)
            )
            for own, messages in parts:
                messages = list(messages) if own.deadline else messages
                starts = {name: starts_of(name, own, messages) for name in names}
                _sort_out(messages, {k: v for k, v in starts.items() if v}, Path(scratch))
        for name in names:
            if not (files := Path(scratch, name)).exists():
                continue  # It was lost from the first piece on.
            again = with_whole_bids(_play(plan, name, files, folder, server))
            then = map(_ENTRY.decode, _lines(files / _RECORDED))
            yield Replayed(name, received[name], sent[name], _difference(then, again))


_Parts = Iterator[tuple[frames.Start, Iterable[JournalEntry]]]


def _pieces(journal: Iterable[JournalEntry], start: frames.Start, time: Periods) -> _Parts:
    piece = time.piece(1, start.span)

    def first_of(entry: JournalEntry) -> int:
        nonlocal piece
        while piece and entry.periods and entry.periods[0] >= piece.stop:
            piece = time.piece(piece.stop, start.span)
        return piece.start

    for first, entries in itertools.groupby(journal, first_of):
        yield replace(start, first=first), entries


def _stages(
    journal: Iterator[JournalEntry], start: frames.Start, rows: Iterable[StageRow]
) -> _Parts:
    for row in rows:
        has_actual, void = bool(row.has_actual and start.repeat), map(int, row.void_repairs.split())
        own = replace(start, stage=row.stage, first=row.first, last=row.last)
        own = replace(own, has_errors=bool(row.has_errors), has_actual=has_actual)
        own = replace(own, void_repairs=tuple(void), late_layers=row.late_layers)
        if row.stage == "real-time":
            own = in_real_time(own, bool(row.last_resort))
        yield own, itertools.islice(journal, row.messages)


def _sort_out(
    journal: Iterable[JournalEntry], starts: Mapping[str, frames.Start], to: Path
) -> None:
    """Into a folder for each agent: the frames that it received, and the messages that it sent."""
    numbers = Counter[tuple[str, str]]()
    for name, start in starts.items():
        (to / name / "out").mkdir(parents=True, exist_ok=True)
        (to / name / _RECORDED).touch()
        store_frames(to / name / _INBOX, [start])
    for e in journal:
        if e.receiver in starts:
            number, body = numbers[e.sender, e.receiver], bytes(e.body)
            envelope = Envelope(e.sender, e.receiver, e.type, e.round, number, body, e.periods)
            received = as_received(envelope, e.fate, e.arrived_s, e.came_s)
            store_frames(to / e.receiver / _INBOX, [received])
            numbers[e.sender, e.receiver] += 1
        if e.sender in starts:
            append_file(to / e.sender / _RECORDED, journal_line(e))


def _lines(path: Path) -> Iterator[bytes]:
    with path.open("rb") as lines:
        yield from lines


def _play(
    plan: Plan, name: str, files: Path, folder: Path, server: ServerHandle
) -> Iterator[JournalEntry]:
    out, hidden = files / "out", (str(folder.resolve()), str(files.parent))
    check_grants(
        {name: plan.settings.grant.get(name, ())}, plan.system.agents, plan.scenario, hidden
    )
    with server.turn():
        task = plan.agent_task(name, out, inbox=str(files / _INBOX), hidden=hidden)
        job = Job((Child(name, str(out / AGENT_LOG), task),), plan.settings.timeout, plan.system)
        if deaths := server.execute(job, lambda: None).deaths:
            raise RunError(f"{name} {deaths[name]} in the replay")

    def sent() -> Iterator[frames.FromAgent]:
        return map(frames.decode_from_agent, read_frames(out / REPLAY_FILE))

    for report in (frame.report for frame in sent() if isinstance(frame, frames.Done)):
        if report.ending == "bad_input" and report.error:
            raise InputError(report.error)
        if report.ending == "crashed":
            raise RunError(f"{name} crashed in the replay: {report.error}")
    return (
        JournalEntry(0, e.round, name, e.receiver, e.type, 0, msgspec.Raw(e.body), e.periods)
        for e in sent()
        if isinstance(e, Envelope)
    )


def _difference(recorded: Iterable[JournalEntry], again: Iterable[JournalEntry]) -> str:
    for then, now in itertools.zip_longest(recorded, again):
        if now is None:
            return f"it did not send message {then.seq}, {then.type} to {then.receiver}"
        if then is None:
            return f"it also sent {now.type} to {now.receiver}"
        if (then.type, then.receiver, then.round) != (now.type, now.receiver, now.round):
            return f"it sent {now.type} to {now.receiver} in place of message {then.seq}"
        bodies = (msgspec.json.decode(body) for body in (then.body, now.body))
        if where := _first_difference(next(bodies), next(bodies), "body"):
            return f"message {then.seq}, {then.type} to {then.receiver}: {where}"
    return ""


def _first_difference(then: object, now: object, path: str) -> str:
    if then == now:
        return ""
    if isinstance(then, dict) and isinstance(now, dict):
        parts = (_first_difference(then.get(k), now.get(k), f"{path}.{k}") for k in then | now)
    elif isinstance(then, list) and isinstance(now, list):
        pairs = enumerate(itertools.zip_longest(then, now))
        parts = (_first_difference(a, b, f"{path}[{i}]") for i, (a, b) in pairs)
    else:
        parts = ()
    return next(filter(None, parts), f"{path} was {then!r:.60} and is now {now!r:.60}")
