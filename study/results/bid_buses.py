"""The bus of each activation, from what the FSPs have told their operators in the journal."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import msgspec

from ...broker.journal import JournalEntry
from ...protocols.messages import Bids, Injection
from ...protocols.steps.envelope_messages import Capacities


class Told(NamedTuple):
    """A bid or a schedule, in one market."""

    stage: str
    period: int
    fsp: str
    operator: str
    name: str


class _AtBus(msgspec.Struct, gc=False):
    name: str
    bus: str


class _Buses(msgspec.Struct):
    """All that is needed of `Bids`, or of `Capacities`."""

    bids: list[_AtBus]
    layer_2_bids: list[_AtBus] | None = None
    schedule: list[Injection] = []


_KINDS = (Bids.__name__, Capacities.__name__)
_OF_BIDS = re.compile(f'"type":"(?:{"|".join(_KINDS)})"'.encode())
_entry = msgspec.json.Decoder(JournalEntry).decode
_messages = msgspec.json.Decoder(list[_Buses] | _Buses).decode


def buses_of(wanted: Iterable[Told], journal: Path, span: range) -> dict[Told, str]:
    """`span` has the bytes of one piece."""
    by_message: defaultdict[tuple[object, ...], list[Told]] = defaultdict(list)
    for told in wanted:
        by_message[told[:4]].append(told)
    # A message leaves out the bids that the one before it had.
    latest: defaultdict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
    found: dict[Told, str] = {}
    for entry in _bids_in(journal, span) if by_message else ():
        buses, body = latest[entry.stage, entry.sender, entry.receiver], _messages(entry.body)
        messages = body if isinstance(body, list) else [body]
        for period, own in zip(entry.periods or (1,), messages, strict=False):
            buses.update((x.asset, x.bus) for x in own.schedule)
            buses.update((x.name, x.bus) for x in (*(own.layer_2_bids or ()), *own.bids))
            for told in by_message.get((entry.stage, period, entry.sender, entry.receiver), ()):
                found[told] = buses.get(told.name, "")
    return found


def _bids_in(journal: Path, span: range) -> Iterator[JournalEntry]:
    with journal.open("rb") as lines:
        lines.seek(span.start)
        while lines.tell() < span.stop and (line := lines.readline()):
            if _OF_BIDS.search(line) and (entry := _entry(line)).type in _KINDS:
                yield entry
