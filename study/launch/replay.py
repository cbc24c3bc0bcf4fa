"""One agent again, from its own folder and the messages that the journal shows it received."""

import itertools
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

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
from ...market.errors import InputError, RunError, one_of
from ...market.periods import Periods
from ...protocols.mailbox import Envelope
from ...scenarios.format.locate import locate
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import append_file
from ..plans.plan import Plan
from ..plans.settings import Settings
from ..results.result import Result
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
    settings: Settings = msgspec.structs.replace(summary.settings, **changed_settings)
    settings = msgspec.structs.replace(settings, grant=settings.grant or summary.grants)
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
    bidders, linked = defaultdict(set), summary.linked
    received, sent = Counter[str](), Counter[str]()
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
        if entry.type in ("Bids", "Units"):
            bidders[entry.receiver].add(entry.sender)
            # A result of the first release does not say.
            linked = linked or b'"links":[' in bytes(entry.body)
    layout = Layout(summary.piece_periods, summary.one_by_one, linked)
    with tempfile.TemporaryDirectory(prefix="flexrelay-replay-") as scratch:
        for repeat, entries in journals():
            start = layout.applied_to(plan.start, repeat)
            starts = {
                n: msgspec.structs.replace(start, bidders=tuple(sorted(bidders[n]))) for n in names
            }
            _sort_out(entries, starts, system.periods, Path(scratch))
        for name in names:
            files = Path(scratch, name)
            again = with_whole_bids(_play(plan, name, files, folder, server))
            then = map(_ENTRY.decode, _lines(files / _RECORDED))
            yield Replayed(name, received[name], sent[name], _difference(then, again))


def _sort_out(
    journal: Iterable[JournalEntry], starts: Mapping[str, frames.Start], time: Periods, to: Path
) -> None:
    """Into a folder for each agent: the frames that it received, and the messages that it sent."""
    piece, numbers = range(1, 1), Counter[tuple[str, str]]()
    span = next(iter(starts.values())).span

    def next_piece() -> range:
        numbers.clear()
        for name, start in starts.items():
            store_frames(to / name / _INBOX, [msgspec.structs.replace(start, first=piece.stop)])
        return time.piece(piece.stop, span)

    for name in starts:
        (to / name / "out").mkdir(parents=True, exist_ok=True)
        (to / name / _RECORDED).touch()
    piece = next_piece()
    for e in journal:
        while piece and e.periods and e.periods[0] >= piece.stop:
            piece = next_piece()
        if e.receiver in starts:
            number, body = numbers[e.sender, e.receiver], bytes(e.body)
            envelope = Envelope(e.sender, e.receiver, e.type, e.round, number, body, e.periods)
            store_frames(to / e.receiver / _INBOX, [envelope])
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
