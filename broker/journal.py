"""The record of every market message, one JSON object a line."""

import re
from collections.abc import Iterable, Iterator
from itertools import groupby
from pathlib import Path
from typing import Literal, TypeVar

import msgspec
from msgspec.structs import astuple, replace

from ..market.errors import InputError, RunError
from ..protocols.messages import Bids
from ..protocols.report import Stage

JOURNAL_FILE = "messages.jsonl"
EARLIER_FILE = "repeats.jsonl"
"""The journals of a rehearsal and of all repeats but the last."""
BROKER_LOG = "broker.log"
_MINUS_ZERO = re.compile(rb"-0\.0(?![0-9eE])")
_TEXT_OR_MINUS = re.compile(rb'("(?:[^"\\]|\\.)*")|-(?=0\.0(?![0-9eE]))')

Fate = Literal["", "late", "missed", "stand-in"]
"""Under a deadline: a late message is still of some use, and a missed one never reaches its
receiver. The broker writes a stand-in for an agent that has died."""


class JournalEntry(msgspec.Struct, frozen=True, omit_defaults=True):
    seq: int
    round: int
    sender: str
    receiver: str
    type: str
    bytes: int
    body: msgspec.Raw
    periods: tuple[int, ...] = ()
    """In a scenario of several periods, `body` is a list with a message for each of these."""
    stage: Stage = "market"
    sent_s: float | None = None
    arrived_s: float | None = None
    """Under the simulated clock or a deadline, from the start of its market. If it has a `fate`,
    that is when its receiver went on without it."""
    fate: Fate = ""
    came_s: float | None = None
    """When late bids really arrived."""


class _Earlier(JournalEntry, frozen=True):
    repeat: int = 0


E = TypeVar("E", bound=JournalEntry)
_encode = msgspec.json.Encoder().encode


def journal_line(entry: JournalEntry) -> bytes:
    return _encode(entry) + b"\n"


def unsigned_zeros(document: bytes) -> bytes:
    """JSON with 0.0 for each -0.0, which solvers return and readers take for a deficit."""
    if not _MINUS_ZERO.search(document):
        return document
    return _TEXT_OR_MINUS.sub(lambda found: found[1] or b"", document)


def read_journal(run_folder: Path, messages: int = 0) -> Iterator[JournalEntry]:
    """Every whole line, of which a finished run must have as many as it counted `messages`.

    A broker killed in mid-write leaves part of a line, which is passed over.
    """
    if not (path := run_folder / JOURNAL_FILE).is_file():
        runs = sorted(run_folder.glob(f"*/*/{JOURNAL_FILE}"))
        hint = f"; it holds several runs, such as {runs[0].parent}" if runs else ""
        raise InputError(f"{run_folder} is not a run's folder, as it has no {JOURNAL_FILE}{hint}")
    yield from with_whole_bids(_read_lines(path, JournalEntry, messages))


def set_aside(run_folder: Path, repeat: int) -> Iterator[bytes]:
    """The journal's lines, as the file of the earlier ones has them."""
    with (run_folder / JOURNAL_FILE).open("rb") as lines:
        yield from (b'{"repeat":%d,' % repeat + line[1:] for line in lines)


def read_earlier(run_folder: Path) -> Iterator[tuple[int, Iterator[JournalEntry]]]:
    """The number and the journal of each."""
    if (path := run_folder / EARLIER_FILE).exists():
        for repeat, entries in groupby(_read_lines(path, _Earlier), lambda entry: entry.repeat):
            yield repeat, with_whole_bids(JournalEntry(*astuple(entry)[:-1]) for entry in entries)


def with_whole_bids(entries: Iterable[JournalEntry]) -> Iterator[JournalEntry]:
    """A bid that was sent once is written out in each period. `bytes` stays what travelled."""
    last: dict[tuple[str, str], JournalEntry] = {}
    for entry in entries:
        if entry.type == Bids.__name__ and entry.periods:
            pair = entry.sender, entry.receiver
            if b'"repeated":[' in bytes(entry.body):
                entry = replace(entry, body=_whole_bids(entry, last.get(pair)))
            last[pair] = entry
        yield entry


def _whole_bids(entry: JournalEntry, earlier: JournalEntry | None) -> msgspec.Raw:
    try:
        messages, before = msgspec.json.decode(entry.body, type=list[Bids]), None
        if earlier and any(messages[0].repeated):
            before = msgspec.json.decode(earlier.body, type=list[Bids])[-1]
        return msgspec.Raw(_encode([before := message.whole(before) for message in messages]))
    except (msgspec.DecodeError, RunError) as error:
        raise InputError(f"{JOURNAL_FILE}, message {entry.seq}: {error}") from None


def _read_lines(path: Path, kind: type[E], messages: int = 0) -> Iterator[E]:
    decoder = msgspec.json.Decoder(kind)
    whole = 0
    with path.open("rb") as lines:
        for number, line in enumerate(lines, start=1):
            try:
                yield decoder.decode(unsigned_zeros(line))
                whole = number
            except (msgspec.DecodeError, UnicodeDecodeError) as error:
                if line.endswith(b"\n"):
                    raise InputError(f"{path} line {number}: {error}") from None
    if whole < messages:
        raise InputError(f"{path} is cut short: it holds {whole:,} of {messages:,} messages")
