"""An agent's messages in and out, with no transport attached.

A role is a coroutine. The mailbox lets it go on until it must wait, and then puts what it said to
one receiver, of any number of periods, into one envelope. It reads envelopes one at a time, from
the sender whom a role has named, so the order of arrival cannot affect what is sent.
"""

import math
import types
from collections import defaultdict, deque
from collections.abc import Callable, Collection, Coroutine, Generator, Iterable, Iterator, Mapping
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar

import msgspec

from ..market.errors import RunError
from ..market.record import Record, plain
from ..market.system import System
from .clock import OFF_THE_CLOCK, Clock, MissedError, is_of_the_market
from .messages import NO_ROUND, Message, MeteredFlow, Silence

M = TypeVar("M", bound=Message)
A = TypeVar("A")

_PLACE = itemgetter(0)
_encode = msgspec.json.Encoder(enc_hook=plain).encode


class Envelope(Record, frozen=True, tag_field="frame"):
    sender: str
    receiver: str
    type: str
    round: int
    """The length of the longest chain of operator-to-operator messages that led to this one."""
    number: int
    """Counts from 0 on each link, so that the receiver can restore order and drop duplicates."""
    body: bytes
    periods: tuple[int, ...] = ()
    """In a scenario of several periods, the body is a list with a message for each of these."""
    time_s: float | None = None
    """Where time is kept: when it leaves its sender, or from the broker when it arrives."""
    late_s: float | None = None
    """From the broker, on bids that are too late for the market: when they really arrive."""


class _Unread(NamedTuple):
    type: str
    body: bytes
    time_s: float | None
    late_s: float | None


class Wait(Record, frozen=True):
    """What a suspended role needs."""

    sender: str
    what: str


Role = Coroutine[Any, Any, A]
_BLOCKED = object()


@types.coroutine
def side_by_side(roles: Iterable[Role[A]]) -> Generator[Any, None, list[A]]:
    """Let each role go on while the others wait, and return their results in order."""
    running = dict(enumerate(roles))
    results: list[Any] = [None] * len(running)
    try:
        while True:
            for place, role in list(running.items()):
                try:
                    _resume(role)
                except StopIteration as ended:
                    results[place] = ended.value
                    del running[place]
            if not running:
                return results
            yield _BLOCKED
    finally:
        for role in running.values():
            role.close()


def _resume(role: Role[Any]) -> None:
    if role.send(None) is not _BLOCKED:
        raise TypeError("a scheme may await only what flexrelay offers, such as `receive`")


