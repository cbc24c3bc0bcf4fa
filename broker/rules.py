"""The broker's check of each market message against the scheme's script."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from functools import cache, partial
from types import GenericAlias
from typing import Any

import msgspec

from ..market.errors import RunError
from ..market.system import Role, System
from ..protocols.conversation import Conversation, Script, Turn, turns_of
from ..protocols.mailbox import Envelope
from ..protocols.messages import (
    NO_ROUND,
    Message,
    NextReading,
    Nomination,
    Silence,
    Statement,
)
from .frames import MAX_MESSAGE_BYTES
from .magnitudes import MAX_PRODUCT, beyond_limits, may_pass_product
from .port_vetting import PortWatch
from .vetting import faults_in_message, is_built_in

_ByPeriod = list[tuple[int, Message]]
"""The period is 0 if the scenario has only one."""
_AT_THE_GATE: tuple[Turn, ...] = (
    *(("dso", kind, "tso") for kind in (Nomination, Statement, Silence)),
    *(("tso", kind, "dso") for kind in (NextReading, Silence)),
)


class RefusalError(RunError):
    """Why the broker will not pass a frame on."""


@dataclass
class _Channel:
    """What one agent says to one other."""

    roles: tuple[Role, Role]
    turns: dict[str, Turn]
    """By message type."""
    conversations: defaultdict[int, Conversation]
    """By period. The channel in the other direction shares them."""
    sent: int = 0
    rounds: dict[int, int] = field(default_factory=dict)
    """By period, that of the last message, if the receiver is foreign."""


class Rules:
    """The `foreign` agents are played by other programs, whose contents and rounds are vetted."""

    def __init__(
        self,
        system: System,
        script: Script,
        piece: range,
        foreign: Container[str] = (),
        has_deadline: bool = False,
    ) -> None:
        self.keep_order = True
        """Once a party has stopped waiting for another, it may skip some turns."""
        self._foreign = foreign
        self._system = system
        self._script = script
        self._periods = piece
        self._turns: defaultdict[tuple[Role, Role], dict[str, Turn]] = defaultdict(dict)
        self._at_any_time = _AT_THE_GATE if has_deadline else ()
        for turn in (*turns_of(script), *self._at_any_time):
            self._turns[turn[0], turn[2]][turn[1].__name__] = turn
        self._channels: dict[tuple[str, str], _Channel] = {}
        self._highest_round = Counter[str]()
        self._ports: dict[tuple[str, int], PortWatch] = {}
        """By DSO and period, where either side is foreign."""
        self.bidders: defaultdict[str, set[str]] = defaultdict(set)
        """The FSPs that have declared that they bid to an agent."""

    def admit(self, sender: str, envelope: Envelope) -> bytes:
        """The body in its canonical form. `sender` is the name that the key proves."""
        receiver, vet = envelope.receiver, sender in self._foreign
        if envelope.sender != sender:
            raise RefusalError(f'false sender: it claims to be from "{envelope.sender:.64}"')
        if len(envelope.body) > MAX_MESSAGE_BYTES:
            size = f"{len(envelope.body):,} bytes, where the limit is {MAX_MESSAGE_BYTES:,}"
            raise RefusalError(f"oversized: {size}")
        channel = self._channels.get((sender, receiver)) or self._open(sender, receiver)
        if (turn := channel.turns.get(envelope.type)) is None:
            listed = f"({channel.roles[0]}, {envelope.type:.64}, {channel.roles[1]})"
            raise _refusal("not allowed", envelope, f", as the scheme does not list {listed}")
        if turn[0] == "fsp" and sender not in self.bidders[receiver]:
            raise _refusal("not allowed", envelope, ", with whom it did not say that it deals")
        if turn[2] == "fsp" and self._system.is_cascade and receiver not in self.bidders[sender]:
            raise _refusal("not allowed", envelope, ", which is not one of its FSPs")
        body, messages = self._canonical(envelope, turn[1], vet)
        if envelope.number != channel.sent:
            raise _refusal("out of turn", envelope, f" bears the number {envelope.number}")
        if not 0 <= (envelope.time_s or 0.0) <= MAX_PRODUCT or envelope.late_s is not None:
            raise _refusal("malformed", envelope, " has a time below 0, or says that it is late")
        is_ordered = self.keep_order and turn not in self._at_any_time
        for period in envelope.periods or (1,) if is_ordered else ():
            if not (conversation := channel.conversations[period]).take(turn):
                due = [f"{kind.__name__} from the {a}" for a, kind, _ in conversation.expected()]
                when = f", when {' or '.join(due) or 'nothing'} was due"
                raise _refusal("out of turn", envelope, when)
        if vet and self.keep_order:
            self._check_round(envelope)
        if (vet or receiver in self._foreign) and {*channel.roles} == {"tso", "dso"}:
            self._watch(sender if turn[0] == "dso" else receiver, envelope, messages, vet)
        channel.sent += 1
        if receiver in self._foreign:
            channel.rounds.update(dict.fromkeys(envelope.periods or (1,), envelope.round))
            self._highest_round[receiver] = max(self._highest_round[receiver], envelope.round)
        return body

    def _watch(self, dso: str, envelope: Envelope, messages: _ByPeriod, vet: bool) -> None:
        for period, message in messages:
            if (dso, period) not in self._ports:
                self._ports[dso, period] = PortWatch(self._system, dso)
            if vet and is_built_in(type(message)):
                _refuse_any(self._ports[dso, period].faults(message), envelope, period)
            self._ports[dso, period].note(message)

    def _check_round(self, envelope: Envelope) -> None:
        """It has read what it answers, and nothing that it was not sent."""
        sender, receiver, agents = envelope.sender, envelope.receiver, self._system.agents
        counts = agents[sender].is_operator and agents[receiver].is_operator
        step = counts and envelope.type not in NO_ROUND
        heard = self._channels[receiver, sender].rounds
        least = max(heard.get(period, 0) for period in envelope.periods or (1,)) + step
        most = self._highest_round[sender] + step
        if not least <= envelope.round <= most:
            due = f"{least} to {most}" if least < most else least
            raise _refusal("malformed", envelope, f" has the round {envelope.round}, not {due}")

    def sent(self, sender: str, receiver: str) -> int:
        channel = self._channels.get((sender, receiver))
        return channel.sent if channel else 0

    def partners(self, name: str) -> list[str]:
        """The agents that may be waiting for a message from this one."""
        return [
            other
            for other, agent in self._system.agents.items()
            if other != name
            and (roles := self._roles(name, other))
            and self._turns.get(roles)
            and (agent.role != "fsp" or other in self.bidders[name])
        ]

    def _roles(self, sender: str, receiver: str) -> tuple[Role, Role] | None:
        """In a cascade a parent takes the TSO's turns, and other operators have none together."""
        system = self._system
        one, other = system.agents[sender], system.agents[receiver]
        if not (system.is_cascade and one.is_operator and other.is_operator):
            return one.role, other.role
        if system.parents.get(sender) == receiver:
            return "dso", "tso"
        return ("tso", "dso") if system.parents.get(receiver) == sender else None

    def _open(self, sender: str, receiver: str) -> _Channel:
        agents = self._system.agents
        if receiver not in agents or receiver == sender:
            raise RefusalError(f'not allowed: "{receiver:.64}" is not another agent')
        if not (roles := self._roles(sender, receiver)):
            raise RefusalError(f"not allowed: {receiver} is neither its parent nor its child")
        conversations = defaultdict(partial(Conversation, self._script, set(roles)))
        self._channels[sender, receiver] = _Channel(roles, self._turns[roles], conversations)
        back = roles[1], roles[0]
        self._channels[receiver, sender] = _Channel(back, self._turns[back], conversations)
        return self._channels[sender, receiver]

    def _canonical(
        self, envelope: Envelope, kind: type[Message], vet: bool
    ) -> tuple[bytes, _ByPeriod]:
        periods, known = envelope.periods, self._periods
        try:
            content = body_decoder(kind, bool(periods)).decode(envelope.body)
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise _refusal("malformed", envelope, f": {error}") from None
        if len(self._system.periods.all) == 1:
            fits = not periods
        else:
            fitting = set(filter(known.__contains__, periods))
            fits = bool(periods) and len(content) == len(periods) == len(fitting)
        if not fits:
            raise _refusal("malformed", envelope, " does not fit the scenario's periods")
        body = _encode(content)
        messages = list(zip(periods, content, strict=True)) if periods else [(0, content)]
        # Our own agents scale and sum what their files hold, so they get only the wider limit.
        if vet or (may_pass_product(body) and is_built_in(kind)):
            for period, message in messages:
                faults = faults_in_message(message) if vet else beyond_limits(message, MAX_PRODUCT)
                _refuse_any(faults, envelope, period)
        return body, messages


_encode = msgspec.json.Encoder().encode


@cache
def body_decoder(kind: type[Message], listed: bool) -> msgspec.json.Decoder[Any]:
    return msgspec.json.Decoder(GenericAlias(list, kind) if listed else kind)


def _refuse_any(faults: Iterable[str], envelope: Envelope, period: int) -> None:
    for fault in faults:
        when = f" for period {period}" if period else ""
        raise _refusal("malformed", envelope, f"{when}: {fault}")


def _refusal(verdict: str, envelope: Envelope, cause: str) -> RefusalError:
    return RefusalError(f"{verdict}: {envelope.type:.64} to {envelope.receiver}{cause}")
