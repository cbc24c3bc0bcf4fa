"""Who learned what in a run, from its journal alone."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any

import msgspec

from ...broker.journal import JournalEntry
from ...protocols import messages
from ...protocols.disclosure import KINDS, contents, lesson
from ...protocols.mailbox import split
from ...protocols.messages import Message
from ...protocols.recovery import recovery

AUDIT_FORMAT = 1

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
        penalty = options.get("penalty", 0.0)
        counts = [recovery(told, with_tso[dso, p], penalty) for p, told in from_fsps[dso].items()]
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
    kind = vars(messages).get(name)
    if not (isinstance(kind, type) and issubclass(kind, Message)):
        return None
    try:
        return msgspec.json.decode(body, type=kind)
    except msgspec.ValidationError:
        return None


def _pair(sender: str, receiver: str, sent: list[Sent]) -> Pair:
    amounts = {kind: Amount() for kind in KINDS}
    for size, parts in sent:
        amounts[next(iter(contents(parts[0])))].bytes += size
        for kind, count in (item for part in parts for item in contents(part).items()):
            amounts[kind].count += count
    disclosed = {kind: amount for kind, amount in amounts.items() if amount != Amount()}
    lessons = list(dict.fromkeys(lesson(part) for _, parts in sent for part in parts))
    return Pair(sender, receiver, len(sent), sum(size for size, _ in sent), disclosed, lessons)