class Mailbox:
    def __init__(self, name: str, system: System, clock: Clock | None = None) -> None:
        self.outbox: list[Envelope] = []
        self.courier: Callable[[Envelope], None] | None = None
        """Takes a message away in the middle of a step."""
        self.taken: defaultdict[str, int] = defaultdict(int)
        self.clock = clock or Clock()
        self._name = name
        self._counted = frozenset(system.operators if name in system.operators else ())
        """The receivers of the messages that make a round."""
        self._parent = system.parents.get(name) if system.children(name) else None
        self._waits: dict[int, Wait] = {}
        """By period, the longest first."""
        self._bundled = len(system.periods.all) > 1
        self._round = 0
        self._sent: defaultdict[str, int] = defaultdict(int)
        self._arrived: dict[tuple[str, int], Envelope] = {}
        self._unread: defaultdict[tuple[str, int], deque[_Unread]] = defaultdict(deque)
        self._posted: dict[tuple[int, str, str], dict[int, bytes]] = {}
        self._places: defaultdict[tuple[str, int], int] = defaultdict(int)
        self._overdue: defaultdict[str, list[Envelope]] = defaultdict(list)
        self.open_market(())

    def open_market(self, periods: Iterable[int]) -> None:
        """Each has its own time, and its own deadline."""
        self.clock.restart()
        self.missed: set[str] = set()
        """The senders for whom it has waited in vain, or whose bids were late."""
        self.late_bids_s = 0.0
        """When the last of those bids arrives. None can be bought before."""
        self.said: set[tuple[str, str]] = set()
        """Since the `mark`, each receiver and type."""
        self._periods, self._silent = frozenset(periods), dict[str, float]()
        self._heard: list[tuple[tuple[str, int], _Unread]] | None = None
        self._said_before: set[tuple[str, str]] = set()
        self._left: set[str] = set()

    def mark(self) -> None:
        """From here on, a role can be played again with the same messages."""
        self._heard, self.said = [], set()

    def has_heard(self, sender: str) -> bool:
        return any(own == sender for (own, _), _ in self._heard or ())

    def rewind(self, forgets: bool) -> None:
        """To the mark. Unless it `forgets`, nobody gets a type of message a second time."""
        while self._heard:
            key, message = self._heard.pop()
            self._unread[key].appendleft(message)
        self._said_before = set() if forgets else set(self.said)

    def unmark(self) -> None:
        self._heard, self._said_before = None, set()

    def fall_silent(self, receiver: str, period: int) -> None:
        """It says no more to this receiver in the market, and passes over what that still says."""
        if receiver not in self._left:
            self._left.add(receiver)
            self._flush()
            self.post(receiver, period, Silence())
            self._flush()

    def post(self, receiver: str, period: int, message: Message) -> None:
        if (said := (receiver, type(message).__name__)) in self._said_before:
            return
        self.said.add(said)
        body, place = _body(message), self._places[receiver, period]
        self._places[receiver, period] = place + 1
        self._posted.setdefault((place, *said), {})[period] = body

    def send_now(self) -> None:
        """Otherwise what is posted leaves only once the role waits, after all its computing."""
        self._flush()
        while self.courier and self.outbox:
            self.courier(self.outbox.pop(0))

    def deliver(self, envelope: Envelope) -> None:
        if envelope.number >= self.taken[envelope.sender]:
            self._arrived[envelope.sender, envelope.number] = envelope

    def expect_silence(self, envelope: Envelope) -> None:
        """Whatever bears this number will come too late, so there is no need to wait for it."""
        self._overdue[envelope.sender].append(envelope)

    @types.coroutine
    def take(
        self, sender: str, period: int, kinds: Mapping[str, type[M]]
    ) -> Generator[Any, None, M]:
        """Under a deadline it may raise `MissedError`."""
        unread, key = (yield from self._wait_for(sender, period, kinds)), (sender, period)
        kind, body, time_s, late_s = message = unread.popleft()
        if not unread:
            del self._unread[key]
        if kind not in kinds:
            raise RunError(f"waited for {' or '.join(kinds)} from {sender}, but got {kind}")
        if time_s is not None:
            self.clock.hear(time_s, kind not in OFF_THE_CLOCK)
        if late_s is not None:
            self.missed.add(sender)
            self.late_bids_s = max(self.late_bids_s, late_s)
        if self._heard is not None:
            self._heard.append((key, message))
        return msgspec.json.decode(body, type=kinds[kind])

    @types.coroutine
    def wait_for(
        self, sender: str, period: int, kinds: Collection[str]
    ) -> Generator[Any, None, deque[_Unread]]:
        """Until a message can be taken. With no `kinds`, that is any of the market's."""
        return (yield from self._wait_for(sender, period, kinds))

    def _wait_for(
        self, sender: str, period: int, kinds: Collection[str]
    ) -> Generator[Any, None, deque[_Unread]]:
        key, first = (sender, period), next(iter(kinds), "")
        can_miss = is_of_the_market(first) or first == MeteredFlow.__name__
        try:
            while True:
                unread = self._unread.get(key)
                if can_miss and sender in self._silent:
                    if not unread or (unread[0].type in OFF_THE_CLOCK and unread[0].type != first):
                        self.missed.add(sender)
                        self.clock.hear(self._silent[sender])
                        raise MissedError(sender)
                elif sender in self._left:
                    while unread and unread[0].type not in kinds:
                        unread.popleft()
                if unread:
                    return unread
                self._waits.setdefault(period, Wait(sender, " or ".join(kinds) or "anything"))
                yield _BLOCKED
        finally:
            self._waits.pop(period, None)

    @types.coroutine
    def play(self, role: Role[A]) -> Generator[Wait, None, A]:
        """Run a role to its end."""
        try:
            while True:
                try:
                    _resume(role)
                except StopIteration as ended:
                    return ended.value
                self._flush()
                longest = self._longest_wait()
                while not self._open(longest):
                    yield longest
        finally:
            self._flush()
            role.close()

    def _longest_wait(self) -> Wait:
        """A DSO hears its children first, as its parent may be waiting for another period."""
        waits = self._waits.values()
        return next((wait for wait in waits if wait.sender != self._parent), next(iter(waits)))

    def _open(self, wait: Wait) -> bool:
        """The sender's next envelope, if it has come."""
        sender = wait.sender
        if envelope := self._arrived.pop((sender, self.taken[sender]), None):
            self.taken[sender] += 1
        elif not (envelope := self._overdue_from(wait)):
            return False
        if envelope.type == Silence.__name__:
            if (envelope.periods or (1,))[0] in self._periods:
                self._silent.setdefault(sender, envelope.time_s or 0.0)
            return True
        self._round = max(self._round, envelope.round)
        for period, body in split(envelope.periods, envelope.body):
            message = _Unread(envelope.type, body, envelope.time_s, envelope.late_s)
            self._unread[sender, period].append(message)
        return True

    def _overdue_from(self, wait: Wait) -> Envelope | None:
        due = self._overdue.get(wait.sender)
        is_next = due and due[0].number <= self.taken[wait.sender]
        return due.pop(0) if due and is_next and is_of_the_market(wait.what.split()[0]) else None

    def _flush(self) -> None:
        for bundle in sorted(self._posted, key=_PLACE):
            (_, receiver, kind), bodies = bundle, self._posted[bundle]
            if is_of_the_market(kind):
                self.clock.answer()
            round_ = self._round + (receiver in self._counted and kind not in NO_ROUND)
            periods = tuple(sorted(bodies)) if self._bundled else ()
            body = b"[%b]" % b",".join(map(bodies.__getitem__, periods)) if periods else bodies[1]
            head = self._name, receiver, kind, round_, self._sent[receiver]
            self.outbox.append(Envelope(*head, body, periods, self.clock.now_s()))
            self._sent[receiver] += 1
        self._posted.clear()
        self._places.clear()


def _body(message: Message) -> bytes:
    body = _encode(message)
    # JSON has null for inf and NaN, which a field that may be None would accept in silence.
    if b"null" in body:
        for place in non_finite(msgspec.to_builtins(message, enc_hook=plain)):
            kind = type(message).__name__
            raise RunError(f"{kind}{place}, but every number in a message must be finite")
    return body


def non_finite(data: object, place: str = "") -> Iterator[str]:
    """Each such number in plain data, as in `.points[0][1] is inf`."""
    if isinstance(data, float) and not math.isfinite(data):
        yield f"{place} is {data}"
    elif isinstance(data, dict):
        for key, value in data.items():
            yield from non_finite(value, f"{place}.{key}")
    elif isinstance(data, list | tuple):
        for i, value in enumerate(data):
            yield from non_finite(value, f"{place}[{i}]")


def split(periods: tuple[int, ...], body: bytes) -> list[tuple[int, bytes]]:
    """Each period's own message in a body."""
    if not periods:
        return [(1, body)]
    return list(
        zip(periods, map(bytes, msgspec.json.decode(body, type=list[msgspec.Raw])), strict=True)
    )
