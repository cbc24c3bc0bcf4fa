"""An agent's messages in and out, with no transport attached.

A role is a coroutine for one period. The mailbox runs the coroutines of several periods in step,
and puts what they say to one receiver into one envelope. It reads envelopes one at a time, from the
sender whom a role has named, so the order of arrival cannot affect what is sent.
"""

import types
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Coroutine, Generator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import msgspec

from ..market.errors import InfeasibleError, RunError
from ..market.record import Record
from ..market.system import System
from .messages import AFTER_THE_MARKET, Message

M = TypeVar("M", bound=Message)
A = TypeVar("A")
B = TypeVar("B")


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


@dataclass(frozen=True)
class Wait:
    """What a suspended role needs."""

    sender: str
    what: str


@dataclass(frozen=True)
class _Meeting:
    decide: Callable[[dict[int, Any]], Mapping[int, Any]]
    brought: Any


@types.coroutine
def meet(decide: Callable[[dict[int, A]], Mapping[int, B]], brought: A) -> Generator[Any, B, B]:
    """Wait for this agent's other periods. `decide` gets what each brought, and answers each."""
    return (yield _Meeting(decide, brought))


class Mailbox:
    def __init__(self, name: str, system: System) -> None:
        self.outbox: list[Envelope] = []
        self.taken: Counter[str] = Counter()
        self._name = name
        self._system = system
        self._bundled = len(system.periods.all) > 1
        self._round = 0
        self._sent: Counter[str] = Counter()
        self._arrived: dict[tuple[str, int], Envelope] = {}
        self._unread: defaultdict[tuple[str, int], deque[tuple[str, bytes]]] = defaultdict(deque)
        self._posted: dict[tuple[int, str, str], dict[int, bytes]] = {}
        self._places: Counter[tuple[str, int]] = Counter()

    def post(self, receiver: str, period: int, message: Message) -> None:
        bundle = (self._places[receiver, period], receiver, type(message).__name__)
        self._places[receiver, period] += 1
        body = msgspec.json.encode(message, enc_hook=_plain_number)
        self._posted.setdefault(bundle, {})[period] = body

    def deliver(self, envelope: Envelope) -> None:
        if envelope.number >= self.taken[envelope.sender]:
            self._arrived[envelope.sender, envelope.number] = envelope

    @types.coroutine
    def take(
        self, sender: str, period: int, kinds: Mapping[str, type[M]]
    ) -> Generator[Wait, None, M]:
        what = " or ".join(kinds)
        while not self._unread.get((sender, period)):
            yield Wait(sender, what)
        kind, body = self._unread[sender, period].popleft()
        if not self._unread[sender, period]:
            del self._unread[sender, period]
        if kind not in kinds:
            raise RunError(f"waited for {what} from {sender}, but got {kind}")
        return msgspec.json.decode(body, type=kinds[kind])

    @types.coroutine
    def in_step(
        self, roles: Mapping[int, Coroutine[Any, Any, None]]
    ) -> Generator[Wait, None, None]:
        """Run a role for each period until all have ended."""
        answers: Mapping[int, Any] = dict.fromkeys(roles)
        waits: dict[int, Wait] = {}
        meetings: dict[int, _Meeting] = {}
        try:
            while True:
                for period, answer in answers.items():
                    need = self._resume(roles[period], period, answer)
                    if isinstance(need, _Meeting):
                        meetings[period] = need
                    elif need:
                        waits[period] = need
                if meetings and not waits:
                    brought = {period: meetings[period].brought for period in sorted(meetings)}
                    answers, meetings = meetings[min(meetings)].decide(brought), {}
                    continue
                self._flush()
                if not waits:
                    return
                sender = (longest := next(iter(waits.values()))).sender
                while (sender, self.taken[sender]) not in self._arrived:
                    yield longest
                served = [p for p in self._open(sender) if p in waits and waits[p].sender == sender]
                answers = dict.fromkeys(served)
                for period in served:
                    del waits[period]
        finally:
            self._flush()
            for role in roles.values():
                role.close()

    def _resume(
        self, role: Coroutine[Any, Any, None], period: int, answer: Any
    ) -> Wait | _Meeting | None:
        try:
            need = role.send(answer)
        except StopIteration:
            return None
        except InfeasibleError as error:
            raise (
                InfeasibleError(f"in period {period}, {error}") if self._bundled else error
            ) from None
        if not isinstance(need, Wait | _Meeting):
            raise TypeError("a scheme may await only what flexrelay offers, such as `receive`")
        return need

    def _open(self, sender: str) -> tuple[int, ...]:
        envelope = self._arrived.pop((sender, self.taken[sender]))
        self.taken[sender] += 1
        self._round = max(self._round, envelope.round)
        for period, body in split(envelope.periods, envelope.body):
            self._unread[sender, period].append((envelope.type, body))
        return envelope.periods or (1,)

    def _flush(self) -> None:
        agents = self._system.agents
        for (_, receiver, kind), bodies in sorted(self._posted.items(), key=lambda b: b[0][0]):
            ends = (agents.get(self._name), agents.get(receiver))
            counts = kind not in AFTER_THE_MARKET and all(end and end.is_operator for end in ends)
            periods = tuple(sorted(bodies)) if self._bundled else ()
            body = b"[%b]" % b",".join(bodies[p] for p in periods) if periods else bodies[1]
            heading = (self._name, receiver, kind, self._round + counts, self._sent[receiver])
            self.outbox.append(Envelope(*heading, body, periods))
            self._sent[receiver] += 1
        self._posted.clear()
        self._places.clear()


def split(periods: tuple[int, ...], body: bytes) -> list[tuple[int, bytes]]:
    """Each period's own message in a body."""
    if not periods:
        return [(1, body)]
    return list(
        zip(periods, map(bytes, msgspec.json.decode(body, type=list[msgspec.Raw])), strict=True)
    )


def _plain_number(value: object) -> object:
    """Let a scheme put NumPy's scalars and arrays in a message."""
    if (to_list := getattr(value, "tolist", None)) is None:
        raise TypeError(f"a message cannot carry a {type(value).__name__}")
    return to_list()
