"""The record of every market message, one JSON object a line."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import msgspec
from msgspec.structs import replace

from ..market.errors import InputError, RunError
from ..protocols.messages import Bids

JOURNAL_FILE = "messages.jsonl"
BROKER_LOG = "broker.log"
_MINUS_ZERO = re.compile(rb"-0\.0(?![0-9eE])")
_TEXT_OR_MINUS = re.compile(rb'("(?:[^"\\]|\\.)*")|-(?=0\.0(?![0-9eE]))')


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
    return with_whole_bids(_read_lines(run_folder, messages))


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


def _read_lines(run_folder: Path, messages: int) -> Iterator[JournalEntry]:
    path, decoder = run_folder / JOURNAL_FILE, msgspec.json.Decoder(JournalEntry)
    if not path.is_file():
        runs = sorted(run_folder.glob(f"*/*/{JOURNAL_FILE}"))
        hint = f"; it holds several runs, such as {runs[0].parent}" if runs else ""
        raise InputError(f"{run_folder} is not a run's folder, as it has no {JOURNAL_FILE}{hint}")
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
