"""Who learned what in a run, from its journal alone."""

from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import msgspec

from ...broker.journal import JournalEntry
from ...protocols.catalogue import built_in_messages
from ...protocols.mailbox import split
from ...protocols.messages import Bids, Glimpse, Message
from ...protocols.steps.bidding import NewPrices

# A price or volume that is read this closely counts as known.
_PRICE_SLACK, _VOLUME_SLACK_MW = 1e-4, 1e-6

AUDIT_FORMAT = 1
KINDS = (
    *("grids", "equivalents", "bids", "curve points", "plans", "cuts"),
    *("prices", "flows", "awards", "other"),
)

Sent = tuple[int, list[Message | None]]
"""A message's bytes, and its part for each period."""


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
    """Of the bids made to a DSO, how many the TSO can read from what it was sent."""

    dso: str
    bids: int
    prices_recovered: int
    prices_and_volumes_recovered: int


class Audit(msgspec.Struct, frozen=True):
    format: int
    pairs: list[Pair]
    recovery: list[Recovery]

    @property
    def price_share(self) -> float | None:
        """Over all DSOs."""
        bids = sum(row.bids for row in self.recovery)
        return sum(row.prices_recovered for row in self.recovery) / bids if bids else None


def audit(
    journal: Iterable[JournalEntry], roles: Mapping[str, str], options: Mapping[str, Any]
) -> Audit:
    by_pair: defaultdict[tuple[str, str], list[Sent]] = defaultdict(list)
    from_fsps: defaultdict[str, dict[int, list[tuple[str, Message]]]] = defaultdict(dict)
    with_tso: defaultdict[tuple[str, int], list[Message]] = defaultdict(list)
    for entry in journal:
        sender, receiver = entry.sender, entry.receiver
        parts = {
            p: _decode(entry.type, body) for p, body in split(entry.periods, bytes(entry.body))
        }
        by_pair[sender, receiver].append((entry.bytes, list(parts.values())))
        for period, message in parts.items():
            if message and roles[sender] == "fsp":
                from_fsps[receiver].setdefault(period, []).append((sender, message))
            elif message and {roles[sender], roles[receiver]} == {"tso", "dso"}:
                with_tso[sender if roles[sender] == "dso" else receiver, period].append(message)

    def recovered(dso: str) -> Recovery:
        counts = [recovery(told, with_tso[dso, p], options) for p, told in from_fsps[dso].items()]
        return Recovery(dso, *(sum(count[i] for count in counts) for i in range(3)))

    def order(pair: tuple[str, str]) -> tuple[bool, str, str]:
        return "fsp" in (roles[pair[0]], roles[pair[1]]), roles[pair[0]], " ".join(pair)

    return Audit(
        AUDIT_FORMAT,
        [_pair(*pair, by_pair[pair]) for pair in sorted(by_pair, key=order)],
        [recovered(dso) for dso, role in roles.items() if role == "dso"],
    )


def _decode(name: str, body: bytes) -> Message | None:
    """None for a message that a user's scheme defines."""
    if not (kind := built_in_messages().get(name)):
        return None
    try:
        return msgspec.json.decode(body, type=kind)
    except msgspec.ValidationError:
        return None


def _pair(sender: str, receiver: str, sent: list[Sent]) -> Pair:
    amounts = defaultdict(Amount, {kind: Amount() for kind in KINDS})
    lessons: dict[str, None] = {}
    for size, parts in sent:
        told = [(part or Message()).discloses() for part in parts]
        amounts[next(iter(told[0][0]))].bytes += size
        for counts, lesson in told:
            lessons[lesson] = None
            for kind, count in counts.items():
                amounts[kind].count += count
    disclosed = {kind: amount for kind, amount in amounts.items() if amount != Amount()}
    return Pair(
        sender, receiver, len(sent), sum(size for size, _ in sent), disclosed, list(lessons)
    )


@dataclass
class _Submitted:
    prices: set[float] = field(default_factory=set)
    volumes_mw: set[float] = field(default_factory=set)


def recovery(
    from_fsps: Iterable[tuple[str, Message]],
    with_tso: Sequence[Message],
    options: Mapping[str, Any],
) -> tuple[int, int, int]:
    """A DSO's bids; those whose price the TSO can read; and those whose volume it can read too.

    `from_fsps` is the truth. `with_tso` is all that passed between the DSO and the TSO, in order.
    """
    bids: defaultdict[tuple[str, str], _Submitted] = defaultdict(_Submitted)
    for fsp, message in from_fsps:
        if isinstance(message, Bids):
            for bid in (*message.bids, *(message.layer_2_bids or ())):
                bids[fsp, bid.name].prices.add(bid.price)
                bids[fsp, bid.name].volumes_mw.add(bid.volume_mw)
        elif isinstance(message, NewPrices):
            for name, price in message.prices.items():
                bids[fsp, name].prices.add(price)
    pairs = zip((None, *with_tso), with_tso, strict=False)
    glimpses = {glimpse for before, said in pairs for glimpse in said.glimpses(before, options)}
    seen = sorted(glimpses, key=lambda glimpse: glimpse[0])
    prices = [price for price, _ in seen]

    def near(price: float) -> list[Glimpse]:
        first, last = (bisect_left(prices, price + side * _PRICE_SLACK) for side in (-1, 1))
        return seen[first:last]

    priced = whole = 0
    for bid in bids.values():
        volumes = [volume_mw for price in bid.prices for _, volume_mw in near(price)]
        priced += bool(volumes)
        whole += any(v and abs(v - mw) < _VOLUME_SLACK_MW for v in volumes for mw in bid.volumes_mw)
    return len(bids), priced, whole
