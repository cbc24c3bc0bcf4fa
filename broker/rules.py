"""The broker's check of each market message against the scheme's script."""

from collections import Counter, defaultdict
from types import GenericAlias
from typing import Any

import msgspec

from ..market.errors import RunError
from ..market.system import System
from ..protocols.conversation import Conversation, Script, Turn, turns_of
from ..protocols.mailbox import Envelope
from ..protocols.messages import Message
from .frames import MAX_MESSAGE_BYTES


class RefusalError(RunError):
    """Why the broker will not pass a frame on."""


class Rules:
    def __init__(self, system: System, script: Script) -> None:
        self._system = system
        self._script = script
        self._periods = system.periods.all
        self._turns: dict[tuple[str, str, str], Turn] = {
            (turn[0], turn[1].__name__, turn[2]): turn for turn in turns_of(script)
        }
        self._conversations: dict[tuple[frozenset[str], int], Conversation] = {}
        self.sent: Counter[tuple[str, str]] = Counter()
        self.bidders: defaultdict[str, set[str]] = defaultdict(set)
        """The FSPs that have declared that they bid to an agent."""

    def admit(self, sender: str, envelope: Envelope) -> bytes:
        """The body in its canonical form. `sender` is the name that the key proves."""
        receiver, agents = envelope.receiver, self._system.agents
        if envelope.sender != sender:
            raise RefusalError(f'false sender: it claims to be from "{envelope.sender:.64}"')
        if len(envelope.body) > MAX_MESSAGE_BYTES:
            size = f"{len(envelope.body):,} bytes, where the limit is {MAX_MESSAGE_BYTES:,}"
            raise RefusalError(f"oversized: {size}")
        if receiver not in agents or receiver == sender:
            raise RefusalError(f'not allowed: "{receiver:.64}" is not another agent')
        roles = agents[sender].role, agents[receiver].role
        what = f"{envelope.type:.64} to {receiver}"
        turn = self._turns.get((roles[0], envelope.type, roles[1]))
        if turn is None:
            listed = f"({roles[0]}, {envelope.type:.64}, {roles[1]})"
            raise RefusalError(f"not allowed: {what}, as the scheme does not list {listed}")
        if roles[0] == "fsp" and sender not in self.bidders[receiver]:
            raise RefusalError(f"not allowed: {what}, with whom it did not say that it deals")
        body = self._canonical(envelope, turn[1], what)
        if envelope.number != self.sent[sender, receiver]:
            raise RefusalError(f"out of turn: {what} bears the number {envelope.number}")
        for period in envelope.periods or (1,):
            if (key := (frozenset((sender, receiver)), period)) not in self._conversations:
                self._conversations[key] = Conversation(self._script, set(roles))
            if not (conversation := self._conversations[key]).take(turn):
                due = [f"{kind.__name__} from the {a}" for a, kind, _ in conversation.expected()]
                raise RefusalError(
                    f"out of turn: {what}, when {' or '.join(due) or 'nothing'} was due"
                )
        self.sent[sender, receiver] += 1
        return body

    def _canonical(self, envelope: Envelope, kind: type[Message], what: str) -> bytes:
        periods, known = envelope.periods, self._periods
        try:
            wanted: Any = GenericAlias(list, kind) if periods else kind
            content = msgspec.json.decode(envelope.body, type=wanted)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise RefusalError(f"malformed: {what}: {error}") from None
        fitting = set(filter(known.__contains__, periods))
        count = len(content) if isinstance(content, list) else 0
        if not (count == len(periods) == len(fitting) and bool(periods) == (len(known) > 1)):
            raise RefusalError(f"malformed: {what} does not fit the scenario's periods")
        return msgspec.json.encode(content)

    def partners(self, name: str) -> list[str]:
        """The agents that may be waiting for a message from this one."""
        agents = self._system.agents
        heeds = {b for a, _, b in self._turns if a == agents[name].role}
        return [
            other
            for other, agent in agents.items()
            if other != name
            and agent.role in heeds
            and (agent.role != "fsp" or other in self.bidders[name])
        ]
