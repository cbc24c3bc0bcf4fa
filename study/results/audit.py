"""Who learned what in a run, from its journal alone.

A message's bytes all count toward its main kind, the first that it discloses.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby
from operator import add, itemgetter
from typing import Any

import msgspec
from msgspec.structs import astuple

from ...broker.journal import JournalEntry
from ...market.system import ancestors
from ...protocols.catalogue import built_in_messages
from ...protocols.mailbox import split
from ...protocols.messages import Bids, Message, Silence
from ...protocols.steps.bidding import NewPrices
from ...protocols.steps.envelope_messages import DirectBids
from .journal_pieces import Pieces, Reader
from .recovery import Seen, Submitted

AUDIT_FORMAT = 1
KINDS = (
    *("grids", "limits", "equivalents", "bids", "curve points", "plans", "cuts"),
    *("volumes", "envelopes", "prices", "flows", "awards", "errors", "readings", "other"),
)


class Amount(msgspec.Struct):
    count: int = 0
    bytes: int = 0


class Pair(msgspec.Struct, frozen=True):
    sender: str
    receiver: str
    messages: int
    bytes: int
    disclosed: dict[str, Amount]
    can_work_out: list[str]


class Recovery(msgspec.Struct, frozen=True):
    """Of the bids made to a DSO, how many an operator above can read from what it was sent."""

    dso: str
    bids: int
    prices_recovered: int
    prices_and_volumes_recovered: int
    reader: str


class GridRecovery(msgspec.Struct, frozen=True):
    """What a DSO's parent is told of its grid and those below, summed over the periods."""

    dso: str
    reader: str
    limits_read: int
    offers_placed: int
    range_ends: int


class Audit(msgspec.Struct, frozen=True):
    format: int
    pairs: list[Pair]
    recovery: list[Recovery]
    grids: list[GridRecovery]
    prices_seen: dict[str, int]
    """By DSO: of the bids in its grid, those whose price it was told."""

    @property
    def dso_price_share(self) -> float | None:
        bids = sum(row.bids for row in self.at_the_top)
        return sum(self.prices_seen.values()) / bids if bids else None

    @property
    def price_share(self) -> float | None:
        """The TSO's, over all DSOs."""
        bids = sum(row.bids for row in self.at_the_top)
        return sum(row.prices_recovered for row in self.at_the_top) / bids if bids else None

    @property
    def limits_read(self) -> int:
        """By the TSO."""
        dsos = {row.dso for row in self.grids}
        return sum(row.limits_read for row in self.grids if row.reader not in dsos)

    @property
    def at_the_top(self) -> list[Recovery]:
        dsos = {row.dso for row in self.recovery}
        return [row for row in self.recovery if row.reader not in dsos]


@dataclass
class _Link:
    """All that one agent has sent to another so far."""

    messages: int = 0
    amounts: defaultdict[str, Amount] = field(
        default_factory=lambda: defaultdict(Amount, {kind: Amount() for kind in KINDS})
    )
    lessons: dict[str, None] = field(default_factory=dict)

    def add(self, message: Message | None, times: int, size: int) -> None:
        counts, lesson = (message or Message()).discloses()
        if counts.get("bids") != 0 or not isinstance(message, Bids | DirectBids):
            self.lessons[lesson] = None
        self.amounts[next(iter(counts))].bytes += size
        for kind, count in counts.items():
            self.amounts[kind].count += count * times

    def as_pair(self, sender: str, receiver: str) -> Pair:
        disclosed = {kind: amount for kind, amount in self.amounts.items() if amount != Amount()}
        size = sum(amount.bytes for amount in disclosed.values())
        return Pair(sender, receiver, self.messages, size, disclosed, list(self.lessons))


def audit(
    journal: Reader,
    roles: Mapping[str, str],
    options: Mapping[str, Any],
    parents: Mapping[str, str],
) -> Audit:
    links: defaultdict[tuple[str, str], _Link] = defaultdict(_Link)
    totals = {dso: {reader: [0, 0, 0] for reader in ancestors(dso, parents)} for dso in parents}
    grids = {dso: [0, 0, 0] for dso in parents}
    prices_seen = dict.fromkeys(parents, 0)
    for piece in Pieces(journal):
        books: defaultdict[tuple[str, int], dict[str, Submitted]] = defaultdict(dict)
        with_parent: defaultdict[tuple[str, int], list[Message]] = defaultdict(list)
        for entry in piece:
            if entry.fate in ("missed", "stand-in") or entry.type == Silence.__name__:
                continue
            sender, receiver = entry.sender, entry.receiver
            link = links[sender, receiver]
            child = sender if parents.get(sender) == receiver else receiver
            link.messages += 1
            for place, (message, periods) in enumerate(_parts(entry)):
                link.add(message, len(periods), 0 if place else entry.bytes)
                if entry.stage != "market":
                    continue
                for dso, own in message.bids.items() if isinstance(message, DirectBids) else ():
                    # They pass by any DSO in between.
                    for reader, counts in totals.get(dso, {}).items():
                        count, is_read = len(own.bids) * len(periods), reader == receiver
                        counts[:] = map(add, counts, (count, count * is_read, count * is_read))
                if isinstance(message, Bids | NewPrices) and receiver in totals:
                    told = Submitted.of(message)
                    for book in (books[receiver, period] for period in periods):
                        book[sender] = book[sender] + told if sender in book else told
                elif message and parents.get(child) in (sender, receiver):
                    for period in periods:
                        with_parent[child, period].append(message)
        for (dso, _), said in with_parent.items():
            views = (astuple(message.shows_of_grid()) for message in said)
            grids[dso][:] = map(add, grids[dso], map(max, zip(*views, strict=True)))
        seen = {key: Seen(said, options) for key, said in with_parent.items()}
        for (dso, period), book in books.items():
            prices_seen[dso] += sum(submitted.count for submitted in book.values())
            # Each reader hears of the DSO only from its own child on the way there.
            for child, counts in zip([dso, *totals[dso]], totals[dso].values(), strict=False):
                heard = seen.get((child, period)) or Seen((), options)
                for submitted in book.values():
                    counts[:] = map(add, counts, heard.recovers(submitted))

    def order(pair: tuple[str, str]) -> tuple[bool, str, str]:
        return "fsp" in (roles[pair[0]], roles[pair[1]]), roles[pair[0]], " ".join(pair)

    return Audit(
        AUDIT_FORMAT,
        [links[pair].as_pair(*pair) for pair in sorted(links, key=order)],
        [
            Recovery(dso, bids, prices, volumes, reader)
            for dso, readers in totals.items()
            for reader, (bids, prices, volumes) in readers.items()
        ],
        [GridRecovery(dso, parents[dso], *counts) for dso, counts in grids.items()],
        prices_seen,
    )


def _parts(entry: JournalEntry) -> Iterator[tuple[Message | None, list[int]]]:
    """Each message, with the periods in a row that it holds for."""
    for body, same in groupby(split(entry.periods, bytes(entry.body)), itemgetter(1)):
        yield _decode(entry.type, body), [period for period, _ in same]


def _decode(name: str, body: bytes) -> Message | None:
    """None for a message that a user's scheme defines."""
    if not (kind := built_in_messages().get(name)):
        return None
    try:
        return msgspec.json.decode(body, type=kind)
    except msgspec.ValidationError:
        return None
