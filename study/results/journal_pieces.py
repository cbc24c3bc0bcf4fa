"""A journal, read a piece at a time, so that a year needs no more memory than a day."""

from collections import defaultdict
from collections.abc import Callable, Container, Iterable, Iterator
from itertools import islice

import msgspec
from msgspec.structs import replace

from ...broker.journal import JournalEntry
from ...protocols.mailbox import split

Reader = Callable[[], Iterable[JournalEntry]]
"""Each call reads the journal from its start."""


class Pieces:
    """Periods that share a message are one piece. A first reading finds where each piece ends."""

    def __init__(self, read: Reader) -> None:
        self.messages = 0
        self.routes: set[tuple[str, str, str]] = set()
        """(sender, receiver, type)"""
        self._read = read
        self._piece_of: dict[int, int] = {}
        self._periods: dict[int, list[int]] = {}
        self._last: dict[int, int] = {}
        for entry in read():
            self.messages += 1
            self.routes.add((entry.sender, entry.receiver, entry.type))
            self._last[self._join(periods_of(entry))] = self.messages

    @property
    def periods(self) -> list[int]:
        return sorted(self._piece_of)

    def __len__(self) -> int:
        return len(self._periods)

    def __iter__(self) -> Iterator[list[JournalEntry]]:
        """Each piece's messages, in the journal's order."""
        begun: defaultdict[int, list[JournalEntry]] = defaultdict(list)
        # The journal of a run that still goes on has grown since the first reading.
        for place, entry in enumerate(islice(self._read(), self.messages), start=1):
            piece = self._piece_of[periods_of(entry)[0]]
            begun[piece].append(entry)
            if place == self._last[piece]:
                yield begun.pop(piece)

    def _join(self, periods: tuple[int, ...]) -> int:
        for period in periods:
            if period not in self._piece_of:
                self._piece_of[period], self._periods[period] = period, [period]
        pieces = {self._piece_of[period] for period in periods}
        largest = max(pieces, key=lambda piece: len(self._periods[piece]))
        for piece in pieces - {largest}:
            moved = self._periods.pop(piece)
            self._periods[largest] += moved
            self._piece_of.update(dict.fromkeys(moved, largest))
        return largest


def periods_of(entry: JournalEntry) -> tuple[int, ...]:
    return entry.periods or (1,)


def concerns(entry: JournalEntry, periods: Container[int]) -> bool:
    return any(period in periods for period in periods_of(entry))


def narrowed(entry: JournalEntry, periods: Container[int]) -> JournalEntry:
    """With the body of these periods only. `bytes` stays that of the whole message."""
    if all(period in periods for period in entry.periods):
        return entry
    parts = {p: body for p, body in split(entry.periods, bytes(entry.body)) if p in periods}
    return replace(
        entry, periods=tuple(parts), body=msgspec.Raw(b"[%b]" % b",".join(parts.values()))
    )
