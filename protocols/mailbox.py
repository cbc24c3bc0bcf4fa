"""An agent's messages in and out, with no transport attached."""

import types
from collections import Counter
from collections.abc import Generator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import msgspec

from ..market.errors import RunError
from ..market.record import Record
from ..market.system import System
from .messages import Message

M = TypeVar("M", bound=Message)


class Envelope(Record, frozen=True, tag_field="frame"):
    sender: str
    receiver: str
    type: str
    round: int
    """The length of the longest chain of operator-to-operator messages that led to this one."""
    number: int
    """Counts from 0 on each link, so that the receiver can restore order and drop duplicates."""
    body: bytes


@dataclass(frozen=True)
class Wait:
    """What a suspended role needs. With no sender, it needs the gate to close."""

    sender: str | None
    what: str


class Mailbox:
    """A role names the sender that it waits for, so the order of arrival cannot affect it."""

    def __init__(self, name: str, system: System) -> None:
        self.outbox: list[Envelope] = []
        self.bidders: tuple[str, ...] | None = None
        """The FSPs that sent bids, once every FSP has had its chance."""
        self._name = name
        self._system = system
        self._round = 0
        self._sent: Counter[str] = Counter()
        self.taken: Counter[str] = Counter()
        self._arrived: dict[tuple[str, int], Envelope] = {}

    def post(self, receiver: str, message: Message) -> None:
        agents = self._system.agents
        ends = (agents.get(self._name), agents.get(receiver))
        between_operators = all(end and end.role != "fsp" for end in ends)
        body = msgspec.json.encode(message, enc_hook=_plain_number)
        kind, round_ = type(message).__name__, self._round + between_operators
        self.outbox.append(Envelope(self._name, receiver, kind, round_, self._sent[receiver], body))
        self._sent[receiver] += 1

    def deliver(self, envelope: Envelope) -> None:
        if envelope.number >= self.taken[envelope.sender]:
            self._arrived[envelope.sender, envelope.number] = envelope

    @types.coroutine
    def take(self, sender: str, kinds: Mapping[str, type[M]]) -> Generator[Wait, None, M]:
        key, what = (sender, self.taken[sender]), " or ".join(kinds)
        while key not in self._arrived:
            yield Wait(sender, what)
        envelope = self._arrived.pop(key)
        if envelope.type not in kinds:
            raise RunError(f"waited for {what} from {sender}, but got {envelope.type}")
        self.taken[sender] += 1
        self._round = max(self._round, envelope.round)
        return msgspec.json.decode(envelope.body, type=kinds[envelope.type])

    @types.coroutine
    def gate_closure(self) -> Generator[Wait, None, tuple[str, ...]]:
        while self.bidders is None:
            yield Wait(None, "the FSPs to finish bidding")
        return self.bidders


def _plain_number(value: object) -> object:
    """Let a scheme put NumPy's scalars and arrays in a message."""
    if (to_list := getattr(value, "tolist", None)) is None:
        raise TypeError(f"a message cannot carry a {type(value).__name__}")
    return to_list()
