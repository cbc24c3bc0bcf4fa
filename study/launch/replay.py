"""One agent again, from its own folder and the messages that the journal shows it received."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import msgspec

from ...agents.task import REPLAY_FILE
from ...broker import frames
from ...broker.journal import JournalEntry, read_journal
from ...market.errors import InputError, RunError, one_of
from ...protocols.mailbox import Envelope
from ...scenarios.format.locate import locate
from ...scenarios.format.public import read_system
from ...scenarios.tables.writing import write_file
from ..plans.plan import Plan
from ..plans.settings import Settings
from ..results.result import Result
from .jobs import AGENT_LOG, Child, Job
from .launcher import ServerHandle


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
    plan = Plan(scenario, system, summary.scheme, summary.options, settings)
    known = [name for name in system.agents if name in summary.roles]
    agents = [one_of("agent", name, known) for name in agents]
    at_hand = [name for name in system.agents if (scenario / name).is_dir()]
    if not (agents or at_hand):
        raise InputError(
            f"{scenario} holds no agent's folder; give an agent's bundle as --scenario"
        )
    received, sent = defaultdict(list), defaultdict(list)
    for entry in read_journal(folder, summary.communication.messages):
        received[entry.receiver].append(entry)
        sent[entry.sender].append(entry)
    # A result of the first release does not say.
    bids = (entry for entries in sent.values() for entry in entries if entry.type == "Bids")
    linked = summary.linked or any(b'"links":[' in bytes(entry.body) for entry in bids)
    start = msgspec.structs.replace(plan.start, one_by_one=summary.one_by_one, linked=linked)
    for name in agents or at_hand:
        again = _play(plan, name, _inbox(start, received[name]), folder, server)
        yield Replayed(name, len(received[name]), len(sent[name]), _difference(sent[name], again))


def _inbox(start: frames.Start, received: list[JournalEntry]) -> list[frames.FromBroker]:
    bidders = tuple(sorted({entry.sender for entry in received if entry.type in ("Bids", "Units")}))
    inbox: list[frames.FromBroker] = [msgspec.structs.replace(start, bidders=bidders)]
    numbers: Counter[str] = Counter()
    for e in received:
        inbox.append(
            Envelope(
                e.sender, e.receiver, e.type, e.round, numbers[e.sender], bytes(e.body), e.periods
            )
        )
        numbers[e.sender] += 1
    return inbox


def _play(
    plan: Plan, name: str, inbox: list[frames.FromBroker], folder: Path, server: ServerHandle
) -> list[Envelope]:
    with server.turn() as scratch:
        (out := scratch / "out").mkdir()
        write_file(file := scratch / "inbox", frames.encode(inbox))
        task = plan.agent_task(name, out, inbox=str(file), hidden=(str(folder.resolve()),))
        job = Job((Child(name, str(out / AGENT_LOG), task),), plan.settings.timeout, plan.system)
        deaths = server.execute(job, lambda: None).deaths
        if deaths:
            raise RunError(f"{name} {deaths[name]} in the replay")
        sent = msgspec.msgpack.decode((out / REPLAY_FILE).read_bytes(), type=list[frames.FromAgent])
    for report in (frame.report for frame in sent if isinstance(frame, frames.Done)):
        if report.ending == "bad_input" and report.error:
            raise InputError(report.error)
        if report.ending == "crashed":
            raise RunError(f"{name} crashed in the replay: {report.error}")
    return [frame for frame in sent if isinstance(frame, Envelope)]


def _difference(recorded: list[JournalEntry], again: list[Envelope]) -> str:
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
